package policy

import (
	"context"
	"fmt"
	"slices"

	"github.com/miekg/dns"

	"github.com/sig0proxy/sig0proxy/internal/format/rdata"
	"github.com/sig0proxy/sig0proxy/internal/format/wire"
)

// This file decides on "delete all RRsets from a name". BIND allows that if every type at
// the name is granted. We cannot see the zone at the moment of the update, so our queries
// serve only to give a clear refusal. Other types are protected by rewriting the update:
// see Change.Only and Change.Absent.

// maxNarrowed bounds the deletions that are narrowed in one update. Each takes about
// a kilobyte of prerequisites.
const maxNarrowed = 50

// maxGuarded bounds those that also rule out [NameTypes.Unseen]. Each takes three kilobytes more,
// and maxNarrowed deletions must still fit in a message.
const maxGuarded = 3

var errTooManyNarrowed = fmt.Errorf("under a rule that lists types, one update can delete at most %d whole names; split the update", maxNarrowed)

// isServerMade reports whether the server adds and removes records of a type by itself.
func isServerMade(rrtype uint16) bool {
	return rrtype == dns.TypeRRSIG || rrtype == dns.TypeNSEC || rrtype == dns.TypeNSEC3
}

func whyTypeNotGranted(rrtype uint16) string {
	return fmt.Sprintf("the name may hold %s records, which are not granted", rdata.TypeName(rrtype))
}

// checkDeleteAll confirms a grant to delete a whole name, unless the name has a type that
// who may not delete on its own.
func (u *update) checkDeleteAll(ctx context.Context, who requester, rules []*Rule, c *Change, grant match) (match, error) {
	for _, rrtype := range typesToCheck(who, rules, grant.rule) {
		one := Change{Action: DeleteRRset, Name: c.Name, Type: rrtype}
		r, err := u.firstMatch(ctx, who, rules, &one)
		if err != nil {
			return match{}, err
		}
		if r.granted {
			continue
		}
		if absent, err := u.upstream.lacks(ctx, c.Name, rrtype); !absent {
			r.why = whyTypeNotGranted(rrtype)
			return r, err
		}
		if rrtype != dns.TypeSOA && !slices.Contains(grant.absent, rrtype) { // No update can add an SOA here.
			grant.absent = append(grant.absent, rrtype)
		}
	}
	return grant, nil
}

// typesToCheck returns the types that a grant of a whole name might not include.
func typesToCheck(who requester, rules []*Rule, grant *Rule) []uint16 {
	types := []uint16{dns.TypeSOA, dns.TypeNS}
	if who.Domain != "" {
		types = append(types, dns.TypeKEY)
	}
	if grant.span == keyScope {
		types = append(types, mayNeedZoneControl...)
	}
	for _, r := range rules[:slices.Index(rules, grant)] {
		if !r.grant {
			types = append(types, r.types...)
		}
	}
	return slices.DeleteFunc(types, isServerMade)
}

// narrow handles the deletion of a whole name that no single rule grants. It grants it if
// the rules allow deleting some listed types, and the name has no other type.
func (u *update) narrow(ctx context.Context, c *Change) error {
	listed := u.listedTypes(c.Name)
	first, err := u.firstDeletable(ctx, c, listed)
	if !first.Granted {
		return err
	}
	found, err := u.upstream.typesAt(ctx, c.Name)
	if err != nil {
		return err
	}
	if found.Hidden {
		c.Why = "a delegation or DNAME hides the name's records"
		return nil
	}
	if u.narrowed++; u.narrowed > maxNarrowed {
		return errTooManyNarrowed
	}
	added, aliasFollows := u.additionsAround(c)
	present := slices.Concat(found.Types, added)
	var unseen, only, absent []uint16
	if aliasFollows && u.guarded < maxGuarded {
		if unseen = found.Unseen(); unseen != nil {
			u.guarded++
		}
	}
	for _, rrtype := range deletable(rdata.Types(), listed, present, unseen) {
		switch one, err := u.decideRRset(ctx, c, rrtype); {
		case err != nil:
			return err
		case one.Granted:
			only = append(only, rrtype)
			if one.Rule.Owning() { // Report the keyowner rule, so that the name's owner is checked too.
				first = one
			}
		case slices.Contains(present, rrtype):
			c.Rule, c.Signer, c.Why = one.Rule, first.Signer, whyTypeNotGranted(rrtype)
			return nil
		default:
			absent = append(absent, rrtype)
		}
	}
	if c.Name == u.zone.name { // RFC 2136, 3.4.2.3: the apex keeps its SOA and NS.
		only = slices.DeleteFunc(only, func(t uint16) bool { return t == dns.TypeSOA || t == dns.TypeNS })
	}
	c.Granted, c.Rule, c.Signer, c.Key, c.Why = true, first.Rule, first.Signer, first.Key, whyGranted
	// In a signed zone, deletions by type leave the name's RRSIGs until the update ends, so Knot
	// would ignore the CNAME. There we know every type, so the deletion can go as it is.
	if c.Absent = absent; !aliasFollows || !found.Proven {
		c.Narrowed, c.Only = true, only
	}
	return nil
}

// additionsAround returns the types that the update adds at the name of c before c, which no
// prerequisite can see, and whether it adds a CNAME there after c.
func (u *update) additionsAround(c *Change) (before []uint16, aliasFollows bool) {
	for r := range u.message.Records() {
		switch {
		case r.Section != wire.Update || actionOf(r) != Add || u.message.Owner(r) != c.Name:
		case r.Start < c.Record.Start:
			before = append(before, r.Type)
		case r.Type == dns.TypeCNAME:
			aliasFollows = true
		}
	}
	return deletable(before), aliasFollows
}

// listedTypes returns the types that are listed in the requesters' grants for a name.
func (u *update) listedTypes(name wire.Name) (types []uint16) {
	for _, who := range u.requesters {
		for _, r := range u.policy.matching(who, opUpdate, name) {
			if r.grant && !r.covers(dns.TypeANY) {
				types = append(types, r.types...)
			}
		}
	}
	return deletable(types)
}

// deletable merges lists, sorted and without repeats, and keeps the types that a client can delete.
func deletable(lists ...[]uint16) []uint16 {
	types := slices.DeleteFunc(slices.Concat(lists...), func(t uint16) bool { return !IsClientsType(t) })
	slices.Sort(types)
	return slices.Compact(types)
}

func (u *update) firstDeletable(ctx context.Context, c *Change, types []uint16) (Change, error) {
	for _, rrtype := range types {
		if one, err := u.decideRRset(ctx, c, rrtype); one.Granted || err != nil {
			return one, err
		}
	}
	return Change{}, nil
}

func (u *update) decideRRset(ctx context.Context, c *Change, rrtype uint16) (Change, error) {
	one := Change{Action: DeleteRRset, Name: c.Name, Type: rrtype}
	err := u.decideChange(ctx, &one)
	return one, err
}
