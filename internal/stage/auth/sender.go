package auth

import (
	"crypto/sha256"
	"encoding/hex"
	"slices"

	"github.com/sig0proxy/sig0proxy/internal/format/wire"
	"github.com/sig0proxy/sig0proxy/internal/trust/fingerprint"
	"github.com/sig0proxy/sig0proxy/internal/trust/policy"
	"github.com/sig0proxy/sig0proxy/sigzero"
)

// An Origin is where a sender's key came from.
type Origin uint8

// The origins.
const (
	// Configured keys are in TRUSTED_KEYS or TSIG_KEYS.
	Configured Origin = iota
	// LookedUp keys are KEY records from the DNS.
	LookedUp
	// Enrolled keys are those of a register or claim rule: from the request itself, or from the
	// name that it is about. Nobody vouches for them.
	Enrolled
	// Token keys come in the request, with a token that gives the sender its name.
	Token
)

// A Sender is a signer of a request. Until the request is verified, it is only a candidate.
type Sender struct {
	// Name is set once it is verified.
	Name wire.Name
	// Key is nil for TSIG.
	Key    *sigzero.PublicKey
	Origin Origin
}

// Fingerprint identifies the sender's public key, whatever its name and flags. TSIG keys have none.
func (s Sender) Fingerprint() string {
	if s.Key == nil {
		return ""
	}
	return fingerprint.Of(s.Key).String()
}

// LedgerID is what the ledger knows a holder's key by, in every release. It equals the fingerprint, except
// for an RSA key that is not RSASHA256 in its shortest form.
func LedgerID(key *sigzero.PublicKey) string {
	const flagsAndProtocol = 3
	sum := sha256.Sum256(key.Data()[flagsAndProtocol:])
	return hex.EncodeToString(sum[:12])
}

// Senders returns the request's signers, or nil unless it is verified.
func (r *Request) Senders() []Sender {
	switch {
	case r.class != Verified:
		return nil
	case r.message.Scheme == wire.TSIG:
		return []Sender{{Name: r.session.Key().Name()}}
	case r.HasToken():
		return []Sender{{Name: r.Identity().Name, Key: r.proofs[0].Key, Origin: Token}}
	}
	senders := make([]Sender, len(r.proofs))
	for i, proof := range r.proofs {
		senders[i] = r.candidates[slices.IndexFunc(r.candidates, func(s Sender) bool { return s.Key == proof.Key })]
		senders[i].Name = wire.MustName(proof.Key.Name())
	}
	return senders
}

// Signers returns the senders in the policy's form. If a KEY was looked up in a domain that strangers
// can write to, it matches only the grants that name it exactly. The key of a token is its client's own
// choice, so the policy does not see it.
func (r *Request) Signers(rules *policy.Policy) (signers []policy.Signer) {
	if id := r.Identity(); id != nil {
		return []policy.Signer{{Name: id.Name, Domain: id.Domain}}
	}
	for _, s := range r.Senders() {
		signers = append(signers, policy.Signer{Name: s.Name, Key: s.Key, Exact: s.Origin == LookedUp && rules.InEnrolmentDomain(s.Name)})
	}
	return signers
}

func keysOf(senders []Sender) []*sigzero.PublicKey {
	keys := make([]*sigzero.PublicKey, len(senders))
	for i, s := range senders {
		keys[i] = s.Key
	}
	return keys
}
