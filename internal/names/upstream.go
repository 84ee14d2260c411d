package names

import (
	"context"
	"fmt"

	"github.com/miekg/dns"

	"github.com/sig0proxy/sig0proxy/internal/format/wire"
	"github.com/sig0proxy/sig0proxy/internal/names/internal/plan"
	"github.com/sig0proxy/sig0proxy/internal/stage/permit"
	"github.com/sig0proxy/sig0proxy/internal/stage/refusal"
)

// mostTransferred bounds the RRsets that are taken from one transfer. They are more than one
// update can delete.
const mostTransferred = 10_000

// answerAll puts a planner's questions to the server.
func (u Upstream) answerAll(ctx context.Context, questions []plan.Question, answers map[string]plan.Answer) error {
	for _, q := range questions {
		a, err := u.answer(ctx, q)
		if err != nil && !q.Optional {
			return err
		}
		a.Failed = err != nil
		answers[q.Key()] = a
	}
	return nil
}

func (u Upstream) answer(ctx context.Context, q plan.Question) (a plan.Answer, err error) {
	switch q.Kind {
	case plan.LookUp:
		a.ZoneData, err = u.Ask.Find(ctx, q.Zone, q.Name, q.Type)
	case plan.TypesAt:
		a.Types, err = u.Ask.TypesAt(ctx, q.Zone, q.Name)
	case plan.ZoneOf:
		a.Zone, err = u.Ask.ZoneOf(ctx, q.Name)
	case plan.Transfer:
		a.Records, err = u.setsBelow(ctx, q.Zone, q.Name)
	case plan.Test:
		a.Holds, err = u.test(ctx, q.Zone, q.Prerequisites)
		return a, err
	}
	if err != nil {
		return a, refusal.PolicyUndecided.Because(err)
	}
	return a, nil
}

func (u Upstream) test(ctx context.Context, zone wire.Name, prerequisites []wire.RR) (holds bool, _ error) {
	grant, err := permit.Upkeep(permit.Draft{Zone: zone, Prerequisites: prerequisites})
	if err != nil {
		return false, err
	}
	switch reply, err := u.Send(ctx, grant); {
	case err != nil:
		return false, refusal.PolicyUndecided.Because(err)
	case reply.Rcode() != dns.RcodeSuccess && !isPrerequisiteFailure(reply.Rcode()):
		return false, serverRefusal(reply.Rcode())
	default:
		return reply.Rcode() == dns.RcodeSuccess, nil
	}
}

// setsBelow returns a record without data for each RRset at and below a name.
func (u Upstream) setsBelow(ctx context.Context, zone, name wire.Name) (records []wire.RR, err error) {
	grant, err := permit.UpkeepTransfer(zone)
	if err != nil {
		return nil, err
	}
	seen := map[wire.RRset]bool{}
	err = u.Transfer(ctx, grant, func(m *wire.Message) error {
		if m.Rcode() != dns.RcodeSuccess {
			return serverRefusal(m.Rcode())
		}
		for r := range m.Records() {
			set := wire.RRset{Name: m.Owner(r), Type: r.Type}
			if r.Section == wire.Answer && set.Name.Within(name) && !seen[set] && len(seen) < mostTransferred {
				seen[set], records = true, append(records, wire.RR{Owner: string(set.Name), Type: set.Type})
			}
		}
		return nil
	})
	return records, err
}

// serverRefusal explains an RCODE that a request of our own has got.
func serverRefusal(rcode int) error {
	why, advice := refusal.ServerRefused, "it must be the zone's primary, and let our key update it"
	switch rcode {
	case dns.RcodeServerFailure:
		why, advice = refusal.ServerFailed, "BIND does that if a service has over 100 instances; set max-records-per-type 0 for the zone"
	case dns.RcodeRefused:
		advice = "let our key update the zone. BIND also refuses an address at a name that is not a host name; for that, set check-names ignore for the zone"
	}
	return why.Because(fmt.Errorf("the upstream answered %s; %s", wire.RcodeName(rcode), advice))
}
