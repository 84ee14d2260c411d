package proxy

import (
	"slices"

	"github.com/miekg/dns"

	"github.com/sig0proxy/sig0proxy/internal/format/wire"
	"github.com/sig0proxy/sig0proxy/internal/stage/answer"
	"github.com/sig0proxy/sig0proxy/internal/stage/auth"
	"github.com/sig0proxy/sig0proxy/internal/stage/permit"
	"github.com/sig0proxy/sig0proxy/internal/stage/refusal"
)

// identify finds out who has sent the request, and says whether such a sender may be served at all.
// It blocks only for a SIG Zero.
func (p *Proxy) identify(r *request) error {
	candidates, err := p.findCandidates(r)
	if len(candidates) == 0 {
		return err
	}
	return p.verifyAndWait(r, candidates)
}

// verifyAndWait is a separate function because its closure puts its variables on the heap.
func (p *Proxy) verifyAndWait(r *request, candidates []auth.Sender) (err error) {
	p.pool.Do(r.urgent(), func() { err = p.verify(r, candidates) })
	return err
}

// findCandidates is the first half of identify. It returns the trusted keys that could have made
// the request's SIG Zeros. If there are none, there is no second half.
func (p *Proxy) findCandidates(r *request) ([]auth.Sender, error) {
	switch scheme := r.in.Message().Scheme; {
	case scheme == wire.TSIG:
		return nil, p.screenClass(r, r.in.VerifyTSIG(r.rules.TSIGKeys))
	case !scheme.PublicKey():
		return nil, p.screenClass(r, nil)
	}
	candidates, err := p.findKeys(r)
	if err != nil {
		return nil, err
	}
	if err := r.in.RefuseRevoked(candidates, p.revoked); err != nil {
		return nil, err
	}
	candidates = slices.DeleteFunc(candidates, func(s auth.Sender) bool { return !r.rules.Keys.Trusts(s.Key) })
	if len(candidates) == 0 {
		return nil, p.verify(r, nil) // There is nothing to compute, only the cause to learn.
	}
	return candidates, nil
}

// signersArePinned reports whether every SIG Zero names a signer whose keys are in the configuration.
func (r *request) signersArePinned() bool {
	for _, s := range r.in.SIGZeros() {
		if len(r.rules.Keys.Pinned(s.Signer)) == 0 {
			return false
		}
	}
	return !r.in.HasToken()
}

// findKeys has all the sources of public keys. An update that a register or claim rule is for is
// verified against a key that nobody vouches for, and its match then keeps it from every other rule.
func (p *Proxy) findKeys(r *request) ([]auth.Sender, error) {
	if r.in.HasToken() {
		return p.findTokensKey(r)
	}
	if err := r.in.RefuseKeysIn(p.issuers); err != nil {
		return nil, err
	}
	mayLookUp := func() bool { return p.lookups.Take(r.source.payer(), 1) }
	r.match = permit.MatchOf(&r.in, r.source.Addr.Addr(), r.rules.Policy)
	if e := r.match.Enrolment; e != nil && !slices.Contains(r.rules.Identities, e.Name) {
		if e.Registration != nil {
			r.out.Allow(answer.Signing{}) // Devices check no signature, and their links are slow.
		}
		candidates, err := p.registrar.Identify(p.ctx, &r.in, e, p.asker(p.targetFor(r, e.Domain())), mayLookUp)
		if len(candidates) > 0 || err != nil {
			return candidates, err
		}
	}
	r.match.Enrolment = nil
	return r.in.FindKeys(p.ctx, r.rules.Keys, r.rules.Policy, mayLookUp)
}

// verify is the second half of identify, and runs on the pool. It charges the source for its
// keys and for a good signature, and fines it for a wrong one.
func (p *Proxy) verify(r *request, candidates []auth.Sender) error {
	extra := extraCost(&r.in, candidates)
	if extra > 0 {
		p.crypto.Charge(r.payer(), extra)
	}
	err := r.in.Verify(candidates, r.match.Enrolment)
	switch r.in.Class() {
	case auth.Verified:
		p.chargeForSigning(r)
	case auth.Failed:
		if len(candidates) > 0 {
			p.fineForForgery(r, verifyCost(&r.in)+extra)
		}
	}
	return p.screenClass(r, err)
}

// screenClass returns err, or else refuses a request that may not be served.
func (p *Proxy) screenClass(r *request, err error) error {
	switch m, class := r.in.Message(), r.in.Class(); {
	case err != nil:
		return err
	case class == auth.Verified:
	case class != auth.Unsigned && !p.allows(r.source):
		return refusal.NotAllowed
	case p.options.RequireSigned && !asksForKeys(m) && r.rules.Policy.Pass(r.source.Addr.Addr(), m.QName()) == nil:
		return refusal.SignatureRequired
	case class != auth.Unsigned: // It goes on untouched, if at all.
		return nil
	}
	// BIND sends BADVERS before it looks at our signature, so we could not check that reply.
	if r.route.Sign != wire.Unsigned && r.in.Message().EDNSVersion() > 0 {
		return refusal.BadVersion
	}
	return nil
}

// asksForKeys reports whether m is a query that a peer needs in order to verify us.
func asksForKeys(m *wire.Message) bool {
	return (m.QType == dns.TypeKEY || m.QType == dns.TypeDNSKEY || m.QType == dns.TypeDS) && !m.IsPrivileged()
}
