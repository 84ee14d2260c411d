package proxy

import (
	"github.com/sig0proxy/sig0proxy/internal/stage/answer"
	"github.com/sig0proxy/sig0proxy/internal/stage/auth"
	"github.com/sig0proxy/sig0proxy/internal/stage/outcome"
)

// limitReply limits reflection. Once a network's allowance is spent, a UDP reply is no longer
// than its request. Replies are never dropped, or a forger could cut a whole network off.
func (p *Proxy) limitReply(r *request, reply answer.Draft) answer.Draft {
	to := r.source.Addr.Addr()
	if r.source.Proven || !p.replies.Covers(to) || p.replies.Take(to, r.out.Gain(reply)) || r.firstOutcome(reply) {
		return reply
	}
	p.counters.limitedReplies.Add(1)
	return r.out.Shorten(reply)
}

// firstOutcome reports whether a reply is the server's first answer to a signed update that was
// granted. A replayed request cannot cause a second one.
func (r *request) firstOutcome(reply answer.Draft) bool {
	if reply.Outcome != outcome.Forwarded || r.in.Class() != auth.Verified || !r.in.Message().IsUpdate() {
		return false
	}
	proofs := r.in.Proofs()
	return len(proofs) == 0 || !proofs[0].Signature.NotAfter.IsZero() // Without a clock, each copy is applied.
}
