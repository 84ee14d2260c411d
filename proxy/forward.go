package proxy

import (
	"context"
	"errors"
	"time"

	"github.com/miekg/dns"

	"github.com/sig0proxy/sig0proxy/internal/answercache"
	"github.com/sig0proxy/sig0proxy/internal/wire"
	"github.com/sig0proxy/sig0proxy/originalid"
	"github.com/sig0proxy/sig0proxy/resolverclient"
)

// leaveUntouched has the request and its reply pass byte for byte.
func (r *request) leaveUntouched() {
	r.hop.untouched, r.hop.clientChecks, r.outcome = true, r.msg.Scheme == wire.TSIG, passed
}

// forward sends the request upstream and relays the reply.
func (r *request) forward() {
	if r.inline && r.hop.needsPublicKeys() {
		r.inline = false
		go r.forward()
		return
	}
	if why := r.prepare(); why != none {
		r.refuse(why)
		return
	}
	if !r.msg.IsPrivileged() && !r.hop.needsSigner() { // Nothing that follows has to wait.
		r.inline, r.call.Handler = true, r
		r.hop.route.Client.Start(&r.call)
		return
	}
	err := r.hop.exchange(r.p.ctx, r.call.Query)
	if err == nil && r.hop.unproven {
		r.hop.sign, r.hop.signIfNeeded = r.hop.route.Sign, false
		r.forward()
		return
	}
	r.conclude(err)
}

// prepare makes the upstream's copy of the request, and says how to send it.
func (r *request) prepare() reason {
	h := &r.hop
	h.p, h.urgent = r.p, r.urgent()
	q := resolverclient.Query{Stream: r.source.Transport != UDP, Once: r.msg.IsPrivileged()}
	if h.untouched {
		h.sent = append(h.sent[:0], r.msg.Bytes...)
		// TSIG has its own copy of the ID. A SIG Zero, here or on the reply, may not.
		q.KeepID = r.msg.Scheme != wire.TSIG
	} else {
		if h.sent = r.msg.Stripped(h.sent); r.narrowed != nil {
			h.sent = append(h.sent[:0], r.narrowed...)
		}
		if err := h.signRequest(r.rules, r.ids, r.arrived); tooLargeToSign(err) {
			return r.because(requestTooLarge, err)
		} else if err != nil {
			return r.because(cannotSign, err)
		}
		q.KeepID = h.sign == wire.SIG0
		q.Stream = q.Stream || len(h.sent) > wire.OwnUDPSize
	}
	q.Message = h.sent
	r.call.Query = q
	return none
}

// Accept is for the upstream client, which calls it with each reply to a request
// that has no goroutine.
func (r *request) Accept(reply resolverclient.Reply) bool {
	err := r.hop.judge(reply)
	if err != nil {
		r.cause = objection{err}
	}
	return err == nil
}

// Done is for the upstream client, which calls it after the last Accept.
func (r *request) Done(_ resolverclient.Reply, err error) {
	switch {
	case err == nil && r.hop.truncated:
		r.call.Stream = true
		r.hop.route.Client.Start(&r.call)
	case err != nil && isObjection(r.cause):
		r.conclude(r.cause)
	default:
		r.conclude(err)
	}
}

// conclude answers the client, and those who share its query, once the hop has ended.
func (r *request) conclude(err error) {
	if flight := r.flight; flight != nil && err != nil {
		r.p.options.Answers.Fail(flight, err)
	} else if flight != nil {
		r.p.options.Answers.Land(flight, &r.hop.reply, r.hop.protected, time.Now())
	}
	r.flight = nil
	if err != nil {
		r.refuse(r.upstreamFailure(err))
		return
	}
	r.relay()
}

func (r *request) upstreamFailure(err error) reason {
	switch {
	case isObjection(err):
		return r.because(badReply, err)
	case errors.Is(err, errNoRoom):
		return r.because(overloaded, err)
	case errors.Is(err, resolverclient.ErrLoop):
		return r.because(looped, err)
	}
	return r.because(noReply, err)
}

// forwardOrRecall serves an unsigned query from the answer cache if it can.
func (r *request) forwardOrRecall() {
	cache := r.p.options.Answers
	// A KEY is never served from here: a proxy behind us asks again to learn of a new one.
	if cache == nil || r.msg.QType == dns.TypeKEY || !answercache.Cacheable(&r.msg) {
		r.forward()
		return
	}
	switch answer, flight := cache.Get(&r.msg, r, r.arrived); {
	case answer != nil:
		r.Resume(answer, nil)
	case flight != nil:
		r.flight = flight
		r.forward()
	}
}

// Resume is for the answer cache, which calls it when an equal query has ended.
func (r *request) Resume(answer *answercache.Answer, err error) {
	switch {
	case err != nil:
		r.conclude(err)
	case answer == nil:
		r.forward()
	default:
		r.outcome, r.out = cached, answer.For(r.out, &r.msg, r.arrived)
		r.vouch(r.out, answer.Protected)
		r.answer(r.out)
	}
}

// ask gets the upstream's word for the policy. The query is ours, not the client's.
func (r *request) ask(ctx context.Context, name wire.Name, qtype uint16) (*wire.Message, error) {
	h := &hop{p: r.p, route: r.hop.route, sign: r.hop.route.Sign, urgent: true, sent: wire.NewQuery(name, qtype, 0, false)}
	originalid.Randomize(h.sent)
	if err := h.signRequest(r.rules, originalid.Pair{Original: wire.ID(h.sent)}, time.Now()); err != nil {
		return nil, err
	}
	// Once and Stream send it where the update will go, by a way that is hard to forge.
	err := h.exchange(ctx, resolverclient.Query{Message: h.sent, KeepID: h.sign == wire.SIG0, Stream: true, Once: true})
	return &h.reply, err
}
