package keycache

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/miekg/dns"

	"github.com/sig0proxy/sig0proxy/internal/format/wire"
	"github.com/sig0proxy/sig0proxy/internal/trust/dnssec"
	"github.com/sig0proxy/sig0proxy/sigzero"
)

// A Query is a question of class IN, to be sent with DO and RD set.
type Query struct {
	Name             string
	Type             uint16
	CheckingDisabled bool
}

// An Answer is the reply to a Query.
type Answer struct {
	Message []byte
	// Protected is set if nobody could have forged the reply: it came under TSIG,
	// TLS or a pinned signer's signature, or over loopback.
	Protected bool
	// Doubt, unless nil, is why the reply's AA does not show authority. A KEY in it
	// then needs DNSSEC, and without that the lookup fails for this reason.
	Doubt error
}

// A LookupFunc sends a query, and returns the whole reply whose ID and question
// match. It must return once ctx ends. A DS query belongs to the zone above its name.
type LookupFunc func(ctx context.Context, q Query) (Answer, error)

// Trust says whose keys count. Its names may be in any case, with or without the
// final dot.
type Trust struct {
	// Pinned keys are the only keys of their names.
	Pinned []*sigzero.PublicKey
	// Reserved names, such as those of TSIG keys, are never looked up.
	Reserved []string
	// Signers are looked up, outside [Options.LookupRate] and [Request.Admit].
	Signers []string
	// Zones are looked up, as is every name below them.
	Zones []string
	// Anchors are DS or DNSKEY records, below which only DNSSEC counts. Nil means
	// the root's, which also leave room for AA or AD on a protected answer.
	Anchors []dns.RR
	// Validator, if set, was made from those anchors, and shares its chains and key
	// rolls with whatever else uses it.
	Validator *dnssec.Validator
	// Lookup may be nil if no name can be looked up.
	Lookup LookupFunc
	// Filter, if set, says which keys may count at all. See [Ring.Trusts].
	Filter func(*sigzero.PublicKey) bool
}

// A Ring is an immutable view of a Cache under one Trust.
type Ring struct {
	cache *Cache
	// pinned has the reserved names too, without keys.
	pinned         map[string][]*sigzero.PublicKey
	signers, zones map[string]bool

	lookup     LookupFunc
	filter     func(*sigzero.PublicKey) bool
	validator  *dnssec.Validator
	ownAnchors bool
	anchors    fingerprint
}

// Ring returns a view of c, and changes nothing in it. The view shares the keys
// that other Rings with the same anchors found, for the names that it would
// look up itself.
func (c *Cache) Ring(t Trust) (*Ring, error) {
	r := &Ring{cache: c, lookup: t.Lookup, filter: t.Filter, ownAnchors: t.Anchors != nil}
	if err := r.setNames(t); err != nil {
		return nil, err
	}
	if !r.ownAnchors {
		t.Anchors = dnssec.RootAnchors()
	}
	if r.validator = t.Validator; r.validator == nil {
		var err error
		if r.validator, err = dnssec.New(t.Anchors, c.now); err != nil {
			return nil, err
		}
	}
	// The root's anchors are applied more strictly when the operator gives them, so the
	// built-in ones keep the zero fingerprint.
	if r.ownAnchors {
		r.anchors = r.validator.Fingerprint()
	}
	return r, nil
}

func (r *Ring) setNames(t Trust) error {
	reserved, reservedErr := nameSet("reserved name", t.Reserved)
	signers, signersErr := nameSet("signer", t.Signers)
	zones, zonesErr := nameSet("key zone", t.Zones)
	if err := errors.Join(reservedErr, signersErr, zonesErr); err != nil {
		return err
	}
	r.pinned, r.signers, r.zones = map[string][]*sigzero.PublicKey{}, signers, zones
	for name := range reserved {
		r.pinned[name] = nil
	}
	for _, key := range t.Pinned {
		if keys := r.pinned[key.Name()]; !slices.ContainsFunc(keys, key.Equal) {
			r.pinned[key.Name()] = slices.Clip(append(keys, key))
		}
	}
	for name := range r.pinned {
		delete(r.signers, name)
	}
	if t.Lookup == nil && len(r.signers)+len(r.zones) > 0 {
		return errors.New("there are names to look up, but no Lookup function")
	}
	return nil
}

func nameSet(what string, names []string) (map[string]bool, error) {
	set := make(map[string]bool, len(names))
	for _, text := range names {
		name, err := wire.ParseName(text)
		if err != nil {
			return nil, fmt.Errorf("%s: %w", what, err)
		}
		set[name.String()] = true
	}
	return set, nil
}

// canonical spells a name as [sigzero.PublicKey.Name] does, so that no other
// spelling gets past a pin. The usual name is returned as it is, unparsed.
func canonical(name string) string {
	unusual := func(c rune) bool {
		return (c < 'a' || c > 'z') && (c < '0' || c > '9') && c != '.' && c != '-' && c != '_'
	}
	if strings.HasSuffix(name, ".") && !strings.ContainsFunc(name, unusual) {
		return name
	}
	parsed, _ := wire.ParseName(name) // What is not a name becomes "", which is in no scope.
	return parsed.String()
}

// looksUp reports whether name is in scope and not pinned.
func (r *Ring) looksUp(name string) bool {
	if _, pinned := r.pinned[name]; pinned || name == "" {
		return false
	}
	for at, end := 0, false; !end; at, end = dns.NextLabel(name, at) {
		if r.zones[name[at:]] {
			return true
		}
	}
	return r.zones["."] || r.signers[name]
}

// Pinned returns the name's pinned keys.
func (r *Ring) Pinned(name string) []*sigzero.PublicKey { return r.pinned[canonical(name)] }

// Peek returns the name's pinned keys, or those that are cached and fresh. It
// never waits and never starts a lookup, not even a refresh.
func (r *Ring) Peek(name string) []*sigzero.PublicKey {
	if name = canonical(name); !r.looksUp(name) {
		return r.pinned[name]
	}
	if e, _ := r.cache.known.Get(name); e.isFresh(r.anchors, r.cache.now()) {
		return e.keys
	}
	return nil
}
