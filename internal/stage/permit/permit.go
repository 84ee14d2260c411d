// Package permit is the stage that authorises a privileged request. It alone can make a
// [Grant], and without one the proxy's key goes on nothing but an ordinary query.
//
// What it returns is immutable.
package permit

import (
	"context"
	"errors"
	"net/netip"

	"github.com/sig0proxy/sig0proxy/internal/format/whoami"
	"github.com/sig0proxy/sig0proxy/internal/format/wire"
	"github.com/sig0proxy/sig0proxy/internal/stage/auth"
	"github.com/sig0proxy/sig0proxy/internal/stage/refusal"
	"github.com/sig0proxy/sig0proxy/internal/trust/datasig"
	"github.com/sig0proxy/sig0proxy/internal/trust/policy"
	"github.com/sig0proxy/sig0proxy/sigzero"
)

// A Grant allows the proxy to sign one message.
type Grant struct {
	message *wire.Message
	// domain is that of the register or claim rule, if one has granted it.
	domain wire.Name
	upkeep bool
}

// Message returns what may be signed: the request, or the narrower update that its rule allows.
func (g *Grant) Message() *wire.Message { return g.message }

// A Ruling is what may be done with a request, and on which grounds.
type Ruling struct {
	// Grant is nil for a request that is refused, or that is to pass untouched. Passed is
	// set for the latter.
	Grant  *Grant
	Passed *wire.Message
	// Enrolment is set if the grant is a register or claim rule's.
	Enrolment *policy.Enrolment
	// Rule and Changes are those of the [policy.Decision], or the pass rule.
	Rule    *policy.Rule
	Changes []policy.Change
}

// A Match says whether a register or claim rule applies to a request.
type Match struct {
	// Enrolment is nil if the request is for the other rules.
	Enrolment *policy.Enrolment
	// nearMiss is why a request that looks like a registration is not one.
	nearMiss error
}

// Name returns the name that an enrolment is about, or none.
func (s Match) Name() wire.Name {
	if s.Enrolment == nil {
		return ""
	}
	return s.Enrolment.Name
}

// MatchOf matches a request whose signature is not yet verified.
func MatchOf(r *auth.Request, source netip.Addr, rules *policy.Policy) Match {
	return match(r.Message(), r.SIGZeros(), source, rules)
}

func match(m *wire.Message, signatures []sigzero.Signature, source netip.Addr, rules *policy.Policy) (s Match) {
	switch {
	case len(signatures) != 1 || !rules.KeepsState():
	case m.IsUpdate():
		s.Enrolment, s.nearMiss = rules.Enrolment(m, wire.MustName(signatures[0].Signer), source)
	case whoami.Is(m): // The one query that a holder's key can sign. It never goes upstream.
		s.Enrolment = rules.Holder(wire.MustName(signatures[0].Signer))
	}
	return s
}

// A Case is a request, and all that is needed to judge it.
type Case struct {
	Request *auth.Request
	Match
	Source netip.Addr
	// Proven means that a handshake has shown Source to be the sender's.
	Proven bool

	Policy        *policy.Policy
	RequireSigned bool
	// SIGZEROType is needed to read a message that a rule has composed.
	SIGZEROType uint16
	Ask         policy.Ask
	OwnerSigned datasig.Domains
}

// Decide returns an error if the request is neither granted nor passed. It may wait for
// the upstream.
func Decide(ctx context.Context, c Case) (Ruling, error) {
	ruling, err := c.grant(ctx)
	if pass := c.passRule(c.Request.Message(), err); pass != nil && !c.Request.HasToken() { // Without its token, it is not what was signed.
		return Ruling{Passed: c.Request.Message(), Rule: pass}, nil
	}
	return ruling, err
}

// passRule returns the rule that lets a refused request go on unsigned, or nil.
func (c Case) passRule(m *wire.Message, refused error) *policy.Rule {
	if why, _ := refusal.Of(refused); why == refusal.None || why == refusal.PolicyUndecided {
		return nil
	}
	return c.Policy.Pass(c.Source, m.QName())
}

func (c Case) grant(ctx context.Context) (Ruling, error) {
	if class := c.Request.Class(); class != auth.Verified && (class != auth.Unsigned || c.RequireSigned) {
		return Ruling{}, c.untrusted()
	}
	return c.judge(ctx, policy.Request{
		Message: c.Request.Message(), Signers: c.Request.Signers(c.Policy), Source: c.Source, Stream: c.Proven, OwnerSigned: c.OwnerSigned,
	})
}

// judge asks the policy about a request whose signers are trusted.
func (c Case) judge(ctx context.Context, req policy.Request) (Ruling, error) {
	message := req.Message
	decision, err := c.decide(ctx, req)
	if err != nil {
		return Ruling{}, refusal.PolicyUndecided.Because(err)
	}
	ruling := Ruling{Enrolment: c.Enrolment, Rule: decision.Rule, Changes: decision.Changes}
	if decision.Verdict != policy.Granted {
		return ruling, reasons[decision.Verdict].Because(errors.New(decision.Why))
	}
	if decision.Narrowed != nil {
		message = new(wire.Message)
		if err := message.Scan(decision.Narrowed, c.SIGZEROType); err != nil {
			return ruling, refusal.RequestTooLarge.Because(err)
		}
	}
	ruling.Grant = (&Grant{message: message})
	if c.Enrolment != nil {
		ruling.Grant.domain = c.Enrolment.Domain()
	}
	return ruling, nil
}

func (c Case) decide(ctx context.Context, req policy.Request) (policy.Decision, error) {
	if c.Enrolment != nil {
		return c.Policy.DecideEnrolment(ctx, c.Enrolment, req, c.Ask)
	}
	return c.Policy.Decide(ctx, req, c.Ask)
}

// untrusted returns the refusal for a sender that is not verified.
func (c Case) untrusted() error {
	switch {
	case errors.Is(c.nearMiss, policy.ErrMalformed):
		return refusal.BadUpdate.Because(c.nearMiss)
	case c.nearMiss != nil:
		return refusal.BadRegistration.Because(c.nearMiss)
	}
	return refusal.UntrustedKey
}

var reasons = [...]refusal.Reason{policy.Denied: refusal.Denied, policy.NotZone: refusal.NotZone, policy.Malformed: refusal.BadUpdate}
