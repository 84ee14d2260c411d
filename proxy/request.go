package proxy

import (
	"errors"
	"time"

	"github.com/sig0proxy/sig0proxy/internal/format/wire"
	"github.com/sig0proxy/sig0proxy/internal/stage/answer"
	"github.com/sig0proxy/sig0proxy/internal/stage/auth"
	"github.com/sig0proxy/sig0proxy/internal/stage/hop"
	"github.com/sig0proxy/sig0proxy/internal/stage/journal"
	"github.com/sig0proxy/sig0proxy/internal/stage/refusal"
	"github.com/sig0proxy/sig0proxy/internal/transport/route"
)

const (
	// A request weighs 1 against MaxInFlight, and 1 more for each bytesPerWeight,
	// so that the limit bounds memory too.
	bytesPerWeight = 1024
	// maxHeldReplies is the most bytes in long replies that wait for the pool.
	maxHeldReplies = 8 << 20
)

var errNoRoom = refusal.Overloaded.Because(errors.New("too many long replies are waiting for public-key work"))

// A request is one exchange with a client: where it came from, and the three stages that
// have state of their own. It is pooled, and nothing may touch it after conclude.
type request struct {
	rules  *Rules
	client Client
	source Source
	route  *route.Route
	// weight and held are its shares of [Proxy.inFlight] and [Proxy.heldReplies].
	weight, held int64
	// reserved means that its public-key work is paid from the reserve.
	reserved bool

	in  auth.Request
	hop hop.Hop
	out answer.Writer

	query query
}

// Serve handles one request. It does not block, and does not keep msg.
func (p *Proxy) Serve(client Client, msg []byte) {
	// Answering a reply could start a packet loop.
	if len(msg) < wire.HeaderSize || wire.Has(msg, wire.FlagQR) || p.dropsUnanswered(client.Source(), msg) {
		client.Reply(nil)
		return
	}
	r := p.newRequest(client, len(msg))
	switch err := p.admit(r, msg, time.Now()); {
	case err != nil:
		p.conclude(r, r.out.Refuse(err), journal.Audit{})
	case r.in.Privileged():
		go p.servePrivileged(r, p.enqueue(r))
	default:
		r.query.serve(p, r)
	}
}

func (p *Proxy) newRequest(client Client, size int) *request {
	r := p.requests.Get().(*request)
	r.rules, r.client, r.source, r.weight = p.rules.Load(), client, client.Source(), 1+int64(size)/bytesPerWeight
	r.out.Open(answer.Recipient{
		Request: &r.in, Addr: r.source.Addr.Addr(), Host: p.host(r),
		Datagram: r.source.Transport == UDP, QUIC: r.source.Transport == QUIC, Proven: r.source.Proven,
	})
	p.inFlight.Add(r.weight)
	return r
}

func (p *Proxy) host(r *request) auth.Host {
	return auth.Host{Key: r.rules.HostKey, Type: p.options.Verifier.Type}.Weighing(int(r.weight))
}

// way says where the request goes upstream.
func (p *Proxy) way(r *request) hop.Way {
	return hop.Way{
		Shared: &p.hops, Route: r.route, Host: p.host(r).Asking(&r.in), IDs: r.in.IDs(),
		Stream: r.source.Transport != UDP, Urgent: r.urgent(),
	}
}

// urgent reports whether the request's public-key work goes ahead of what may be
// a flood from forged addresses.
func (r *request) urgent() bool {
	return r.source.Proven || r.reserved || r.in.Class() == auth.Verified
}

// conclude signs the reply, sends it and ends the request. It does not block.
func (p *Proxy) conclude(r *request, reply answer.Draft, audit journal.Audit) {
	p.rewardSigner(r, reply)
	if reply = p.limitReply(r, reply); reply.Costly() {
		p.concludeOnPool(r, reply, audit)
		return
	}
	p.finish(r, r.out.Sign(reply), audit)
}

// concludeOnPool stands apart because its closure puts the arguments on the heap.
func (p *Proxy) concludeOnPool(r *request, reply answer.Draft, audit journal.Audit) {
	if !r.in.Privileged() { // An update's outcome must not be lost for want of room.
		if err := p.hold(r, len(reply.Bytes)); err != nil {
			reply = r.out.Refuse(err)
		}
	}
	reply = r.out.Keep(reply)
	r.hop.End()
	p.host(r).Go(p.pool, r.urgent(), func() { p.finish(r, r.out.Sign(reply), audit) })
}

// hold makes room for a long reply, which may have to wait for the pool. Short ones are
// covered by the weight of their requests.
func (p *Proxy) hold(r *request, size int) error {
	more := int64(size) - r.held
	if size <= wire.KeptBuffer || more <= 0 {
		return nil
	}
	if p.heldReplies.Add(more) > maxHeldReplies {
		p.heldReplies.Add(-more)
		return errNoRoom
	}
	r.held += more
	return nil
}

func (p *Proxy) finish(r *request, reply answer.Draft, audit journal.Audit) {
	if r.in.Privileged() && reply.Bytes != nil {
		audit.Rcode = r.out.Rcode(reply.Bytes)
	}
	entry := journal.Entry{
		Client: r.source.Addr, Transport: r.source.Transport.String(), Request: &r.in,
		Outcome: reply.Outcome, Refusal: reply.Refusal, Hop: r.hop.End(), Audit: audit,
	}
	p.counters.count(&entry)
	p.journal.Write(&entry)
	r.client.Reply(reply.Bytes)
	p.release(r)
}

func (p *Proxy) release(r *request) {
	weight := r.weight
	if r.held > 0 {
		p.heldReplies.Add(-r.held)
	}
	r.rules, r.client, r.route, r.held, r.reserved, r.query = nil, nil, nil, 0, false, query{}
	r.in.Reset()
	r.hop.Reset()
	r.out.Reset()
	p.requests.Put(r)
	p.inFlight.Add(-weight)
}
