package state

import (
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"strings"
	"time"

	"github.com/sig0proxy/sig0proxy/internal/base/plural"
	"github.com/sig0proxy/sig0proxy/internal/daemon/backup"
	"github.com/sig0proxy/sig0proxy/internal/names"
)

// outcomes has the words for each, in the order of the summary.
var outcomes = []struct {
	names.Outcome
	text string
}{
	{names.Imported, "imported"},
	{names.Unchecked, "imported, but not compared with the zone; the proxy will do that later"},
	{names.Kept, "not changed: already in the store"},
	{names.Gone, "skipped: the records are no longer in the zone"},
	{names.KeyDiffers, "skipped: the KEY differs from the zone's"},
	{names.NeedsForce, "skipped: leases without a KEY need --force, because the export is over 15 minutes old"},
}

// A summary is what an import has done. Its JSON is documented.
type summary struct {
	Export      backup.Contents       `json:"export"`
	Store       string                `json:"store"`
	Names       map[names.Outcome]int `json:"names"`
	Revocations int                   `json:"revocations"`
	Marks       int                   `json:"marks"`
}

// A report prints each name that has a note, and then the summary.
type report struct {
	summary
	out     io.Writer
	asJSON  bool
	started bool
}

func newReport(out io.Writer, asJSON bool, export backup.Contents, store string) *report {
	return &report{summary: summary{Export: export, Store: store, Names: map[names.Outcome]int{}}, out: out, asJSON: asJSON}
}

// follow reads an import's progress to its end.
func (r *report) follow(progress io.ReadCloser) error {
	defer progress.Close()
	for lines := json.NewDecoder(progress); lines.More(); r.started = true {
		var p backup.Progress
		if err := lines.Decode(&p); err != nil {
			return err
		}
		r.Revocations, r.Marks = r.Revocations+p.Revocations, r.Marks+p.Marks
		for _, result := range p.Names {
			r.Names[result.Outcome]++
			r.note(result)
		}
	}
	return nil
}

func (r *report) note(result names.ImportResult) {
	switch {
	case result.Note == "":
	case r.asJSON:
		_ = json.NewEncoder(r.out).Encode(result) // The summary fails too.
	default:
		fmt.Fprintf(r.out, "%s: %s\n", result.Name, result.Note)
	}
}

// end prints the summary of an import that has ended with failure, which may be nil.
func (r *report) end(failure error) error {
	switch {
	case failure == nil:
		return r.print()
	case !r.started:
		return failure
	}
	return errors.Join(fmt.Errorf("the import is not complete; correct this, and run it again: %w", failure), r.print())
}

func (r *report) print() error {
	if r.asJSON {
		return json.NewEncoder(r.out).Encode(r.summary)
	}
	var text strings.Builder
	fmt.Fprintf(&text, "the export of %s has %s\nimporting it into %s:\n", r.Export.Time.Format(time.RFC3339), count(r.Export), r.Store)
	for _, o := range outcomes {
		if n := r.Names[o.Outcome]; n > 0 {
			fmt.Fprintf(&text, "  %s %s\n", plural.Of(n, "name"), o.text)
		}
	}
	_, err := fmt.Fprintf(r.out, "%s  %s imported\n  %s imported\n", &text, plural.Of(r.Revocations, "revocation"), plural.Of(r.Marks, "mark"))
	return err
}
