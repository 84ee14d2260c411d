package names

import (
	"context"
	"errors"
	"fmt"
	"math"
	"slices"
	"sync"
	"time"

	"github.com/sig0proxy/sig0proxy/internal/base/panics"
	"github.com/sig0proxy/sig0proxy/internal/format/wire"
	"github.com/sig0proxy/sig0proxy/internal/names/internal/entry"
	"github.com/sig0proxy/sig0proxy/internal/names/internal/plan"
	"github.com/sig0proxy/sig0proxy/internal/state/ledger"
	"github.com/sig0proxy/sig0proxy/internal/trust/policy"
)

// importLookups is how many names an import compares with the zone at once.
const importLookups = 16

// An Outcome is what an import has done with an entry.
type Outcome string

// The outcomes.
const (
	Imported Outcome = "imported"
	// Unchecked is Imported for a name whose zone could not be asked. Expiry compares them later.
	Unchecked Outcome = "unchecked"
	// Kept means that the ledger has an entry for the name, which may be newer.
	Kept       Outcome = "kept"
	KeyDiffers Outcome = "key_differs"
	// Gone means that the zone has none of the entry's records.
	Gone Outcome = "gone"
	// NeedsForce is for leases without a KEY, unless [Importer.Current] is set.
	NeedsForce Outcome = "needs_force"
)

// An ImportResult is for one name.
type ImportResult struct {
	Name    string  `json:"name"`
	Outcome Outcome `json:"outcome"`
	// Note is set if the operator may have to act.
	Note string `json:"note,omitempty"`
}

// An Importer merges the entries of one export into a registrar's ledger. It changes no zone.
type Importer struct {
	Registrar *Registrar
	// Exported is when the entries were current.
	Exported time.Time
	// Current says that no client has changed its records since the export. Otherwise a lease may have been
	// made permanent, and a holder may have added records.
	Current bool
	// Replace says that all that the ledger has is older than the export.
	Replace bool
	// Ask leads to a zone's server. It is nil if there is none to ask.
	Ask   func(zone wire.Name) policy.Ask
	Guard panics.Guard

	// failed has the zones that are not asked again, so that a silent server costs one timeout.
	failed sync.Map
}

// A candidate is an entry on its way into the ledger.
type candidate struct {
	ImportResult
	entry *entry.Entry
	// write says that the entry is to be saved.
	write bool
}

// Import stores a batch wholly or not at all. Its entries have passed [Exported.Check], and have
// different names.
func (im *Importer) Import(ctx context.Context, batch []Exported) ([]ImportResult, error) {
	candidates := make([]*candidate, len(batch))
	for i, x := range batch {
		e, err := x.entry()
		if err != nil {
			return nil, err
		}
		candidates[i] = &candidate{ImportResult: ImportResult{Name: x.Name}, entry: e, write: true}
	}
	if err := im.keepStored(ctx, candidates, im.Replace); err != nil {
		return nil, err
	}
	if err := im.prepareAll(ctx, candidates, batch); err != nil {
		return nil, err
	}
	if err := im.save(ctx, candidates); err != nil {
		return nil, err
	}
	results := make([]ImportResult, len(batch))
	for i, c := range candidates {
		results[i] = c.ImportResult
	}
	return results, nil
}

// keepStored withdraws the candidates for whose names the ledger has an entry, unless that is to be
// replaced.
func (im *Importer) keepStored(ctx context.Context, candidates []*candidate, replace bool) error {
	names := make([]string, len(candidates))
	for i, c := range candidates {
		names[i] = string(c.entry.Name)
	}
	loaded, err := im.Registrar.ledger.Load(ctx, names)
	if err != nil {
		return err
	}
	for i, c := range candidates {
		switch stored, err := entry.Decode(loaded[i]); {
		case !c.write:
		case err != nil:
			c.skip(Kept, err.Error())
		case replace, stored.Version == 0, stored.Version == c.entry.Version:
			c.entry.Version = stored.Version
		case endsSooner(stored, c.entry):
			c.skip(Kept, "the store keeps its own entry, although that ends sooner; if that entry is left from before a move, import into an empty store")
		default:
			c.skip(Kept, "")
		}
	}
	return nil
}

func endsSooner(stored, exported *entry.Entry) bool {
	return slices.ContainsFunc(stored.All(), func(r *entry.Record) bool {
		same := exported.Find(r.RR)
		return same != nil && entry.Later(r.Expires, same.Expires) != r.Expires
	})
}

func (c *candidate) skip(outcome Outcome, note string) {
	c.Outcome, c.Note, c.write = outcome, note, false
}

