package names

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/sig0proxy/sig0proxy/internal/format/wire"
	"github.com/sig0proxy/sig0proxy/internal/names/internal/entry"
	"github.com/sig0proxy/sig0proxy/internal/names/internal/plan"
	"github.com/sig0proxy/sig0proxy/internal/stage/refusal"
	"github.com/sig0proxy/sig0proxy/internal/state/ledger"
)

const (
	// storeTimeout bounds a write to the ledger.
	storeTimeout = 2 * time.Second
	// loadSize is how many entries are read at a time.
	loadSize = 1000
)

// load reads the entries of some names into a map.
func (r *Registrar) load(ctx context.Context, names []wire.Name, into map[wire.Name]ledger.Entry) error {
	for some := range slices.Chunk(names, loadSize) {
		keys := make([]string, len(some))
		for i, name := range some {
			keys[i] = string(name)
		}
		entries, err := r.ledger.Load(ctx, keys)
		if err != nil {
			return refusal.ReplayDown.Because(err)
		}
		for i, stored := range entries {
			into[some[i]] = stored
		}
	}
	return nil
}

func (r *Registrar) loadOne(ctx context.Context, name wire.Name) (*entry.Entry, error) {
	stored := map[wire.Name]ledger.Entry{}
	if err := r.load(ctx, []wire.Name{name}, stored); err != nil {
		return nil, err
	}
	e, err := entry.Decode(stored[name])
	if err != nil {
		return nil, refusal.ReplayDown.Because(err)
	}
	return e, nil
}

// store writes one state of each edit, if nobody else has written since it was loaded or last stored.
func (r *Registrar) store(ctx context.Context, edits []plan.Edit, state func(plan.Edit) *entry.Entry, limits ledger.Limits) error {
	if len(edits) == 0 {
		return nil
	}
	entries := make([]ledger.Entry, len(edits))
	for i, edit := range edits {
		if entries[i] = state(edit).Encode(); len(entries[i].Value) > ledger.MaxValue {
			return refusal.OverQuota.Because(fmt.Errorf("the old and the new records of %s take more than %d bytes", edit.After.Name, ledger.MaxValue))
		}
	}
	ctx, cancel := context.WithTimeout(ctx, storeTimeout)
	defer cancel()
	err := r.ledger.Save(ctx, entries, limits)
	full, overQuota := errors.AsType[*ledger.QuotaError](err)
	switch {
	case errors.Is(err, ledger.ErrConflict):
		return plan.ErrBusy
	case overQuota:
		return r.settings.OverQuota(full.Account)
	case errors.Is(err, ledger.ErrFull):
		return refusal.ReplayFull.Because(err)
	case err != nil:
		return refusal.ReplayDown.Because(err)
	}
	for i, edit := range edits {
		edit.Before.Version, edit.After.Version = entries[i].Version, entries[i].Version
	}
	return nil
}
