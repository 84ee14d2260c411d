package backup

import (
	"cmp"
	"context"
	"encoding/json"
	"io"
	"time"

	"github.com/sig0proxy/sig0proxy/internal/format/wire"
	"github.com/sig0proxy/sig0proxy/internal/names"
	"github.com/sig0proxy/sig0proxy/internal/state/keylist"
	"github.com/sig0proxy/sig0proxy/internal/state/replay"
)

const (
	// Fresh is how old an export may be, and still count as current without force. It leaves
	// time to restart a gateway.
	Fresh = 15 * time.Minute
	// fileTimeStep is the coarsest step of a file's times.
	fileTimeStep = time.Second
	// clockSkew is more than the clocks of replicas may differ by.
	clockSkew = time.Minute

	// One write to a store takes up to these.
	batchRevocations, batchEntries, batchBytes = 100_000, 256, 1 << 20
)

// Progress is one line of what an import has done.
type Progress struct {
	// Revocations counts those that were later than the store's, and Marks those that are still valid.
	Revocations int                  `json:"revocations,omitempty"`
	Marks       int                  `json:"marks,omitempty"`
	Names       []names.ImportResult `json:"names,omitempty"`
}

// Import merges an export that has passed [Verify], and writes its [Progress] to out as JSON Lines.
// If it fails, what it has reported stays, and it can be run again.
func (s Store) Import(ctx context.Context, in io.Reader, out io.Writer, force bool) error {
	r, err := newReader("the export", in)
	if err != nil {
		return err
	}
	m := merger{Store: s, progress: json.NewEncoder(out), queued: map[wire.Name]bool{}, importer: &names.Importer{
		Registrar: s.Registrar, Ask: s.Ask, Guard: s.Guard, Exported: r.Time,
		Current: force || time.Since(r.Time).Abs() < Fresh,
		Replace: !s.IdleSince.IsZero() && s.IdleSince.Add(fileTimeStep).Before(r.Time),
	}}
	if _, _, err := s.Ledger.Count(ctx); err != nil { // An empty export must not hide that the store is away.
		return err
	}
	err = m.merge(ctx, r)
	if err != nil && m.stored == (keylist.Import{}) {
		return err
	}
	m.stored.Time, m.stored.Exported, m.stored.Complete = time.Now(), r.Time, err == nil
	return cmp.Or(err, s.Keys.AddImport(context.WithoutCancel(ctx), m.stored))
}

// A merger gathers lines into batches.
type merger struct {
	Store
	importer *names.Importer
	progress *json.Encoder
	// stored is for the proxies' logs.
	stored keylist.Import

	revocations []keylist.Revocation
	entries     []names.Exported
	// queued has the names of entries, and size about their bytes.
	queued map[wire.Name]bool
	size   int
}

func (m *merger) merge(ctx context.Context, r *reader) error {
	if err := r.each(func(l line) error { return m.add(ctx, l) }); err != nil {
		return err
	}
	if err := m.storeRevocations(ctx); err != nil {
		return err
	}
	return m.storeEntries(ctx)
}

func (m *merger) add(ctx context.Context, l line) error {
	if l.Revocation != nil {
		if l.Revocation.Restored && time.Until(l.Revocation.Time) > clockSkew {
			return nil // A wrong clock has dated it, so it could undo a revocation that came after it.
		}
		if m.revocations = append(m.revocations, *l.Revocation); len(m.revocations) < batchRevocations {
			return nil
		}
	}
	if err := m.storeRevocations(ctx); err != nil {
		return err
	}
	switch {
	case l.Marks != nil:
		valid, err := m.Marks.Import(ctx, replay.Seen{Second: l.Marks.Second, Tags: l.Marks.Tags})
		if err != nil {
			return err
		}
		m.stored.Marks += valid
		return m.progress.Encode(Progress{Marks: valid})
	case l.Entry != nil:
		return m.addEntry(ctx, *l.Entry)
	}
	return nil
}

func (m *merger) addEntry(ctx context.Context, entry names.Exported) error {
	name := wire.MustName(entry.Name) // The reader has checked it.
	if m.queued[name] || len(m.entries) == batchEntries || m.size > batchBytes {
		if err := m.storeEntries(ctx); err != nil {
			return err
		}
	}
	m.entries, m.queued[name] = append(m.entries, entry), true
	for _, r := range entry.Records {
		m.size += len(r.Name) + len(r.Data)
	}
	return nil
}

func (m *merger) storeRevocations(ctx context.Context) error {
	if len(m.revocations) == 0 {
		return nil
	}
	stored, err := m.Keys.Merge(ctx, m.revocations)
	if err != nil {
		return err
	}
	m.revocations = nil
	m.stored.Revocations += len(stored)
	return m.progress.Encode(Progress{Revocations: len(stored)})
}

func (m *merger) storeEntries(ctx context.Context) error {
	if len(m.entries) == 0 {
		return nil
	}
	results, err := m.importer.Import(ctx, m.entries)
	if err != nil {
		return err
	}
	for _, r := range results {
		if r.Outcome == names.Imported || r.Outcome == names.Unchecked {
			m.stored.Names++
		}
	}
	m.entries, m.size = m.entries[:0], 0
	clear(m.queued)
	return m.progress.Encode(Progress{Names: results})
}
