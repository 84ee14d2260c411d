package proxy

import (
	"github.com/sig0proxy/sig0proxy/internal/stage/answer"
	"github.com/sig0proxy/sig0proxy/internal/stage/auth"
	"github.com/sig0proxy/sig0proxy/internal/stage/outcome"
)

// limitReply keeps a forged source from drawing more bytes than it sends, beyond its
// network's allowance. It drops nothing, as that would let a forger silence us for a network.
func (p *Proxy) limitReply(r *request, reply answer.Draft) answer.Draft {
	to := r.source.Addr.Addr()
	if r.source.Proven || !p.replies.Covers(to) || p.replies.Take(to, r.out.Gain(reply)) || r.firstOutcome(reply) {
		return reply
	}
	p.counters.limitedReplies.Add(1)
	return r.out.Shorten(reply)
}

// firstOutcome reports whether a reply is the server's word on a signed update that was
// granted. No recording can draw that a second time.
func (r *request) firstOutcome(reply answer.Draft) bool {
	if reply.Outcome != outcome.Forwarded || r.in.Class() != auth.Verified || !r.in.Message().IsUpdate() {
		return false
	}
	proofs := r.in.Proofs()
	return len(proofs) == 0 || !proofs[0].Signature.NotAfter.IsZero() // Without a clock, each copy is applied.
}
