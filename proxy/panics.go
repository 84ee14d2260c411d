package proxy

import (
	"github.com/miekg/dns"

	"github.com/sig0proxy/sig0proxy/internal/format/wire"
	"github.com/sig0proxy/sig0proxy/internal/stage/answer"
	"github.com/sig0proxy/sig0proxy/internal/stage/refusal"
)

// guarded takes one step of a request, and ends the request if the step panics.
//
// Every goroutine and callback that is handed a request begins here. A step hands the
// request on only as its last action, and the next step has its own guard. So after a panic
// here, the request is still ours and has not been answered.
func (p *Proxy) guarded(r *request, step func()) {
	if err := p.guard.Do(step); err != nil {
		p.answerPanic(r, err)
	}
}

// answerPanic sends SERVFAIL. Making that may panic too, so each try does less: the
// first is signed as any refusal is, the second is not, and the third is only a header.
func (p *Proxy) answerPanic(r *request, cause error) {
	why := refusal.Panicked
	if r.sent {
		why = refusal.OutcomeUnknown
	}
	r.panics++
	err := why.Because(cause)
	if r.panics > 2 {
		header := wire.Message{Bytes: r.header[:]}
		p.finish(r, answer.Draft{Bytes: header.Reply(nil, dns.RcodeServerFailure, 0, wire.ExtendedError{}), Outcome: why.Outcome(), Refusal: err})
		return
	}
	if r.panics > 1 {
		r.out.Allow(answer.Signing{})
	}
	p.guarded(r, func() {
		r.query.abandonFlight()
		p.conclude(r, r.out.Refuse(err))
	})
}
