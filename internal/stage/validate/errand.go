package validate

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/miekg/dns"

	"github.com/sig0proxy/sig0proxy/internal/format/wire"
	"github.com/sig0proxy/sig0proxy/internal/stage/hop"
	"github.com/sig0proxy/sig0proxy/internal/stage/outcome"
	"github.com/sig0proxy/sig0proxy/internal/stage/refusal"
	"github.com/sig0proxy/sig0proxy/internal/transport/route"
	"github.com/sig0proxy/sig0proxy/internal/trust/dnssec"
	"github.com/sig0proxy/sig0proxy/originalid"
	"github.com/sig0proxy/sig0proxy/resolverclient"
)

// An Errand is the request that a validation is for. Our own queries go upstream as
// that request would, signed and checked alike, and at its cost.
type Errand struct {
	Way    hop.Way
	Routes *route.Table
	// Verified has our queries signed, whatever the route says of unsigned ones.
	Verified bool
	// Pay, if set, takes from the source's budget, or refuses.
	Pay func(units int) error
	// Hold, if set, makes room for a reply that is kept while its chain is fetched.
	Hold func(size int) error

	// zone, if set, is asked about along Way, since no other server need have it.
	zone wire.Name
}

// Means returns what the validator needs.
func (e Errand) Means() dnssec.Means { return dnssec.Means{Fetch: e.fetch, Work: e.work} }

func (e Errand) work(units int, do func()) error {
	if e.Pay != nil {
		if err := e.Pay(units); err != nil {
			return err
		}
	}
	if do != nil {
		e.Way.Pool.Do(e.Way.Urgent, do)
	}
	return nil
}

func (e Errand) fetch(ctx context.Context, q dnssec.Question, judge func(*dnssec.Reply) error) error {
	query := wire.NewQuery(q.Name, q.Type, wire.FlagRD|wire.FlagCD, true) // RFC 6840, 5.9
	originalid.Randomize(query)
	way := e.Way
	way.IDs, way.Stream = originalid.Pair{Original: wire.ID(query)}, false
	if q.Name != e.zone || q.Type == dns.TypeDS {
		way.Route = e.Routes.Find([]byte(q.Name), q.Type, route.Queries)
	}
	return e.exchange(ctx, new(hop.Hop), way, query, func(r hop.Reply) error {
		reply, err := e.read(r.Message)
		if err != nil {
			return err
		}
		return judge(reply)
	})
}

var errUnreadable = errors.New("the reply cannot be validated")

// read parses a reply, and pays for one that is unusually long.
func (e Errand) read(m *wire.Message) (*dnssec.Reply, error) {
	const bytesPerUnit = 4 << 10
	reply, err := dnssec.ReadAnswer(m)
	switch {
	case err != nil && dnssec.Conclusive(m.Rcode()):
		return nil, refusal.BadReply.Because(fmt.Errorf("%w: %w", errUnreadable, err))
	case err != nil || reply.Size < bytesPerUnit:
		return reply, err
	case e.Hold != nil:
		err = e.Hold(reply.Size)
	}
	return reply, cmp.Or(err, e.work(reply.Size/bytesPerUnit, nil))
}

// exchange gives each upstream that is up one chance to satisfy judge. If none does, it
// returns the first objection, and does not sit out the timeout for more.
func (e Errand) exchange(ctx context.Context, h *hop.Hop, way hop.Way, query []byte, judge func(hop.Reply) error) error {
	var m wire.Message
	if err := m.Scan(query, way.Verifier.Type); err != nil {
		return refusal.Malformed.Because(err)
	}
	ctx, giveUp := context.WithCancel(ctx)
	defer giveUp()
	var (
		objection, last error
		tried           []string
	)
	untried := func(u resolverclient.Health) bool { return u.Down == nil && !slices.Contains(tried, u.Upstream) }
	h.Query(way, &m, e.Verified || way.Route.SignQueries)
	err := h.Vet(ctx, func(reply hop.Reply, upstream string) error {
		if slices.Contains(tried, upstream) {
			return objection
		}
		last = judge(reply)
		if !errors.Is(last, dnssec.ErrBogus) && !errors.Is(last, errUnreadable) {
			// What a busy moment has cut short must not be remembered as bogus.
			if why, _ := refusal.Of(last); last == nil && dnssec.Conclusive(reply.Rcode()) || why.Outcome() == outcome.Shed {
				objection = nil
			}
			return nil // Another upstream would do no better.
		}
		objection, tried = cmp.Or(objection, last), append(tried, upstream)
		if !slices.ContainsFunc(way.Route.Client.Health(), untried) {
			giveUp()
		}
		return last
	})
	return cmp.Or(objection, last, err)
}
