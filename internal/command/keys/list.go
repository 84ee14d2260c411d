package keys

import (
	"cmp"
	"context"
	"encoding/json"
	"fmt"
	"io"
	"time"

	"github.com/sig0proxy/sig0proxy/internal/command/admin"
	"github.com/sig0proxy/sig0proxy/internal/daemon/control"
)

// List prints the keys that a selector names, or all.
func List(ctx context.Context, out Output, store control.Admin, s control.KeySelector) error {
	req := control.KeyRequest{KeySelector: s}
	if out.JSON {
		return call(ctx, store, control.VerbKeys, req, out.Results)
	}
	lines, sink := io.Pipe()
	defer lines.Close()
	go func() { _ = sink.CloseWithError(call(ctx, store, control.VerbKeys, req, sink)) }() // It never fails.

	table := admin.NewTable(out.Results, "NAME\tALGORITHM\tTAG\tFINGERPRINT\tORIGIN\tLAST USE\tREVOKED")
	for in := json.NewDecoder(lines); ; {
		var k control.KeyEntry
		err := in.Decode(&k)
		if err == nil {
			err = table.Add(row(k))
		}
		switch {
		case err == io.EOF: //nolint:errorlint // A wrapped one is from an answer that was cut short.
			return table.End(nil)
		case err != nil:
			return table.End(err)
		}
	}
}

func row(k control.KeyEntry) string {
	record := "-\t-\t-"
	if k.Name != "" {
		record = fmt.Sprintf("%s\t%s\t%d", k.Name, k.Algorithm, k.Tag)
	}
	return fmt.Sprintf("%s\t%s\t%s\t%s\t%s", record, k.Fingerprint, cmp.Or(k.Origin, "-"), timeText(k.LastUse), timeText(k.Revoked))
}

func timeText(t time.Time) string {
	if t.IsZero() {
		return "-"
	}
	return t.UTC().Format(time.RFC3339)
}
