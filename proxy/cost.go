package proxy

import (
	"github.com/miekg/dns"

	"github.com/sig0proxy/sig0proxy/internal/base/budget"
	"github.com/sig0proxy/sig0proxy/internal/format/rsakey"
	"github.com/sig0proxy/sig0proxy/internal/format/wire"
	"github.com/sig0proxy/sig0proxy/internal/stage/answer"
	"github.com/sig0proxy/sig0proxy/internal/stage/auth"
	"github.com/sig0proxy/sig0proxy/sigzero"
)

// Public-key work is budgeted in units of about one Ed25519 verification.
const (
	// bytesPerUnit is how much hashing costs a unit.
	bytesPerUnit = 32 << 10
	// shakeBytesPerUnit is the same for SHAKE256, which ML-DSA hashes with.
	shakeBytesPerUnit = 16 << 10
	// forgeryFine is how many times its cost a wrong signature is counted against its
	// source, so that a budget which is ample for a signer is small for a forger.
	forgeryFine = 20
	// sharedFine is the part of the fine that also counts against the budget of all UDP. A flood
	// from forged addresses has no single source to fine, and reading it still takes CPU.
	sharedFine = 4
)

func (s Source) payer() budget.Source { return budget.Source{Addr: s.Addr.Addr(), Proven: s.Proven} }

func (s Source) recentSigner() budget.Source {
	return budget.Source{Addr: s.Addr.Addr(), Reserved: true}
}

func (r *request) payer() budget.Source {
	if r.reserved {
		return r.source.recentSigner()
	}
	return r.source.payer()
}

// afford takes from the budgets what the request's signatures will cost to check
// or, if it has none, what the reply will cost to sign.
func (p *Proxy) afford(r *request) bool {
	var cost int
	switch scheme := r.in.Message().Scheme; {
	case scheme.PublicKey():
		cost = verifyCost(&r.in)
	case scheme == wire.Unsigned && p.options.SignUnsigned.PublicKey():
		cost = signCost(p.host(r))
	default:
		return true
	}
	if (r.source.Proven || !p.pool.Crowded()) && p.crypto.Take(r.payer(), cost) {
		return true
	}
	m := r.in.Message()
	r.reserved = m.Scheme.PublicKey() && p.mayUseReserve(r.source, m.Bytes) && p.recentSigners.TakeTicket(r.source.Addr.Addr())
	if r.reserved {
		p.crypto.Charge(r.payer(), cost)
	}
	return r.reserved
}

// mayUseReserve reports whether a request is a UDP update from a recent signer's address, and
// the reserve is not spent. Queries get no reserve: they can retry over TCP, and some updaters cannot.
func (p *Proxy) mayUseReserve(from Source, msg []byte) bool {
	return !from.Proven && wire.Opcode(msg) == dns.OpcodeUpdate && p.recentSigners.HasTicket(from.Addr.Addr()) && !p.crypto.Spent(from.recentSigner())
}

// rewardSigner lets a source use the reserve once the server has answered its update. A valid
// signature is not enough, because a replayed request has one too.
func (p *Proxy) rewardSigner(r *request, reply answer.Draft) {
	if r.in.Message().Scheme.PublicKey() && r.firstOutcome(reply) {
		p.recentSigners.Reward(r.source.Addr.Addr())
	}
}

// chargeForSigning charges a verified request for our own signatures. If that overdraws the
// budget, this request goes on and later ones are refused.
func (p *Proxy) chargeForSigning(r *request) {
	for _, scheme := range [...]wire.Scheme{r.route.Sign, r.out.Scheme()} {
		if scheme.PublicKey() {
			p.crypto.Charge(r.payer(), signCost(p.host(r)))
		}
	}
}

func (p *Proxy) fineForForgery(r *request, cost int) {
	from, shared := r.payer(), 0
	if !from.Proven {
		shared = sharedFine
	}
	p.crypto.Charge(from, shared*cost)
	p.crypto.Fine(from, (forgeryFine-shared)*cost)
	if r.reserved {
		p.recentSigners.Forfeit(from.Addr)
	}
}

// verifyCost is the price of a request's SIG Zeros while their keys are not known.
func verifyCost(r *auth.Request) (cost int) {
	for _, s := range r.SIGZeros() {
		cost += signatureCost(s, len(r.Message().Bytes))
	}
	return cost
}

// extraCost is what the keys add to verifyCost. An RSA key may have a long exponent, and
// each key with the signature's tag is tried.
func extraCost(r *auth.Request, candidates []auth.Sender) (extra int) {
	for _, s := range r.SIGZeros() {
		paid, cost := signatureCost(s, len(r.Message().Bytes)), 0
		for _, c := range candidates {
			// A registration may leave the tag out.
			if c.Key.Name() == s.Signer && c.Key.Algorithm() == s.Algorithm && (c.Key.Tag() == s.KeyTag || s.KeyTag == 0) {
				cost += max(paid, rsakey.CostOf(c.Key.Key()))
			}
		}
		extra += max(0, cost-paid)
	}
	return extra
}

// signatureCost is for one try of one signature, on a message of the given size.
func signatureCost(s sigzero.Signature, size int) int {
	switch s.Algorithm {
	case sigzero.ED25519, sigzero.ECDSAP256SHA256:
		return 1 + size/bytesPerUnit
	case sigzero.ED448, sigzero.ECDSAP384SHA384:
		return 6 + size/bytesPerUnit
	case sigzero.MLDSA44: // Half of it is to expand the key.
		return 2 + size/shakeBytesPerUnit
	}
	return 1 + min(len(s.Value), 512)/128 + size/bytesPerUnit // RSA's signatures are as long as its keys.
}

func signCost(host auth.Host) int {
	if host.Key == nil { // A route with a token then has an Ed25519 key of its own.
		return 1
	}
	switch host.Key.Public().Algorithm() {
	case sigzero.ED25519, sigzero.ECDSAP256SHA256:
		return 1
	case sigzero.ED448, sigzero.ECDSAP384SHA384:
		return 2
	case sigzero.MLDSA44: // On average, since it tries until it has a signature that it may reveal.
		return 3
	}
	// RSA signing grows with the cube of the key: 16 units for 2048 bits.
	kilobits := max(1, host.Signer(wire.SIGZERO).Overhead()/128)
	return 2 * kilobits * kilobits * kilobits
}
