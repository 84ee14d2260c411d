package proxy

import (
	"errors"
	"sync"
	"time"

	"github.com/sig0proxy/sig0proxy/internal/base/budget"
	"github.com/sig0proxy/sig0proxy/internal/format/wire"
	"github.com/sig0proxy/sig0proxy/internal/stage/answer"
	"github.com/sig0proxy/sig0proxy/internal/stage/auditlog"
	"github.com/sig0proxy/sig0proxy/internal/stage/auth"
	"github.com/sig0proxy/sig0proxy/internal/stage/hop"
	"github.com/sig0proxy/sig0proxy/internal/stage/permit"
	"github.com/sig0proxy/sig0proxy/internal/stage/refusal"
	"github.com/sig0proxy/sig0proxy/internal/upstream/route"
)

const (
	// A request weighs 1 against MaxInFlight, and 1 more for each bytesPerWeight,
	// so that the limit bounds memory too.
	bytesPerWeight = 1024
	// maxBufferedReplies is the most bytes in long replies that wait for a proof or for the pool.
	maxBufferedReplies = 8 << 20
)

var errNoRoom = refusal.Overloaded.Because(errors.New("too many long replies are waiting to be checked or signed"))

// A request is one exchange with a client: where it came from, and the three stages that
// have state of their own. It is pooled, and nothing may touch it after conclude.
type request struct {
	rules  *Rules
	client Client
	source Source
	route  *route.Route
	weight int
	// inFlight and buffered are its shares of [Proxy.inFlight] and [Proxy.bufferedReplies].
	inFlight, buffered budget.Share
	// buffering guards buffered, which the readers of the upstreams' sockets also grow.
	buffering sync.Mutex
	// auditRoom is the room for its audit line.
	auditRoom auditlog.Reservation
	// reserved means that its public-key work is paid from the reserve.
	reserved bool
	// header is the request's, for an answer that depends on nothing else.
	header [wire.HeaderSize]byte
	// panics counts the panics that it has caused.
	panics int
	// sent means that it is an update that may have left, now or as its first copy.
	sent  bool
	audit auditlog.Audit
	// match says whether a register or claim rule is for it.
	match permit.Match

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
	r := p.newRequest(client, msg)
	p.guarded(r, func() { p.begin(r, msg) })
}

func (p *Proxy) begin(r *request, msg []byte) {
	switch err := p.admit(r, msg, time.Now()); {
	case err != nil:
		p.conclude(r, r.out.Refuse(err))
	case r.in.Privileged():
		go p.servePrivileged(r, p.enqueue(r))
	default:
		r.query.serve(p, r)
	}
}

func (p *Proxy) newRequest(client Client, msg []byte) *request {
	r := p.requests.Get().(*request)
	r.rules, r.client, r.source, r.weight = p.rules.Load(), client, client.Source(), 1+len(msg)/bytesPerWeight
	copy(r.header[:], msg)
	r.out.Open(answer.Recipient{
		Request: &r.in, Addr: r.source.Addr.Addr(), Host: p.host(r),
		Datagram: r.source.Transport == UDP, QUIC: r.source.Transport == QUIC, Proven: r.source.Proven,
	})
	return r
}

func (p *Proxy) host(r *request) auth.Host {
	return auth.Host{Key: r.rules.HostKey, Type: p.options.Verifier.Type}.Weighing(r.weight).From(r.source.payer())
}

// target says where the request goes upstream.
func (p *Proxy) target(r *request) hop.Target {
	return hop.Target{
		Shared: &p.hops, Route: r.route, Host: p.host(r).Asking(&r.in), IDs: r.in.IDs(),
		Stream: r.source.Transport != UDP, Urgent: r.urgent(),
	}
}

// urgent reports whether the request's public-key work goes ahead of what may be
// a flood from forged addresses.
func (r *request) urgent() bool {
	return r.source.Proven || r.reserved || r.in.Class() == auth.Verified
}

// conclude signs the reply, sends it and ends the request. It blocks only for an update
// that was sent, which has a goroutine of its own.
func (p *Proxy) conclude(r *request, reply answer.Draft) {
	p.rewardSigner(r, reply)
	reply = p.limitReply(r, reply)
	switch {
	case !reply.Costly():
		p.finish(r, r.out.Sign(reply))
	case r.sent:
		p.finish(r, p.signAndWait(r, reply))
	default:
		p.concludeOnPool(r, reply)
	}
}

func (p *Proxy) signAndWait(r *request, reply answer.Draft) answer.Draft {
	p.host(r).Do(p.pool, r.urgent(), func() { reply = r.out.Sign(reply) })
	return reply
}

// concludeOnPool is a separate function because its closure puts the arguments on the heap.
func (p *Proxy) concludeOnPool(r *request, reply answer.Draft) {
	if !r.in.Privileged() { // A granted request's outcome must not be lost for want of room.
		if err := p.makeRoom(r, len(reply.Bytes)); err != nil {
			reply = r.out.Refuse(err)
		}
	}
	reply = r.out.Keep(reply)
	r.hop.End()
	p.host(r).Go(p.pool, r.urgent(), func() {
		p.guarded(r, func() { p.finish(r, r.out.Sign(reply)) })
	})
}

// makeRoom counts a long reply, which may have to wait for a proof or for the pool. Short ones are
// covered by the weight of their requests.
func (p *Proxy) makeRoom(r *request, size int) error {
	r.buffering.Lock()
	defer r.buffering.Unlock()
	more := size - r.buffered.Size()
	if size <= wire.KeptBuffer || more <= 0 {
		return nil
	}
	if r.buffered.Size() == 0 {
		r.buffered = p.bufferedReplies.For(r.source.payer())
	}
	if !r.buffered.Grow(more) {
		return errNoRoom
	}
	return nil
}

// finish logs the request and replies, exactly once, even if logging panics.
func (p *Proxy) finish(r *request, reply answer.Draft) {
	_ = p.guard.Do(func() { p.record(r, reply) })
	if r.sent {
		p.auditLog.Flush() // Once the client has its answer, a kill must not lose the audit line.
	}
	_ = p.guard.Do(func() { r.client.Reply(reply.Bytes) })
	p.release(r)
}

func (p *Proxy) record(r *request, reply answer.Draft) {
	if r.in.Privileged() && reply.Bytes != nil {
		r.audit.Rcode = r.out.Rcode(reply.Bytes)
	}
	entry := auditlog.Entry{
		Client: r.source.Addr, Transport: r.source.Transport.String(), Request: &r.in,
		Outcome: reply.Outcome, Refusal: reply.Refusal, Hop: r.hop.End(), Audit: r.audit, Reservation: r.auditRoom,
	}
	p.counters.count(&entry)
	p.noteUses(r)
	p.auditLog.Write(&entry)
}

func (p *Proxy) release(r *request) {
	inFlight := r.inFlight
	r.buffered.Release()
	r.auditRoom.Release()
	r.rules, r.client, r.route, r.reserved, r.query, r.match = nil, nil, nil, false, query{}, permit.Match{}
	r.inFlight, r.auditRoom, r.panics, r.sent, r.audit = budget.Share{}, auditlog.Reservation{}, 0, false, auditlog.Audit{}
	r.in.Reset()
	r.hop.Reset()
	r.out.Reset()
	p.requests.Put(r)
	inFlight.Release()
}
