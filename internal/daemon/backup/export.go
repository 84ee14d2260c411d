package backup

import (
	"cmp"
	"context"
	"errors"
	"io"
	"slices"
	"time"

	"github.com/sig0proxy/sig0proxy/internal/base/panics"
	"github.com/sig0proxy/sig0proxy/internal/format/wire"
	"github.com/sig0proxy/sig0proxy/internal/names"
	"github.com/sig0proxy/sig0proxy/internal/state/keylist"
	"github.com/sig0proxy/sig0proxy/internal/state/ledger"
	"github.com/sig0proxy/sig0proxy/internal/state/replay"
	"github.com/sig0proxy/sig0proxy/internal/state/store"
	"github.com/sig0proxy/sig0proxy/internal/trust/policy"
)

// A Store is what an export is taken from, or merged into.
type Store struct {
	Ledger ledger.Ledger
	Keys   *keylist.Lists
	Marks  replay.Portable
	// IdleSince is the last write to a state file that no proxy has open, and zero for any other store.
	// A proxy writes to its file at least once a minute, to see that it can.
	IdleSince time.Time

	// The rest is for an import, as in [names.Importer].
	Registrar *names.Registrar
	Ask       func(zone wire.Name) policy.Ask
	Guard     panics.Guard
}

// Of returns the Store of s, as yet without what an import needs.
func Of(s *store.Store) Store {
	return Store{Ledger: s.Ledger(), Keys: s.Keys(), Marks: s.PortableMarks()}
}

// Export writes the store's state, while others may use the store. After [names.ErrUnreadable] the
// export is whole but for those entries. After any other error it cannot be imported.
func (s Store) Export(ctx context.Context, out io.Writer) error {
	w, err := newWriter(out, cmp.Or(s.IdleSince, time.Now()))
	if err != nil {
		return err
	}
	if err := s.exportRevocations(ctx, w); err != nil {
		return err
	}
	if err := s.exportMarks(ctx, w); err != nil {
		return err
	}
	for entry, err := range names.Export(ctx, s.Ledger) {
		switch {
		case errors.Is(err, names.ErrUnreadable):
			return cmp.Or(w.end(), err)
		case err == nil:
			err = w.write(line{Entry: &entry})
		}
		if err != nil {
			return err
		}
	}
	return w.end()
}

func (s Store) exportRevocations(ctx context.Context, w *writer) error {
	revocations, err := s.Keys.Revocations(ctx)
	if err != nil {
		return err
	}
	for _, r := range revocations {
		if err := w.write(line{Revocation: &r}); err != nil {
			return err
		}
	}
	return nil
}

func (s Store) exportMarks(ctx context.Context, w *writer) error {
	for seen, err := range s.Marks.Export(ctx) {
		if err != nil {
			return err
		}
		for tags := range slices.Chunk(seen.Tags, tagsPerLine) {
			if err := w.write(line{Marks: &marks{seen.Second, tags}}); err != nil {
				return err
			}
		}
	}
	return nil
}
