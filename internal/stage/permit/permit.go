// Package permit is the stage that authorises a privileged request. It alone can make a
// [Grant], and without one the proxy's key goes on nothing but an ordinary query.
//
// What it returns is immutable.
package permit

import (
	"context"
	"errors"
	"net/netip"

	"github.com/sig0proxy/sig0proxy/internal/format/wire"
	"github.com/sig0proxy/sig0proxy/internal/stage/auth"
	"github.com/sig0proxy/sig0proxy/internal/stage/refusal"
	"github.com/sig0proxy/sig0proxy/internal/trust/policy"
)

// A Grant is leave to sign one message.
type Grant struct{ message *wire.Message }

// Message returns what may be signed: the request, or what its rule has made of it.
func (g *Grant) Message() *wire.Message { return g.message }

// A Ruling is what may be done with a request, and on which grounds.
type Ruling struct {
	// Grant is nil for a request that is refused, or that is to pass untouched. Passed is
	// set for the latter.
	Grant  *Grant
	Passed *wire.Message
	// Rule and Changes are those of the [policy.Decision], or the pass rule.
	Rule    *policy.Rule
	Changes []policy.Change
}

// A Case is a request, and all that is needed to judge it.
type Case struct {
	Request *auth.Request
	Source  netip.Addr
	// Proven means that a handshake has shown Source to be the sender's.
	Proven bool

	Policy        *policy.Policy
	RequireSigned bool
	// SIGZEROType is needed to read a message that a rule has composed.
	SIGZEROType uint16
	Ask         policy.Ask
}

// Decide returns an error if the request is neither granted nor passed. It may wait for
// the upstream.
func Decide(ctx context.Context, c Case) (Ruling, error) {
	ruling, err := c.grant(ctx)
	if why, _ := refusal.Of(err); why != refusal.None && why != refusal.PolicyUndecided {
		if pass := c.Policy.Pass(c.Source, c.Request.Message().QName()); pass != nil {
			return Ruling{Passed: c.Request.Message(), Rule: pass}, nil
		}
	}
	return ruling, err
}

func (c Case) grant(ctx context.Context) (Ruling, error) {
	if class := c.Request.Class(); class != auth.Verified && (class != auth.Unsigned || c.RequireSigned) {
		return Ruling{}, refusal.UntrustedKey
	}
	message := c.Request.Message()
	decision, err := c.Policy.Decide(ctx, policy.Request{
		Message: message, Signers: c.Request.Signers(), Source: c.Source, Stream: c.Proven,
	}, c.Ask)
	if err != nil {
		return Ruling{}, refusal.PolicyUndecided.Because(err)
	}
	ruling := Ruling{Rule: decision.Rule, Changes: decision.Changes}
	if decision.Verdict != policy.Granted {
		return ruling, reasons[decision.Verdict].Because(errors.New(decision.Why))
	}
	if decision.Narrowed != nil {
		message = new(wire.Message)
		if err := message.Scan(decision.Narrowed, c.SIGZEROType); err != nil {
			return ruling, refusal.RequestTooLarge.Because(err)
		}
	}
	ruling.Grant = &Grant{message}
	return ruling, nil
}

var reasons = [...]refusal.Reason{policy.Denied: refusal.Denied, policy.NotZone: refusal.NotZone, policy.Malformed: refusal.BadUpdate}
