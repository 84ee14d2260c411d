package permit

import (
	"context"

	"github.com/sig0proxy/sig0proxy/internal/trust/policy"
	"github.com/sig0proxy/sig0proxy/sigzero"
)

// A Hypothesis is a request that nobody has sent, with the signers that are assumed to have
// signed it. It has nothing verified, so it can never lead to a [Grant].
type Hypothesis struct {
	policy.Request
	// SIGZeros are those of its signatures that are not a TSIG. Only their Signer is read.
	SIGZeros    []sigzero.Signature
	SIGZEROType uint16
}

// An Explanation is what [Decide] would say.
type Explanation struct {
	// Refusal is nil for a request that would be granted. If Pass is set, a refused one would
	// be passed on unsigned.
	Refusal error
	Pass    *policy.Rule
	// Enrolment is set if a register or claim rule decides. NearMiss is why a request that
	// looks like a registration is not one.
	Enrolment *policy.Enrolment
	NearMiss  error
	// Changes has the verdict on each record, and Offline the same without the answers of ask.
	Changes, Offline []policy.Change
}

// Explain runs the decision of [Decide] on a hypothesis.
func Explain(ctx context.Context, h Hypothesis, rules *policy.Policy, ask policy.Ask) Explanation {
	c := Case{Source: h.Source, Policy: rules, SIGZEROType: h.SIGZEROType}
	hasToken := len(h.Signers) == 1 && h.Signers[0].Domain != ""
	if !hasToken {
		c.Match = match(h.Message, h.SIGZeros, h.Source, rules)
	}
	offline, _ := c.decide(ctx, h.Request) // It fails where a rule needs to ask.
	c.Ask = ask
	ruling, err := c.judge(ctx, h.Request)
	pass := c.passRule(h.Message, err)
	if hasToken {
		pass = nil
	}
	return Explanation{
		Refusal: err, Pass: pass, Enrolment: c.Enrolment, NearMiss: c.nearMiss,
		Changes: ruling.Changes, Offline: offline.Changes,
	}
}
