package proxy

import (
	"github.com/sig0proxy/sig0proxy/internal/budget"
	"github.com/sig0proxy/sig0proxy/internal/wire"
	"github.com/sig0proxy/sig0proxy/sigzero"
)

// Public-key work is budgeted in units of about one Ed25519 verification.
const (
	// bytesPerUnit is how much hashing costs a unit.
	bytesPerUnit = 32 << 10
	// forgeryFine is how many times its cost a wrong signature is counted against its
	// source, so that a budget which is ample for a signer is small for a forger.
	forgeryFine = 20
	// sharedFine is the part of that which all of UDP pays too. No one source is to blame
	// for a flood from forged addresses, and reading it needs the processor.
	sharedFine = 4
)

func (s Source) payer() budget.Source { return budget.Source{Addr: s.Addr.Addr(), Proven: s.Proven} }

// afford takes from the budgets what the request's signatures will cost to check
// or, if it has none, what the reply will cost to sign.
func (r *request) afford() bool {
	var cost int
	switch {
	case r.signed != nil:
		cost = r.verifyCost()
	case r.class == unsigned && r.p.options.SignUnsigned.PublicKey():
		cost = r.signCost()
	default:
		return true
	}
	return (r.source.Proven || !r.p.pool.Crowded()) && r.p.crypto.Take(r.source.payer(), cost)
}

// dropsUnanswered reports whether a request is to get nothing, not even TC. That is for
// a SIG Zero over budget on a swamped socket: an answer costs several times what reading
// does, and the kernel would then drop everyone's datagrams alike.
func (p *Proxy) dropsUnanswered(from Source, msg []byte) bool {
	if !from.Swamped || !p.crypto.Spent(from.payer()) {
		return false
	}
	var m wire.Message
	if m.Scan(msg, p.options.Verifier.Type) != nil || !m.Scheme.PublicKey() {
		return false
	}
	p.counters.requests[unchecked][m.Scheme][shed].Add(1)
	p.counters.reasons[overBudget].Add(1)
	return true
}

// chargeForSigning is for a verified request. It cannot be refused any more, but
// its replays will be.
func (r *request) chargeForSigning() {
	for _, scheme := range [...]wire.Scheme{r.hop.route.Sign, r.replyScheme()} {
		if scheme.PublicKey() {
			r.p.crypto.Charge(r.source.payer(), r.signCost())
		}
	}
}

func (r *request) fineForForgery() {
	from, cost, shared := r.source.payer(), r.verifyCost(), 0
	if !from.Proven {
		shared = sharedFine
	}
	r.p.crypto.Charge(from, shared*cost)
	r.p.crypto.Fine(from, (forgeryFine-shared)*cost)
}

func (r *request) verifyCost() (cost int) {
	for _, s := range r.signed.Signatures {
		cost += len(r.msg.Bytes) / bytesPerUnit
		switch s.Algorithm {
		case sigzero.ED25519, sigzero.ECDSAP256SHA256:
			cost++
		case sigzero.ED448, sigzero.ECDSAP384SHA384:
			cost += 6
		default: // RSA, whose signatures are as long as its keys.
			cost += 1 + min(len(s.Value), 512)/128
		}
	}
	return cost
}

func (r *request) signCost() int {
	switch r.rules.HostKey.Public().Algorithm() {
	case sigzero.ED25519, sigzero.ECDSAP256SHA256:
		return 1
	case sigzero.ED448, sigzero.ECDSAP384SHA384:
		return 2
	}
	// RSA signing grows with the cube of the key: 16 units for 2048 bits.
	kilobits := max(1, r.p.signer(r.rules, r.msg.Scheme).Overhead()/128)
	return 2 * kilobits * kilobits * kilobits
}
