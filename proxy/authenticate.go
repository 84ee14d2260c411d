package proxy

import (
	"github.com/miekg/dns"

	"github.com/sig0proxy/sig0proxy/internal/format/wire"
	"github.com/sig0proxy/sig0proxy/internal/stage/auth"
	"github.com/sig0proxy/sig0proxy/internal/stage/refusal"
	"github.com/sig0proxy/sig0proxy/sigzero"
)

// authenticate puts the request in its class, and says whether one of that class may be
// served at all. It blocks only for a SIG Zero.
func (p *Proxy) authenticate(r *request) error {
	switch scheme := r.in.Message().Scheme; {
	case scheme == wire.TSIG:
		return p.screenClass(r, r.in.VerifyTSIG(r.rules.TSIGKeys))
	case !scheme.PublicKey():
		return p.screenClass(r, nil)
	}
	keys, err := p.signersKeys(r)
	if len(keys) > 0 {
		err = p.verify(r, func() error { return r.in.VerifySIGZeros(keys) })
	}
	return p.screenClass(r, err)
}

// screenClass takes what verifying has returned, and refuses a class that may not be served.
func (p *Proxy) screenClass(r *request, err error) error {
	switch m, class := r.in.Message(), r.in.Class(); {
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

// signersKeys returns the keys to verify a SIG Zero with. If there are none, the request has its class.
func (p *Proxy) signersKeys(r *request) ([]*sigzero.PublicKey, error) {
	keys, err := r.in.FindKeys(p.ctx, r.rules.Keys, r.rules.Policy, func() bool { return p.lookups.Take(r.source.payer(), 1) })
	if err == nil && len(keys) == 0 {
		err = r.in.VerifySIGZeros(nil) // There is nothing to compute, only the cause to learn.
	}
	return keys, err
}

// verify does public-key work on the pool, and waits for it.
func (p *Proxy) verify(r *request, work func() error) (err error) {
	p.pool.Do(r.urgent(), func() { err = work() })
	p.settleUp(r)
	return err
}

// settleUp charges for what verifying has shown.
func (p *Proxy) settleUp(r *request) {
	switch r.in.Class() {
	case auth.Verified:
		p.chargeForSigning(r)
	case auth.Failed:
		p.fineForForgery(r)
	}
}
