// Package policy decides which privileged requests the proxy's key may go on.
// Its rules extend BIND's update-policy; docs/policy.md is their reference.
//
// A Policy is immutable once parsed, and so safe for concurrent use.
package policy

import (
	"cmp"
	"context"
	"net/netip"
	"slices"

	"github.com/miekg/dns"

	"github.com/sig0proxy/sig0proxy/internal/format/wire"
	"github.com/sig0proxy/sig0proxy/sigzero"
)

// A Policy is an ordered list of rules. A nil Policy has none, and denies all.
type Policy struct {
	index
	rules  int
	grants bool
	// grantsNetworks is set if a grant of updates names a network.
	grantsNetworks bool
	// blocks has the place of each zone's update-policy, and guarded the names of the
	// zones whose update-policy denies something.
	blocks   map[zone]string
	guarded  map[wire.Name]bool
	warnings []string

	enrolling enrolling
	// ownsByKey is set if there is a keyowner rule.
	ownsByKey bool
}

// A Signer is a key whose signature on a request has been verified.
type Signer struct {
	Name wire.Name
	// Key is nil for TSIG.
	Key *sigzero.PublicKey
	// Exact keeps the grants of wildcard identities from it.
	Exact bool
}

// A Request is a privileged request and what is known of its sender.
type Request struct {
	// Message has passed Scan and CheckData.
	Message *wire.Message
	// Signers is empty if the request is unsigned.
	Signers []Signer
	Source  netip.Addr
	// Stream is true over every transport but UDP.
	Stream bool
}

// Ask puts a non-recursive query to the upstream that would get the update, and
// returns its checked reply, whatever the RCODE and flags.
type Ask func(ctx context.Context, name wire.Name, qtype uint16) (*wire.Message, error)

// A Verdict is what the policy makes of a request.
type Verdict uint8

// The verdicts. The last two are the NOTZONE and FORMERR of RFC 2136.
const (
	Denied Verdict = iota
	Granted
	NotZone
	Malformed
)

func (v Verdict) String() string { return [...]string{"denied", "granted", "not zone", "malformed"}[v] }

// A Decision is a verdict and its grounds.
type Decision struct {
	Verdict Verdict
	// Why is short and safe to log. It does not quote the rule.
	Why string
	// Rule decided the first denied record, or else the first record. It is nil if
	// no rule matched.
	Rule *Rule
	// Changes has an entry for each record in the update section of a well-formed
	// update.
	Changes []Change
	// Narrowed, unless nil, is the unsigned update that goes upstream in place of a
	// granted one that could delete more types than its sender may.
	Narrowed []byte
}

// Reasons that more than one kind of request can be given.
const (
	whyGranted = "granted"
	whyDenied  = "a deny rule matches"
	whyNoRule  = "no rule matches"
)

var noRules Policy

// Len returns the number of rules.
func (p *Policy) Len() int { return cmp.Or(p, &noRules).rules }

// Warnings returns the places where a block means something else than it does to BIND.
func (p *Policy) Warnings() []string { return slices.Clone(cmp.Or(p, &noRules).warnings) }

// Grants reports whether there is any grant rule.
func (p *Policy) Grants() bool { return p != nil && p.grants }

// GrantsNetworks reports whether any update can be granted without a signature.
func (p *Policy) GrantsNetworks() bool { return p != nil && p.grantsNetworks }

// Decide judges a request. An error means that the verdict depends on what the
// zone holds and ask, which may be nil, could not find out. The Decision is then
// Denied, and its Changes say how far the matter got.
func (p *Policy) Decide(ctx context.Context, req Request, ask Ask) (Decision, error) {
	p = cmp.Or(p, &noRules)
	switch m := req.Message; {
	case wire.Opcode(m.Bytes) == dns.OpcodeUpdate:
		return p.decideAs(ctx, req, p.requesters(req, zone{m.QName(), m.QClass}), ask)
	case wire.Opcode(m.Bytes) == dns.OpcodeNotify:
		return p.decideForZone(req, opNotify), nil
	case m.IsTransfer():
		return p.decideForZone(req, opTransfer), nil
	}
	return Decision{Why: "only updates, transfers and NOTIFY can be granted"}, nil
}

// decideForZone judges a request that concerns a zone as a whole.
func (p *Policy) decideForZone(req Request, op operation) Decision {
	z := zone{req.Message.QName(), req.Message.QClass}
	if z.name == "" {
		return Decision{Verdict: Malformed, Why: "the request names no zone"}
	}
	d := Decision{Why: whyNoRule}
	for _, who := range p.requesters(req, z) {
		switch rules := p.matching(who, op, z.name); {
		case len(rules) == 0:
		case rules[0].grant:
			return Decision{Verdict: Granted, Why: whyGranted, Rule: rules[0]}
		case d.Rule == nil:
			d = Decision{Why: whyDenied, Rule: rules[0]}
		}
	}
	return d
}

// Pass returns the first pass rule that covers a source and the name in a
// request's question, or nil. Only a rule for the root covers the zero Name.
func (p *Policy) Pass(source netip.Addr, name wire.Name) *Rule {
	if p == nil {
		return nil
	}
	name = cmp.Or(name, wire.Root)
	if rules := p.matching(p.bySource(source, zone{name, dns.ClassINET}), opPass, name); len(rules) > 0 {
		return rules[0]
	}
	return nil
}

// requesters returns those in whose name a request is made: each signer, or
// else the source address, if it can be believed.
func (p *Policy) requesters(req Request, z zone) []requester {
	if len(req.Signers) == 0 {
		// A signature that nobody verified is not the absence of one.
		if req.Message.Signatures > 0 || !req.Stream && !req.Source.IsLoopback() {
			return nil
		}
		return []requester{p.bySource(req.Source, z)}
	}
	all := make([]requester, len(req.Signers))
	for i, s := range req.Signers {
		all[i] = p.bySigner(s, z)
	}
	return all
}

// add puts r after the rules that p has.
func (p *Policy) add(r *Rule) {
	r.order = p.rules
	p.rules++
	if p.ownsByKey = p.ownsByKey || r.owning; r.op == opRegister || r.op == opClaim {
		p.enrolling.rules = append(p.enrolling.rules, r)
	} else {
		p.insert(r)
	}
	p.grants = p.grants || r.grant
	p.grantsNetworks = p.grantsNetworks || r.grant && r.op == opUpdate && r.who.network.IsValid()
	if !r.grant && r.op == opUpdate && r.zone.name != "" {
		p.guarded[r.zone.name] = true
	}
}
