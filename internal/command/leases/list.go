package leases

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"slices"
	"strings"
	"text/tabwriter"
	"time"

	"github.com/sig0proxy/sig0proxy/internal/daemon/control"
	"github.com/sig0proxy/sig0proxy/internal/format/wire"
)

// tablePage is how many rows are sorted and aligned together. The command may share a
// container's memory with the proxy, so it never keeps a whole large ledger in memory.
const tablePage = 10_000

// List prints the entries at or below any of the names, or all without names.
func List(ctx context.Context, out io.Writer, admin control.Admin, names []wire.Name, asJSON bool) error {
	if asJSON {
		lines := json.NewEncoder(out)
		return admin.List(ctx, names, func(h control.Entry) error { return lines.Encode(h) })
	}
	var rows []string
	heading := "NAME\tKIND\tTYPES\tEXPIRES\tHELD UNTIL\tKEY\tSOURCE\n"
	flush := func() error {
		slices.Sort(rows)
		table := tabwriter.NewWriter(out, 0, 0, 2, ' ', 0)
		_, err := io.WriteString(table, heading+strings.Join(rows, ""))
		heading, rows = "", rows[:0]
		return errors.Join(err, table.Flush())
	}
	err := admin.List(ctx, names, func(h control.Entry) error {
		if rows = append(rows, row(h)); len(rows) == tablePage {
			return flush()
		}
		return nil
	})
	if err != nil && len(rows) == 0 {
		return err
	}
	return errors.Join(flush(), err) // An entry that cannot be read hides no other.
}

// row shows when the first of a name's records expires, and when the last does.
func row(h control.Entry) string {
	const never = "never" // It sorts after any time.
	var types, ends []string
	for _, r := range h.Records {
		end := never
		if !r.Expires.IsZero() {
			end = r.Expires.Format(time.RFC3339)
		}
		types, ends = append(types, r.Type), append(ends, end)
	}
	if len(ends) == 0 {
		types, ends = []string{"-"}, []string{"-"}
	}
	slices.Sort(types)
	if h.Unsettled {
		h.Kind += "?"
	}
	return fmt.Sprintf("%s\t%s\t%s\t%s\t%s\t%s\t%s\n", h.Name, h.Kind, strings.Join(slices.Compact(types), ","),
		slices.Min(ends), slices.Max(ends), cmp.Or(h.Key, "-"), cmp.Or(h.Source, "-"))
}
