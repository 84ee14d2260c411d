package state

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"

	"github.com/rs/zerolog"

	"github.com/sig0proxy/sig0proxy/internal/command/admin"
	"github.com/sig0proxy/sig0proxy/internal/command/exit"
	"github.com/sig0proxy/sig0proxy/internal/daemon/config"
	"github.com/sig0proxy/sig0proxy/internal/daemon/control"
	"github.com/sig0proxy/sig0proxy/internal/daemon/server"
	"github.com/sig0proxy/sig0proxy/internal/names"
	"github.com/sig0proxy/sig0proxy/internal/state/statefile"
)

// An Import is one run of the command.
type Import struct {
	Values config.Values
	// Name is what errors call In.
	Name        string
	In          io.Reader
	Out         io.Writer
	Force, JSON bool
}

// Run verifies the export, merges it into the store, and prints what it did.
func (im Import) Run(ctx context.Context) error {
	settings, err := im.Values.ParseImport()
	switch {
	case err != nil:
		return exit.Usagef("%w", err)
	case !settings.HasLastingStore():
		return admin.ErrNoStore
	}
	export, err := im.read(ctx)
	if err != nil {
		return fmt.Errorf("%w; nothing was imported", err)
	}
	defer export.close()
	if err := makeStateFile(ctx, settings.StateDir); err != nil {
		return err
	}
	verb := control.Import
	if im.Force {
		verb = control.ForceImport
	}
	return admin.With(ctx, settings, func(target control.Admin) error {
		if direct, isDirect := target.(control.Direct); isDirect {
			done, err := im.equip(&direct, settings)
			if err != nil {
				return err
			}
			defer done()
			target = direct
		}
		r := newReport(im.Out, im.JSON, export.Contents, describeStore(settings))
		progress, sink := io.Pipe()
		failure := make(chan error, 1)
		go func() {
			defer sink.Close()
			failure <- target.Call(ctx, verb, export, sink)
		}()
		unreadable := r.follow(progress)
		return r.end(cmp.Or(<-failure, unreadable))
	})
}

// read can be interrupted while it waits for standard input.
func (im Import) read(ctx context.Context) (input, error) {
	var export input
	failure := make(chan error, 1)
	go func() {
		var err error
		export, err = verify(im.Name, im.In)
		failure <- err
	}()
	select {
	case err := <-failure:
		return export, err
	case <-ctx.Done():
		return input{}, context.Cause(ctx)
	}
}

// makeStateFile is for a folder that no proxy has used yet.
func makeStateFile(ctx context.Context, dir string) error {
	if _, err := os.Lstat(statefile.Path(dir)); dir == "" || !errors.Is(err, fs.ErrNotExist) {
		return nil
	}
	if running := (control.Remote{StateDir: dir}).Reach(ctx) == nil; running {
		return nil // Its file has been moved away, and it will say so.
	}
	return statefile.Make(dir)
}

// equip gives an import in this process what a proxy would: the lengths of leases, and the upstreams.
func (im Import) equip(direct *control.Direct, settings *config.Settings) (done func(), err error) {
	direct.Backup.Registrar = names.New(settings.Registrar(direct.Ledger), settings.UpdateTimeout)
	if !im.Values.Has("UPSTREAM") {
		return func() {}, nil
	}
	all, err := im.Values.Parse()
	if err != nil {
		return nil, exit.Usagef("%w", err)
	}
	all.HealthInterval = 0
	files, err := all.Load()
	if err != nil {
		return nil, err
	}
	upstreams, err := server.NewUpstreams(all, files, zerolog.Nop())
	if err != nil {
		return nil, err
	}
	zones := upstreams.ZoneReader()
	direct.Backup.Ask = zones.Ask
	return func() {
		upstreams.Close()
		zones.Close()
	}, nil
}
