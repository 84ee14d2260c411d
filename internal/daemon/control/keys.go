package control

import (
	"cmp"
	"context"
	"errors"
	"slices"
	"time"

	"github.com/sig0proxy/sig0proxy/internal/format/wire"
	"github.com/sig0proxy/sig0proxy/internal/names"
	"github.com/sig0proxy/sig0proxy/internal/state/keylist"
	"github.com/sig0proxy/sig0proxy/internal/trust/fingerprint"
)

// wasPinned is the origin of a key that was used, and has left the settings since.
const wasPinned keylist.Origin = "was-pinned"

// A KeyEntry is a key under one name. Its JSON is documented.
type KeyEntry struct {
	keylist.Key
	// Origin is empty for a key of which only its revocation is known.
	Origin  keylist.Origin `json:"origin,omitempty"`
	LastUse time.Time      `json:"last_use,omitzero"`
	Revoked time.Time      `json:"revoked,omitzero"`

	// inZone means that the ledger has the KEY at the name, and took that it was the one to take the name.
	inZone, took bool
}

// isConfigured reports whether the key is in the proxy's settings.
func (k KeyEntry) isConfigured() bool { return k.Origin == keylist.Own || k.Origin == keylist.Pinned }

// belongsToName reports whether more than a KEY record, which any holder can add, ties the key to the name.
func (k KeyEntry) belongsToName() bool { return k.isConfigured() || k.took || !k.LastUse.IsZero() }

// A KeySelector is the KEY of a command. At most one field is set.
type KeySelector struct {
	// Name is in the form of [keylist.Key.Name].
	Name        string                  `json:"name,omitempty"`
	Fingerprint fingerprint.Fingerprint `json:"fingerprint,omitzero"`
	// Records come from a file.
	Records []keylist.Key `json:"records,omitempty"`
}

// filter returns the test of whether the selector names a key. An empty one names all.
func (s KeySelector) filter() func(keylist.Key) bool {
	switch {
	case s.Name != "":
		return func(k keylist.Key) bool { return k.Name == s.Name }
	case s.Records != nil:
		inFile := map[fingerprint.Fingerprint]bool{}
		for _, r := range s.Records {
			inFile[r.Fingerprint] = true
		}
		return func(k keylist.Key) bool { return inFile[k.Fingerprint] }
	}
	return func(k keylist.Key) bool {
		return s.Fingerprint == fingerprint.Fingerprint{} || k.Fingerprint == s.Fingerprint
	}
}

// listKeys shows the keys that a selector names, and for a name also those below it.
func (d Direct) listKeys(ctx context.Context, s KeySelector, show func(KeyEntry) error) error {
	domain, _ := wire.ParseName(s.Name)
	selects := s.filter()
	return d.eachKey(ctx, func(k KeyEntry) error {
		if name, _ := wire.ParseName(k.Name); selects(k.Key) || name.Within(domain) {
			return show(k)
		}
		return nil
	})
}

type namedKey struct {
	fingerprint fingerprint.Fingerprint
	name        string
}

// A keyIndex has the store's lists of keys. The ledger can be far larger, and is not kept in it.
type keyIndex struct {
	entries     map[namedKey]KeyEntry
	revocations map[fingerprint.Fingerprint]keylist.Revocation
}

func (d Direct) readKeys(ctx context.Context) (keyIndex, error) {
	x := keyIndex{map[namedKey]KeyEntry{}, map[fingerprint.Fingerprint]keylist.Revocation{}}
	revocations, err := d.Keys.Revocations(ctx)
	if err != nil {
		return x, err
	}
	uses, usesErr := d.Keys.Uses(ctx)
	configured, configuredErr := d.Keys.Configured(ctx)
	for _, r := range revocations {
		if !r.Restored {
			x.revocations[r.Fingerprint] = r
		}
	}
	for _, u := range uses {
		if u.Origin == keylist.Pinned {
			u.Origin = wasPinned
		}
		x.entries[namedKey{u.Fingerprint, u.Name}] = KeyEntry{Key: u.Key, Origin: u.Origin, LastUse: u.Time}
	}
	for _, c := range slices.Backward(configured) { // Our own key comes first, and may be pinned too.
		id := namedKey{c.Fingerprint, c.Name}
		x.entries[id] = KeyEntry{Key: c.Key, Origin: c.Origin, LastUse: x.entries[id].LastUse}
	}
	return x, cmp.Or(usesErr, configuredErr)
}

// eachKey shows every key that the store knows, once for each of its names. Like [names.List], it
// returns [names.ErrUnreadable] only after it has shown all the others.
func (d Direct) eachKey(ctx context.Context, show func(KeyEntry) error) error {
	x, err := d.readKeys(ctx)
	if err != nil {
		return err
	}
	shown := map[fingerprint.Fingerprint]bool{} // Of the revoked keys.
	showWithRevocation := func(k KeyEntry) error {
		if r, revoked := x.revocations[k.Fingerprint]; revoked {
			k.Revoked, shown[k.Fingerprint] = r.Time, true
		}
		return show(k)
	}
	unreadable := d.eachHoldersKey(ctx, x, showWithRevocation)
	if unreadable != nil && !errors.Is(unreadable, names.ErrUnreadable) {
		return unreadable
	}
	for _, k := range x.entries {
		if err := showWithRevocation(k); err != nil {
			return err
		}
	}
	for f, r := range x.revocations {
		if shown[f] {
			continue
		}
		if err := showWithRevocation(KeyEntry{Key: r.Key}); err != nil {
			return err
		}
	}
	return unreadable
}

// eachHoldersKey shows the KEYs of hosts and claims, and takes them out of the index.
func (d Direct) eachHoldersKey(ctx context.Context, x keyIndex, show func(KeyEntry) error) error {
	for h, err := range names.List(ctx, d.Ledger) {
		if err != nil {
			return err
		}
		if h.Kind != "host" && h.Kind != "claim" {
			continue
		}
		taker := h.Fingerprint()
		for _, record := range h.Keys() {
			key := keylist.Describe(record)
			id := namedKey{key.Fingerprint, key.Name}
			k := x.entries[id]
			delete(x.entries, id)
			if !k.isConfigured() {
				k.Origin = keylist.Enrolled
			}
			k.Key, k.inZone, k.took = key, true, key.Fingerprint.String() == taker
			if err := show(k); err != nil {
				return err
			}
		}
	}
	return nil
}
