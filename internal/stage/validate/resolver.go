package validate

import (
	"cmp"
	"context"
	"errors"
	"fmt"

	"github.com/miekg/dns"

	"github.com/sig0proxy/sig0proxy/internal/format/wire"
	"github.com/sig0proxy/sig0proxy/internal/stage/hop"
	"github.com/sig0proxy/sig0proxy/internal/stage/prove"
	"github.com/sig0proxy/sig0proxy/internal/stage/refusal"
	"github.com/sig0proxy/sig0proxy/internal/trust/dnssec"
	"github.com/sig0proxy/sig0proxy/internal/upstream/route"
	"github.com/sig0proxy/sig0proxy/originalid"
)

// A resolver fetches what a validation needs, on behalf of a request.
type resolver struct {
	prove.Request
	// Queries about zone, if it is set, go to Target, since no other server may have that zone.
	zone wire.Name
}

// ResolverFor returns what a validator needs to work for a request.
func ResolverFor(req prove.Request) dnssec.Resolver { return resolver{Request: req}.forValidator() }

func (r resolver) forValidator() dnssec.Resolver {
	return dnssec.Resolver{Fetch: r.fetch, Work: r.Work}
}

func (r resolver) fetch(ctx context.Context, q dnssec.Question, judge func(*dnssec.Reply) error) error {
	query := wire.NewQuery(q.Name, q.Type, wire.FlagRD|wire.FlagCD, true) // RFC 6840, 5.9
	return r.ask(ctx, q, query, func(got hop.Reply) error {
		reply, err := r.read(got.Message)
		if err != nil {
			return err
		}
		return judge(reply)
	})
}

// ask sends query on the route that q takes.
func (r resolver) ask(ctx context.Context, q dnssec.Question, query []byte, judge func(hop.Reply) error) error {
	originalid.Randomize(query)
	target := r.Target
	target.IDs, target.Stream = originalid.Pair{Original: wire.ID(query)}, false
	if q.Name != r.zone || q.Type == dns.TypeDS {
		target.Route = r.Routes.Find([]byte(q.Name), q.Type, route.Queries)
	}
	return r.exchange(ctx, new(hop.Hop), target, query, judge)
}

var errUnreadable = errors.New("the reply cannot be validated")

// read parses a reply, and charges the source for one that is unusually long.
func (r resolver) read(m *wire.Message) (*dnssec.Reply, error) {
	const bytesPerUnit = 4 << 10
	reply, err := dnssec.ReadAnswer(m)
	switch {
	case err != nil && dnssec.Conclusive(m.Rcode()):
		return nil, refusal.BadReply.Because(fmt.Errorf("%w: %w", errUnreadable, err))
	case err != nil || reply.Size < bytesPerUnit:
		return reply, err
	}
	return reply, cmp.Or(r.MakeRoom(reply.Size), r.Work(reply.Size/bytesPerUnit, nil))
}

// exchange is [prove.Request.Exchange] for another target. Once a reply has been found bogus, only an
// answer from another upstream takes that back, and not an error.
func (r resolver) exchange(ctx context.Context, h *hop.Hop, target hop.Target, query []byte, judge func(hop.Reply) error) error {
	var m wire.Message
	if err := m.Scan(query, target.Verifier.Type); err != nil {
		return refusal.Malformed.Because(err)
	}
	var objection error
	r.Target = target
	err := r.Exchange(ctx, h, &m, func(reply hop.Reply) error {
		err := judge(reply)
		switch {
		case blamesReply(err):
			objection = cmp.Or(objection, err)
		case err == nil && dnssec.Conclusive(reply.Rcode()):
			objection = nil
		}
		return err
	}, blamesReply)
	if refusal.IsShed(err) { // A validation that overload has stopped must not be cached as bogus.
		return err
	}
	return cmp.Or(objection, err)
}

func blamesReply(err error) bool {
	return errors.Is(err, dnssec.ErrBogus) || errors.Is(err, errUnreadable)
}
