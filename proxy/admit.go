package proxy

import (
	"net/netip"
	"slices"
	"time"

	"github.com/sig0proxy/sig0proxy/internal/format/wire"
	"github.com/sig0proxy/sig0proxy/internal/stage/answer"
	"github.com/sig0proxy/sig0proxy/internal/stage/auth"
	"github.com/sig0proxy/sig0proxy/internal/stage/refusal"
	"github.com/sig0proxy/sig0proxy/internal/upstream/route"
	"github.com/sig0proxy/sig0proxy/resolverclient"
)

// admit makes the cheap checks, in order of cost: shape, time, rate. A flood ends
// here, without a goroutine, a lookup or a public-key operation.
func (p *Proxy) admit(r *request, msg []byte, now time.Time) error {
	if err := r.in.Read(msg, &p.options.Verifier, now); err != nil {
		return err
	}
	if err := p.takeToken(r); err != nil {
		return err
	}
	m, allowed := r.in.Message(), p.allows(r.source)
	r.route = r.rules.Routes.Find(m.RawQName(), m.QType, route.KindOf(m))
	if r.in.Class() == auth.Unsigned && !allowed {
		return refusal.NotAllowed
	}
	if allowed && !r.in.Privileged() && r.route.Client.Returned(m.RawQName(), m.QType) {
		return refusal.Looped.Because(resolverclient.ErrLoop)
	}
	if err := r.in.CheckTimes(); err != nil {
		return err
	}
	r.inFlight = p.inFlight.For(r.source.payer())
	if !r.inFlight.Grow(r.weight) {
		return refusal.Overloaded
	}
	if !p.afford(r) {
		return refusal.OverBudget
	}
	r.out.Allow(answer.Signing{Unsigned: p.options.SignUnsigned, TSIG: true, SIGZero: r.rules.HostKey != nil && !p.options.NeverSign})
	return nil
}

// allows reports whether a source may send requests that are not verified.
func (p *Proxy) allows(from Source) bool {
	addr := from.Addr.Addr()
	return slices.ContainsFunc(p.options.AllowFrom, func(network netip.Prefix) bool { return network.Contains(addr) })
}

// dropsUnanswered reports whether to drop a request without even a TC reply. That happens to a
// SIG Zero that is over budget while its socket is swamped. Answering costs several times as
// much as reading, so the socket would overflow, and the kernel would drop everyone's datagrams.
func (p *Proxy) dropsUnanswered(from Source, msg []byte) bool {
	if !from.Swamped || !p.crypto.Spent(from.payer()) || p.mayUseReserve(from, msg) {
		return false
	}
	var m wire.Message
	if p.guard.Try(func() error { return m.Scan(msg, p.options.Verifier.Type) }) != nil || !m.Scheme.PublicKey() {
		return false
	}
	p.counters.countEnding(auth.Unchecked, m.Scheme, refusal.OverBudget.Outcome(), refusal.OverBudget)
	return true
}
