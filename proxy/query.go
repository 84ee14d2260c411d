package proxy

import (
	"time"

	"github.com/miekg/dns"

	"github.com/sig0proxy/sig0proxy/internal/format/whoami"
	"github.com/sig0proxy/sig0proxy/internal/stage/answer"
	"github.com/sig0proxy/sig0proxy/internal/stage/auth"
	"github.com/sig0proxy/sig0proxy/internal/stage/hop"
	"github.com/sig0proxy/sig0proxy/internal/stage/localzone"
	"github.com/sig0proxy/sig0proxy/internal/stage/prove"
	"github.com/sig0proxy/sig0proxy/internal/stage/refusal"
	"github.com/sig0proxy/sig0proxy/internal/state/answercache"
)

// A query is an ordinary query on its way.
//
// A plain or TSIG query costs no allocation and no goroutine, so it cannot be one
// function that waits. It lives in its pooled request, and moves on through callbacks: the
// listener calls serve, the answer cache calls Resume, and the reader of the upstream's
// socket calls Arrived. None of them may block. Once a callback has handed the query on,
// it must not touch it again.
type query struct {
	p *Proxy
	r *request
	// flight is set if equal queries may be waiting for this one's reply.
	flight *answercache.Flight
}

func (q *query) serve(p *Proxy, r *request) {
	q.p, q.r = p, r
	switch {
	case !r.in.Message().Scheme.PublicKey():
		q.decide(p.identify(r))
	case r.signersArePinned(): // Finding their keys cannot block.
		q.identify()
	default:
		go p.guarded(r, q.identify)
	}
}

// identify is [Proxy.identify] for a SIG Zero, but the pool's worker then continues with the
// query. That saves waking this goroutine, and growing its stack.
func (q *query) identify() {
	p, r := q.p, q.r
	candidates, err := p.findCandidates(r)
	if len(candidates) == 0 {
		q.decide(err)
		return
	}
	p.pool.Go(r.urgent(), func() {
		p.guarded(r, func() { q.decide(p.verify(r, candidates)) })
	})
}

func (q *query) decide(err error) {
	if err != nil {
		q.answer(q.r.out.Refuse(err))
		return
	}
	if whoami.Is(q.r.in.Message()) {
		q.answer(q.r.out.Address())
		return
	}
	if q.r.rules.Validation.OwnsAD() {
		q.r.out.OwnAD()
	}
	if zone := localzone.Of(q.r.in.Message(), q.r.route); zone != nil {
		q.screen(zone)
		return
	}
	q.resolve()
}

// resolve answers from the cache, or else from the upstream.
func (q *query) resolve() {
	cache, m := q.p.options.Answers, q.r.in.Message()
	if cache == nil || q.r.in.Class() != auth.Unsigned || !answercache.Cacheable(m) {
		q.forward()
		return
	}
	switch known, flight := cache.Get(m, q, q.r.in.Arrived()); {
	case known != nil:
		q.answer(q.r.out.Recall(known))
	case flight != nil:
		q.flight = flight
		if q.r.rules != q.p.rules.Load() { // A reload has overtaken it, and may have changed the anchors.
			q.abandonFlight()
		}
		q.forward()
	}
}

// Resume is called when an equal query has ended.
func (q *query) Resume(shared *answercache.Answer, err error) {
	q.p.guarded(q.r, func() {
		switch {
		case err != nil:
			q.answer(q.r.out.Refuse(err))
		case shared == nil:
			q.forward()
		default:
			q.answer(q.r.out.Recall(shared))
		}
	})
}

func (q *query) forward() {
	p, r, m := q.p, q.r, q.r.in.Message()
	switch class, prover := r.in.Class(), r.rules.Validation.ProverFor(m); {
	case class == auth.Unverifiable: // Draft 7.1
		r.hop.Untouched(p.target(r), m)
	case prover != nil:
		go q.prove(prover) // It has to wait for its proof, and for the pool.
		return
	default:
		r.hop.Query(p.target(r), m, class == auth.Verified || r.route.SignQueries)
	}
	r.hop.Start(p.ctx, q)
}

func (q *query) prove(prover prove.Prover) {
	p, r := q.p, q.r
	p.guarded(r, func() {
		reply, err := prover.Answer(p.ctx, p.proofRequest(r), &r.hop, r.in.Message())
		if q.flight != nil {
			q.flight.Proven(reply.ProvenUntil)
		}
		q.deliver(reply, err)
	})
}

// MakeRoom is called before a reply is copied, to wait for the pool to verify it.
func (q *query) MakeRoom(size int) error { return q.p.makeRoom(q.r, size) }

// Arrived is called once a plain hop has ended.
func (q *query) Arrived(reply hop.Reply, err error) {
	q.p.guarded(q.r, func() {
		if err == nil {
			reply, err = q.r.rules.Validation.Unproven(reply), q.r.rules.Validation.Screened(reply)
		}
		q.deliver(reply, err)
	})
}

// deliver answers the client, and those who share its query.
func (q *query) deliver(reply hop.Reply, err error) {
	why, _ := refusal.Of(err)
	if q.flight != nil && isOutage(reply, why) {
		if expired := q.p.options.Answers.LandExpired(q.flight, time.Now()); expired != nil {
			q.flight = nil
			q.answer(q.r.out.Recall(expired))
			return
		}
	}
	switch {
	case q.flight == nil:
	case why == refusal.OverBudget, why == refusal.Panicked: // That is no reason to fail the others.
		q.abandonFlight()
	case err != nil:
		q.p.options.Answers.Fail(q.flight, err)
	default:
		q.p.options.Answers.Land(q.flight, reply.Message, reply.Protected, time.Now())
	}
	q.flight = nil
	if err != nil {
		q.answer(q.r.out.Refuse(err))
		return
	}
	q.answer(q.r.out.Relay(reply))
}

// isOutage reports whether a query has found no answer, as opposed to one that fails its checks.
// A resolver that is cut off says SERVFAIL (RFC 8767, 4).
func isOutage(reply hop.Reply, why refusal.Reason) bool {
	return why == refusal.NoReply || why == refusal.Unproven || why == refusal.SimpleMissing ||
		why == refusal.None && reply.Rcode() == dns.RcodeServerFailure
}

// abandonFlight has the queries that wait for this one ask for themselves.
func (q *query) abandonFlight() {
	if flight := q.flight; flight != nil {
		q.flight = nil
		q.p.options.Answers.Fail(flight, nil)
	}
}

func (q *query) answer(reply answer.Draft) { q.p.conclude(q.r, reply) }
