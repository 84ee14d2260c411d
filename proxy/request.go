package proxy

import (
	"time"

	"github.com/sig0proxy/sig0proxy/internal/answercache"
	"github.com/sig0proxy/sig0proxy/internal/tsig"
	"github.com/sig0proxy/sig0proxy/internal/wire"
	"github.com/sig0proxy/sig0proxy/originalid"
	"github.com/sig0proxy/sig0proxy/resolverclient"
	"github.com/sig0proxy/sig0proxy/sigzero"
)

// A class is what a request's signatures have shown.
type class uint8

const (
	unchecked    class = iota // It was turned away before they were looked at.
	unsigned                  // It has none.
	verified                  // Each checks against a trusted key.
	unverifiable              // None fails, but one cannot be checked.
	failed                    // One is wrong or out of its window.
	classCount
)

func (c class) String() string {
	return [...]string{"unchecked", "unsigned", "verified", "unverifiable", "failed"}[c]
}

const (
	// A request weighs 1 against MaxInFlight, and 1 more for each bytesPerWeight,
	// so that the limit bounds memory too.
	bytesPerWeight = 1024
	// keptBuffer is the largest buffer that is used again.
	keptBuffer = 4096
	// maxHeldReplies is the most bytes in longer replies that wait for the pool.
	maxHeldReplies = 8 << 20
)

// A request is all the state of one exchange with a client. It is pooled: nothing
// may touch it after finish.
type request struct {
	p       *Proxy
	rules   *Rules
	client  Client
	source  Source
	arrived time.Time
	weight  int64
	// inline is set while it has no goroutine of its own, and so must not block.
	inline bool

	msg wire.Message
	ids originalid.Pair

	class class
	// signed and proofs are for SIG Zeros; tsigRecord and session for TSIG.
	signed     *sigzero.Message
	proofs     []sigzero.Proof
	tsigRecord tsig.Record
	session    tsig.Session
	// admitted means that screen has let it in, and has charged for signing the reply.
	admitted bool

	// narrowed, unless nil, is what the policy sends in the request's place.
	narrowed []byte

	hop    hop
	call   resolverclient.Call
	flight *answercache.Flight

	// out is where the reply is built. previous is the last message of a transfer.
	out, previous []byte

	outcome outcome
	reason  reason
	cause   error
	trail   *trail // Privileged requests only.
}

func (p *Proxy) newRequest(client Client, msg []byte) *request {
	r := p.requests.Get().(*request)
	r.p, r.rules, r.client, r.source = p, p.rules.Load(), client, client.Source()
	r.arrived, r.inline, r.weight = time.Now(), true, 1+int64(len(msg))/bytesPerWeight
	r.msg.Bytes = append(r.msg.Bytes, msg...)
	r.ids = originalid.Pair{Client: wire.ID(msg), Original: wire.ID(msg)}
	p.inFlight.Add(r.weight)
	return r
}

// finish sends the last message, if any, and ends the request.
func (r *request) finish(reply []byte) {
	p, weight := r.p, r.weight
	p.counters.count(r)
	p.journal.write(r)
	r.client.Reply(reply)

	if r.hop.held > 0 {
		p.heldReplies.Add(-r.hop.held)
	}
	in, sent, out := reuse(r.msg.Bytes), reuse(r.hop.sent), reuse(r.out)
	*r = request{}
	r.msg.Bytes, r.hop.sent, r.out = in, sent, out
	p.requests.Put(r)
	p.inFlight.Add(-weight)
}

func reuse(buf []byte) []byte {
	if cap(buf) > keptBuffer {
		return nil
	}
	return buf[:0]
}

// urgent reports whether the request's public-key work goes ahead of what may be
// a flood from forged addresses.
func (r *request) urgent() bool { return r.source.Proven || r.class == verified }