// note adds to what the operator is told about the name.
func (c *candidate) note(text string) {
	if c.Note != "" {
		c.Note += "; "
	}
	c.Note += text
}

func (im *Importer) prepareAll(ctx context.Context, candidates []*candidate, batch []Exported) error {
	var workers sync.WaitGroup
	failures := make([]error, importLookups)
	for worker := range importLookups {
		workers.Go(func() {
			failures[worker] = im.Guard.Do(func() {
				for i := worker; i < len(batch); i += importLookups {
					if candidates[i].write {
						im.prepare(ctx, candidates[i], batch[i])
					}
				}
			})
		})
	}
	workers.Wait()
	return errors.Join(append(failures, ctx.Err())...)
}

// prepare brings a candidate's entry up to date, or withdraws it.
func (im *Importer) prepare(ctx context.Context, c *candidate, x Exported) {
	e := c.entry
	c.Outcome = Unchecked
	zone, err := im.lookUp(ctx, e)
	switch {
	case err != nil:
		c.note(fmt.Sprintf("its zone %s is not asked again: %v", e.Zone, err))
	case zone == nil:
	case plan.KeyDiffers(e, zone):
		c.skip(KeyDiffers, "the zone no longer has its KEY")
		return
	default:
		c.Outcome = Imported
		if plan.FollowZone(e, zone); e.Len() == 0 {
			c.skip(Gone, "")
			return
		}
	}
	// An address that counted as the operator's would keep a roaming host from ever renewing. It is not
	// put in the entry, because it may be the operator's, and would then be deleted when the claim ends.
	switch {
	case !im.mayLackAddress(e):
	case zone == nil:
		e.Adopted = true
		c.note("it could not be compared with the zone, so all records at and below it now count as the holder's")
	case plan.LacksAddress(e, zone):
		e.Adopted = true
		c.note("the zone has an address that the export lacks, so all records at and below the name now count as the holder's")
	}
	if keyless := plan.KeylessLeases(e); len(keyless) > 0 && !im.Current {
		if e.Kind == entry.Ordinary {
			c.Outcome = NeedsForce
			c.note("its leases have no KEY, and may have been made permanent since the export")
			e.Records, c.write = entry.Records{}, e.Version != 0 // The outdated entry must not end them either.
			return
		}
		for _, r := range keyless {
			r.Expires, r.OwnEnd = entry.Never, entry.Never
		}
		c.note("records that other signers had leased there no longer expire, because they may have been made permanent since the export")
	}
	if x.Released { // The order could hit a name that has been taken again.
		c.note("its release was not yet done, so release it again")
	}
	now := im.Registrar.clock.now()
	im.Registrar.settings.Prolong(e, entry.At(im.Exported), now)
	if c.Outcome == Unchecked || x.Unsettled {
		e.LockedUntil = now // A lock that has run out makes expiry look at the zone.
	}
}

// mayLackAddress reports whether a holder may have added an address that would not count as its own.
func (im *Importer) mayLackAddress(e *entry.Entry) bool {
	return e.Kind == entry.Claim && !e.Adopted && !im.Current
}

// lookUp returns what the zone shows of an entry's RRsets. It returns nil if the zone is not asked,
// with an error if it has just failed.
func (im *Importer) lookUp(ctx context.Context, e *entry.Entry) (map[wire.RRset][]wire.RR, error) {
	if _, failed := im.failed.Load(e.Zone); failed || im.Ask == nil {
		return nil, nil
	}
	ask, zone := im.Ask(e.Zone), map[wire.RRset][]wire.RR{}
	var addresses []wire.RRset
	if im.mayLackAddress(e) {
		addresses = plan.Addresses(e)
	}
	for _, set := range plan.Comparisons(e, addresses...) {
		found, err := ask.Find(ctx, e.Zone, set.Name, set.Type)
		if err != nil {
			if _, known := im.failed.LoadOrStore(e.Zone, true); known {
				err = nil
			}
			return nil, err
		}
		if !found.Hidden {
			zone[set] = found.Records
		}
	}
	return zone, nil
}

// save ends, since each conflict withdraws a candidate: a proxy has made an entry for its name.
func (im *Importer) save(ctx context.Context, candidates []*candidate) error {
	for {
		var entries []ledger.Entry
		for _, c := range candidates {
			if c.write {
				entries = append(entries, c.entry.Encode())
			}
		}
		// No quota takes a name from its holder. A limit only keeps us from the state file's reserve.
		err := im.Registrar.ledger.Save(ctx, entries, ledger.Limits{Total: math.MaxInt32})
		if !errors.Is(err, ledger.ErrConflict) {
			return err
		}
		if err := im.keepStored(ctx, candidates, false); err != nil {
			return err
		}
	}
}
