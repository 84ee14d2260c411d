package leases

import (
	"cmp"
	"context"
	"encoding/json"
	"fmt"
	"io"
	"slices"
	"strings"
	"time"

	"github.com/sig0proxy/sig0proxy/internal/command/admin"
	"github.com/sig0proxy/sig0proxy/internal/daemon/control"
	"github.com/sig0proxy/sig0proxy/internal/format/wire"
)

// List prints the entries at or below any of the names, or all without names.
func List(ctx context.Context, out io.Writer, store control.Admin, names []wire.Name, asJSON bool) error {
	if asJSON {
		lines := json.NewEncoder(out)
		return store.List(ctx, names, func(h control.Entry) error { return lines.Encode(h) })
	}
	table := admin.NewTable(out, "NAME\tKIND\tTYPES\tEXPIRES\tHELD UNTIL\tKEY\tSOURCE")
	return table.End(store.List(ctx, names, func(h control.Entry) error { return table.Add(row(h)) }))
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
	return fmt.Sprintf("%s\t%s\t%s\t%s\t%s\t%s\t%s", h.Name, h.Kind, strings.Join(slices.Compact(types), ","),
		slices.Min(ends), slices.Max(ends), cmp.Or(h.Key, "-"), cmp.Or(h.Source, "-"))
}
