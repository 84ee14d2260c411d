package keylist

import (
	"cmp"
	"context"
	"slices"
	"time"
)

const (
	// usesPerPage gives the list room for up to 8,192 keys.
	usesPerPage = 32
	// usesPerName is one name's share of a page. A thief who could push another name's key out of the
	// list could then have it revoked, by adding it to the stolen name.
	usesPerName = 4
)

// An Origin is where the proxy has a key from. The words are stored, and the commands print them.
type Origin string

// The origins.
const (
	// Own is the proxy's HOST_KEY.
	Own      Origin = "own"
	Pinned   Origin = "pinned"
	LookedUp Origin = "looked-up"
	// Enrolled keys are those of a register or claim rule.
	Enrolled Origin = "enrolled"
)

// A Use is a key under one name.
type Use struct {
	Key
	Origin Origin `json:"origin"`
	// Time is when it last signed a request. It is zero in the list of configured keys.
	Time time.Time `json:"time,omitzero"`
}

// Uses returns the keys that have signed requests lately.
func (l *Lists) Uses(ctx context.Context) ([]Use, error) {
	_, all, err := l.uses.all(ctx)
	return all, err
}

// AddUses keeps the last use of each key under each name. Anyone can make enrolled keys, so those
// are the first to go from a full page, and then the oldest.
func (l *Lists) AddUses(ctx context.Context, uses []Use) error {
	rank := func(u Use) int {
		if u.Origin == Enrolled {
			return 1
		}
		return 0
	}
	pages, added := byPage(uses)
	return l.uses.edit(ctx, pages, func() {}, func(page byte, rows []Use) (kept []Use, _ error) {
		rows = append(rows, added[page]...)
		slices.SortStableFunc(rows, func(a, b Use) int { return cmp.Or(rank(a)-rank(b), b.Time.Compare(a.Time)) })
		ofName := map[string]int{}
		for _, u := range rows {
			same := func(other Use) bool { return other.Fingerprint == u.Fingerprint && other.Name == u.Name }
			if len(kept) < usesPerPage && ofName[u.Name] < usesPerName && !slices.ContainsFunc(kept, same) {
				kept = append(kept, u)
				ofName[u.Name]++
			}
		}
		return kept, nil
	})
}

// Configured returns the keys in the settings of the replica that started or reloaded last.
func (l *Lists) Configured(ctx context.Context) ([]Use, error) {
	_, all, err := l.configured.all(ctx)
	return all, err
}

// HasConfigured is false until SetConfigured has stored a key, and again if the store loses its data.
func (l *Lists) HasConfigured(ctx context.Context) (bool, error) {
	version, err := l.configured.version(ctx)
	return version != "", err
}

// SetConfigured replaces those keys. It writes nothing if they are the same.
func (l *Lists) SetConfigured(ctx context.Context, keys []Use) error {
	_, sorted := byPage(keys)
	return l.configured.edit(ctx, allPages, func() {}, func(page byte, _ []Use) ([]Use, error) { return sorted[page], nil })
}
