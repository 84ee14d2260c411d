// Package state exports what a store keeps, and imports it into another.
package state

import (
	"cmp"
	"context"
	"fmt"
	"io"
	"time"

	"github.com/sig0proxy/sig0proxy/internal/base/plural"
	"github.com/sig0proxy/sig0proxy/internal/command/admin"
	"github.com/sig0proxy/sig0proxy/internal/daemon/backup"
	"github.com/sig0proxy/sig0proxy/internal/daemon/config"
	"github.com/sig0proxy/sig0proxy/internal/daemon/control"
	"github.com/sig0proxy/sig0proxy/internal/state/statefile"
	"github.com/sig0proxy/sig0proxy/internal/state/store"
)

// Export writes the export to out, and what it has to summary. It reads it as an import would, so
// that nobody finds a backup useless only when it is needed.
func Export(ctx context.Context, settings *config.Settings, out, summary io.Writer) error {
	written, copied := io.Pipe()
	failure := make(chan error, 1)
	go func() {
		defer copied.Close()
		failure <- admin.With(ctx, settings, func(source control.Admin) error {
			return source.Call(ctx, control.Export, nil, io.MultiWriter(out, copied))
		})
	}()
	contents, damage := backup.Verify("the export", written)
	_ = written.CloseWithError(damage) // It never fails.
	if damage == nil {
		fmt.Fprintf(summary, "exported %s, from %s as of %s\n", count(contents), describeStore(settings), contents.Time.Format(time.RFC3339))
	}
	return cmp.Or(<-failure, damage)
}

func count(c backup.Contents) string {
	return fmt.Sprintf("%s, %s and %s", plural.Of(c.Names, "name"), plural.Of(c.Revocations, "revocation"), plural.Of(c.Marks, "mark"))
}

func describeStore(s *config.Settings) string {
	switch {
	case s.StateDir != "":
		return statefile.Path(s.StateDir)
	case s.ReplayStoreNamespace != "":
		return store.Describe(s.ReplayStore) + ", namespace " + s.ReplayStoreNamespace
	}
	return store.Describe(s.ReplayStore)
}
