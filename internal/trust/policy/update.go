package policy

import (
	"cmp"
	"context"
	"errors"
	"fmt"

	"github.com/miekg/dns"

	"github.com/sig0proxy/sig0proxy/internal/format/wire"
)

const whyUndecided = "undecided: it depends on what the zone holds"

// An update is the state of one decision.
type update struct {
	policy     *Policy
	message    *wire.Message
	zone       zone
	requesters []requester
	upstream   zoneReader
	// narrowed counts the deletions of whole names that were decided type by type.
	narrowed int
	// guarded counts those of them that rule out the private types too.
	guarded int
	// withoutZoneKey has the names that are known to have no zone key.
	withoutZoneKey map[wire.Name]bool
}

// A match is what the rules say of one change by one requester.
type match struct {
	granted bool
	rule    *Rule
	why     string
	// absent is as in Change.
	absent []uint16
}

// decideAs decides on an update that the requesters make.
func (p *Policy) decideAs(ctx context.Context, req Request, requesters []requester, ask Ask) (Decision, error) {
	z := zone{req.Message.QName(), req.Message.QClass}
	changes, refused := readChanges(req.Message, z)
	if refused != nil {
		return *refused, nil
	}
	markDataSignatures(req, changes)
	u := update{policy: p, message: req.Message, zone: z, requesters: requesters, upstream: zoneReader{ask: ask, zone: z}, withoutZoneKey: map[wire.Name]bool{}}
	d, err := u.decide(ctx, changes)
	if d.Verdict == Granted {
		if d.Narrowed, err = rewrite(req.Message, changes); err != nil {
			d = Decision{}
		}
	}
	if errors.Is(err, errTooManyQueries) || errors.Is(err, errClass) || errors.Is(err, errTooManyNarrowed) || errors.Is(err, errTooLong) {
		d.Why, err = err.Error(), nil // Trying again would not help.
	}
	d.Changes = changes
	return d, err
}

// decide makes two passes. The first does not ask the upstream, so that an update costs
// no query if the rules alone decide it.
func (u *update) decide(ctx context.Context, changes []Change) (Decision, error) {
	if len(changes) == 0 {
		return u.decideEmpty(ctx)
	}
	u.upstream.offline = true
	var denied *Change
	for i := range changes {
		c := &changes[i]
		if err := u.decideChange(ctx, c); err == nil && !c.Granted && denied == nil {
			denied = c
		}
	}
	u.upstream.offline = false
	for i := 0; i < len(changes) && denied == nil; i++ {
		c := &changes[i]
		if c.Granted {
			continue
		}
		if err := u.decideChange(ctx, c); err != nil {
			return Decision{Why: c.String() + ": " + c.Why}, err
		}
		if !c.Granted {
			denied = c
		}
	}
	if denied != nil {
		return Decision{Why: denied.String() + ": " + denied.Why, Rule: denied.Rule}, nil
	}
	return Decision{Verdict: Granted, Why: whyGranted, Rule: changes[0].Rule}, nil
}

// decideEmpty decides on an update that changes nothing. Its prerequisites would still be
// tested under our key, so the requester needs some grant in the zone.
func (u *update) decideEmpty(ctx context.Context) (Decision, error) {
	var failure error
	for _, who := range u.requesters {
		if who.enrolledBy != nil {
			return Decision{Why: "it changes nothing"}, nil
		}
		for _, r := range u.policy.grantsInZone(who, u.zone.name) {
			if r.span == keyScope {
				problem, err := u.checkKey(ctx, who.Signer)
				failure = cmp.Or(failure, err)
				if problem != "" || err != nil {
					continue
				}
			}
			return Decision{Verdict: Granted, Why: whyGranted, Rule: r}, nil
		}
	}
	return Decision{Why: "no rule grants anything in this zone"}, failure
}

// decideChange fills in c. One signer who may make the change is enough (RFC 2137, 4.1).
func (u *update) decideChange(ctx context.Context, c *Change) error {
	c.Rule, c.Signer, c.Why = nil, "", whyNoRule
	switch {
	case c.covers != 0:
		return u.decideDataSignature(ctx, c)
	case c.Type == dns.TypeNSEC || c.Type == dns.TypeNSEC3: // RFC 3007, 3.1.1
		c.Why = "only the server may change NSEC and NSEC3 records"
		return nil
	case len(u.requesters) == 0 && u.message.Signatures == 0:
		c.Why = "the update is unsigned, and a source address is not trusted over UDP"
	}
	var failure error
	for _, who := range u.requesters {
		switch r, err := u.decideFor(ctx, who, c); {
		case err != nil:
			failure = cmp.Or(failure, err)
		case r.granted:
			c.Granted, c.Rule, c.Signer, c.Key, c.Why, c.Absent = true, r.rule, who.Name, who.Key, whyGranted, r.absent
			return nil
		case c.Why == whyNoRule && r.why != whyNoRule:
			c.Rule, c.Signer, c.Why = r.rule, who.Name, r.why
		}
	}
	if failure == nil && c.Action == DeleteAll {
		failure = u.narrow(ctx, c)
	}
	if failure != nil {
		c.Rule, c.Signer, c.Why = nil, "", whyUndecided
	}
	return failure
}

func (u *update) decideFor(ctx context.Context, who requester, c *Change) (match, error) {
	rules := u.policy.matching(who, opUpdate, c.Name)
	r, err := u.firstMatch(ctx, who, rules, c)
	if err == nil && r.granted && c.Action == DeleteAll {
		r, err = u.checkDeleteAll(ctx, who, rules, c, r)
	}
	if err == nil && r.granted && u.escapesBlock(c.Name) {
		var apex wire.Name
		if apex, err = u.upstream.zoneOf(ctx, u.zone.name); apex != u.zone.name {
			r = match{why: fmt.Sprintf("%s is not a zone of the upstream", u.zone.name)}
		}
	}
	return r, err
}

// escapesBlock reports whether the update avoids a block's deny rules for a name, because
// its zone section names another zone. That is allowed only if that zone really exists.
func (u *update) escapesBlock(name wire.Name) bool {
	if _, hasBlock := u.policy.blocks[u.zone]; hasBlock {
		return false
	}
	for ; name != ""; name = name.Parent() {
		if u.policy.denyingZones[name] {
			return true
		}
	}
	return false
}

// firstMatch applies the first of rules that covers the type of c. A keyscope
// rule matches only what the key may do, and leaves the rest to later rules.
func (u *update) firstMatch(ctx context.Context, who requester, rules []*Rule, c *Change) (match, error) {
	if who.Domain != "" && c.Type == dns.TypeKEY { // It would outlast the token.
		return match{why: "a token cannot change KEY records"}, nil
	}
	why := whyNoRule
	for _, r := range rules {
		switch {
		case !r.covers(c.Type):
		case !r.grant:
			return match{rule: r, why: whyDenied}, nil
		case r.span != keyScope:
			return match{granted: true, rule: r}, nil
		default:
			problem, err := u.checkChange(ctx, r, who.Signer, c)
			if err != nil || problem == "" {
				return match{granted: err == nil, rule: r}, err
			}
			why = "keyscope: " + problem
		}
	}
	return match{why: why}, nil
}
