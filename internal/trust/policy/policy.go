// Package policy decides which privileged requests the proxy may sign with its own key.
// Its rules extend BIND's update-policy; docs/reference/policy.md is their reference.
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
	"github.com/sig0proxy/sig0proxy/internal/trust/datasig"
	"github.com/sig0proxy/sig0proxy/sigzero"
)

// A Policy is an ordered list of rules. A nil Policy has none, and denies all.
type Policy struct {
	index
	rules int
	// grantsNetworks is set if a grant of updates names a network.
	grantsNetworks bool
	// blocks has the file and line of each zone's update-policy. denyingZones has the zones
	// whose update-policy denies some update.
	blocks       map[zone]string
	denyingZones map[wire.Name]bool
	warnings     []string

	enrolling enrolling
	// issuerDomains are those in which tokens give the names.
	issuerDomains []wire.Name
	// ownsByKey is set if there is a keyowner rule.
	ownsByKey bool
}

// A Signer is a key whose signature on a request has been verified.
type Signer struct {
	Name wire.Name
	// Key is nil for TSIG, and for a token.
	Key *sigzero.PublicKey
	// Exact means that grants to wildcard identities do not apply to this signer.
	Exact bool
	// Domain is set if a token gives the name. Only grants to identities within it apply.
	Domain wire.Name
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
	// OwnerSigned has the domains in which SIG records are data signatures (RFC 2137, 4.2).
	OwnerSigned datasig.Domains
}

// Ask puts a non-recursive query to the upstream that would get the update, and
// returns its checked reply, whatever the RCODE and flags.
type Ask func(ctx context.Context, name wire.Name, qtype uint16) (*wire.Message, error)

// A Verdict says whether a request is allowed.
type Verdict uint8

// The verdicts. The last two are the NOTZONE and FORMERR of RFC 2136.
const (
	Denied Verdict = iota
	Granted
	NotZone
	Malformed
)

func (v Verdict) String() string { return [...]string{"denied", "granted", "not zone", "malformed"}[v] }

// A Decision is a verdict and the reasons for it.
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
	// Narrowed, unless nil, is an unsigned update to send upstream in place of the granted
	// one, which could delete more types than its sender may.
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

// Warnings returns the rules that do not do what they seem to, and the places where a block
// means something different here than in BIND.
func (p *Policy) Warnings() []string { return slices.Clone(cmp.Or(p, &noRules).warnings) }

// GrantsNetworks reports whether any update can be granted without a signature.
func (p *Policy) GrantsNetworks() bool { return p != nil && p.grantsNetworks }

// Decide applies the policy to a request. ask may be nil. An error means that the verdict
// depends on the zone's contents, and ask could not get them. The Decision is then Denied,
// and its Changes show what was decided before the error.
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

// decideForZone decides on a transfer or a NOTIFY.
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

// requesters returns who makes a request: each signer, or else the source address, if that
// cannot have been forged.
func (p *Policy) requesters(req Request, z zone) []requester {
	if len(req.Signers) == 0 {
		// A request whose signature was not verified does not count as unsigned.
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
	p.ownsByKey = p.ownsByKey || r.owning
	if r.enrols() {
		p.enrolling.rules = append(p.enrolling.rules, r)
	} else {
		p.insert(r)
	}
	p.grantsNetworks = p.grantsNetworks || r.grant && r.op == opUpdate && r.who.network.IsValid()
	if !r.grant && r.op == opUpdate && r.zone.name != "" {
		p.denyingZones[r.zone.name] = true
	}
}
