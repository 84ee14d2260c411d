package admin

import (
	"errors"
	"io"
	"slices"
	"strings"
	"text/tabwriter"
)

// tablePage is how many rows are sorted and aligned together. A command may share a
// container's memory with the proxy, so it never keeps a whole large ledger in memory.
const tablePage = 10_000

// A Table prints rows whose cells are separated by tabs. It belongs to one goroutine.
type Table struct {
	out     io.Writer
	heading string
	rows    []string
}

// NewTable prints nothing yet.
func NewTable(out io.Writer, heading string) *Table { return &Table{out: out, heading: heading + "\n"} }

// Add adds a row, and prints a page once it is full.
func (t *Table) Add(row string) error {
	if t.rows = append(t.rows, row+"\n"); len(t.rows) == tablePage {
		return t.flush()
	}
	return nil
}

// End prints the last page, and returns the error that ended the listing, if any. An entry that cannot
// be read hides no other.
func (t *Table) End(err error) error {
	if err != nil && len(t.rows) == 0 {
		return err
	}
	return errors.Join(t.flush(), err)
}

func (t *Table) flush() error {
	slices.Sort(t.rows)
	table := tabwriter.NewWriter(t.out, 0, 0, 2, ' ', 0)
	_, err := io.WriteString(table, t.heading+strings.Join(t.rows, ""))
	t.heading, t.rows = "", t.rows[:0]
	return errors.Join(err, table.Flush())
}
