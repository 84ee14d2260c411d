package main

import (
	"context"
	"fmt"
	"io"
	"slices"

	"github.com/sig0proxy/sig0proxy/internal/names"
	"github.com/sig0proxy/sig0proxy/internal/trust/policy"
)

// A decider judges one request.
type decider func(context.Context, policy.Ask) (policy.Decision, error)

// deciderFor tries the register and claim rules first, as the proxy does. pending is what
// only the zone could add to a grant.
func (e *explainer) deciderFor(req policy.Request, out io.Writer) (_ decider, pending []string) {
	var enrolment *policy.Enrolment
	if len(req.Signers) == 1 {
		var nearMiss error
		if enrolment, nearMiss = e.rules.Enrolment(req.Message, req.Signers[0].Name, e.from); enrolment == nil && nearMiss != nil {
			fmt.Fprintf(out, "not an SRP update: %v\n", nearMiss)
		}
	}
	if enrolment == nil {
		for _, s := range req.Signers {
			if e.rules.Open(s.Name) {
				fmt.Fprintf(out, "%s matches a wildcard identity only if its key is pinned: strangers can take names there\n", s.Name)
			}
		}
		return func(ctx context.Context, ask policy.Ask) (policy.Decision, error) {
			return e.rules.Decide(ctx, req, ask)
		}, nil
	}
	fmt.Fprintf(out, "%s is at stake, unless its key is pinned\n    %s\n", enrolment.Name, enrolment.Rule)
	return func(ctx context.Context, ask policy.Ask) (policy.Decision, error) {
		d, err := e.rules.DecideEnrolment(ctx, enrolment, req, ask)
		if objection := names.Objection(e.rules, enrolment, d.Changes); objection != nil && d.Verdict == policy.Granted {
			d.Verdict, d.Why = policy.Denied, objection.Error()
		}
		return d, err
	}, []string{fmt.Sprintf("who owns %s", enrolment.Name)}
}

// writersAtStake returns the questions that keyowner leaves open.
func writersAtStake(d policy.Decision) (questions []string) {
	for _, c := range d.Changes {
		if !c.Rule.Owning() {
			continue
		}
		if strong, unique := policy.Ownership(c.Key); !strong || unique {
			questions = append(questions, fmt.Sprintf("who wrote %s", c.Name))
		}
	}
	return slices.Compact(questions)
}
