package policy

import (
	"context"
	"fmt"
	"slices"

	"github.com/miekg/dns"

	"github.com/sig0proxy/sig0proxy/internal/format/rdata"
	"github.com/sig0proxy/sig0proxy/internal/format/wire"
)

// The deletion of everything at a name is judged here. BIND allows it if each type
// that the name holds is granted. We cannot see the zone at the moment of the update,
// so what we learn by asking only gives a clear refusal. The update itself is what
// keeps other types safe: see Change.Only and Change.Absent.

// maxNarrowed bounds the deletions that are narrowed in one update. Each takes about
// a kilobyte of prerequisites.
const maxNarrowed = 50

var errTooManyNarrowed = fmt.Errorf("a list of types allows deleting at most %d whole names at once; split the update", maxNarrowed)

// isServersOwn reports whether records of a type go with the data that they describe.
func isServersOwn(rrtype uint16) bool {
	return rrtype == dns.TypeRRSIG || rrtype == dns.TypeNSEC || rrtype == dns.TypeNSEC3
}

func mayHold(rrtype uint16) string {
	return fmt.Sprintf("the name may hold %s records, which are not granted", rdata.TypeName(rrtype))
}

// judgeDeleteAll upholds the grant of a whole name only if the name holds no type
// that who could not have deleted by itself.
func (u *update) judgeDeleteAll(ctx context.Context, who requester, rules []*Rule, c *Change, grant ruling) (ruling, error) {
	for _, rrtype := range doubtfulTypes(rules, grant.rule) {
		one := Change{Action: DeleteRRset, Name: c.Name, Type: rrtype}
		r, err := u.firstMatch(ctx, who, rules, &one)
		if err != nil {
			return ruling{}, err
		}
		if r.granted {
			continue
		}
		if absent, err := u.upstream.lacks(ctx, c.Name, rrtype); !absent {
			r.why = mayHold(rrtype)
			return r, err
		}
		if rrtype != dns.TypeSOA && !slices.Contains(grant.absent, rrtype) { // No update can bring an SOA here.
			grant.absent = append(grant.absent, rrtype)
		}
	}
	return grant, nil
}

// doubtfulTypes returns the types that a grant of a whole name may not extend to.
func doubtfulTypes(rules []*Rule, grant *Rule) []uint16 {
	types := []uint16{dns.TypeSOA, dns.TypeNS}
	if grant.span == keyScope {
		types = append(types, guardedByZoneControl...)
	}
	for _, r := range rules[:slices.Index(rules, grant)] {
		if !r.grant {
			types = append(types, r.types...)
		}
	}
	return slices.DeleteFunc(types, isServersOwn)
}

// narrow grants a deletion that no rule grants as a whole, if some of the types that
// rules list can be deleted and the name holds no type that cannot.
func (u *update) narrow(ctx context.Context, c *Change) error {
	listed := u.listedTypes(c.Name)
	first, err := u.firstDeletable(ctx, c, listed)
	if !first.Granted {
		return err
	}
	held, hidden, err := u.upstream.typesAt(ctx, c.Name)
	if err != nil {
		return err
	}
	if hidden {
		c.Why = "a delegation or DNAME hides what the name holds"
		return nil
	}
	if u.narrowed++; u.narrowed > maxNarrowed {
		return errTooManyNarrowed
	}
	var only, absent []uint16
	for _, rrtype := range distinct(rdata.Types(), listed, held) {
		switch one, err := u.settleRRset(ctx, c, rrtype); {
		case err != nil:
			return err
		case one.Granted:
			if only = append(only, rrtype); one.Rule.Owning() { // That rule has more to say, of the whole name.
				first = one
			}
		case slices.Contains(held, rrtype):
			c.Rule, c.Signer, c.Why = one.Rule, first.Signer, mayHold(rrtype)
			return nil
		default:
			absent = append(absent, rrtype)
		}
	}
	if c.Name == u.zone.name { // RFC 2136, 3.4.2.3: these stay.
		only = slices.DeleteFunc(only, func(t uint16) bool { return t == dns.TypeSOA || t == dns.TypeNS })
	}
	c.Granted, c.Rule, c.Signer, c.Key, c.Why = true, first.Rule, first.Signer, first.Key, whyGranted
	c.Narrowed, c.Only, c.Absent = true, only, absent
	return nil
}

// listedTypes returns the types that the requesters' grants for a name spell out.
func (u *update) listedTypes(name wire.Name) (types []uint16) {
	for _, who := range u.requesters {
		for _, r := range u.policy.matching(who, opUpdate, name) {
			if r.grant && !r.covers(dns.TypeANY) {
				types = append(types, r.types...)
			}
		}
	}
	return distinct(types)
}

// distinct returns, in order, the types in lists that a client can delete.
func distinct(lists ...[]uint16) []uint16 {
	types := slices.DeleteFunc(slices.Concat(lists...), func(t uint16) bool { return !IsClientsType(t) })
	slices.Sort(types)
	return slices.Compact(types)
}

func (u *update) firstDeletable(ctx context.Context, c *Change, types []uint16) (Change, error) {
	for _, rrtype := range types {
		if one, err := u.settleRRset(ctx, c, rrtype); one.Granted || err != nil {
			return one, err
		}
	}
	return Change{}, nil
}

func (u *update) settleRRset(ctx context.Context, c *Change, rrtype uint16) (Change, error) {
	one := Change{Action: DeleteRRset, Name: c.Name, Type: rrtype}
	err := u.settle(ctx, &one)
	return one, err
}
