package proxy

import (
	"github.com/miekg/dns"

	"github.com/sig0proxy/sig0proxy/internal/format/wire"
	"github.com/sig0proxy/sig0proxy/internal/stage/auth"
	"github.com/sig0proxy/sig0proxy/internal/stage/refusal"
)

// authenticate puts the request in its class, and says whether one of that class may be
// served at all. It blocks only for a SIG Zero.
func (p *Proxy) authenticate(r *request) (err error) {
	m := r.in.Message()
	switch {
	case m.Scheme == wire.TSIG:
		err = r.in.VerifyTSIG(r.rules.TSIGKeys)
	case m.Scheme.PublicKey():
		err = p.verifySIGZeros(r)
	}
	switch class := r.in.Class(); {
	case err != nil || class == auth.Verified:
		return err
	case class != auth.Unsigned && !p.allows(r.source):
		return refusal.NotAllowed
	case p.options.RequireSigned && !asksForKeys(m) && r.rules.Policy.Pass(r.source.Addr.Addr(), m.QName()) == nil:
		return refusal.SignatureRequired
	}
	return nil
}

// asksForKeys reports whether m is a query that a peer needs in order to verify us.
func asksForKeys(m *wire.Message) bool {
	return (m.QType == dns.TypeKEY || m.QType == dns.TypeDNSKEY || m.QType == dns.TypeDS) && !m.IsPrivileged()
}

func (p *Proxy) verifySIGZeros(r *request) error {
	keys, err := r.in.FindKeys(p.ctx, r.rules.Keys, r.rules.Policy, func() bool { return p.lookups.Take(r.source.payer(), 1) })
	switch {
	case err != nil:
		return err
	case len(keys) == 0:
		return r.in.VerifySIGZeros(nil) // There is nothing to compute, only the cause to learn.
	}
	return p.verify(r, func() error { return r.in.VerifySIGZeros(keys) })
}

// verify does public-key work on the pool, and settles up for what it has shown.
func (p *Proxy) verify(r *request, work func() error) (err error) {
	p.pool.Do(r.urgent(), func() { err = work() })
	switch r.in.Class() {
	case auth.Verified:
		p.chargeForSigning(r)
	case auth.Failed:
		p.fineForForgery(r)
	}
	return err
}
