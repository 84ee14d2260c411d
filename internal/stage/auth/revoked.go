package auth

import (
	"fmt"
	"slices"

	"github.com/sig0proxy/sig0proxy/internal/stage/refusal"
	"github.com/sig0proxy/sig0proxy/internal/state/keylist"
	"github.com/sig0proxy/sig0proxy/internal/trust/fingerprint"
)

// RefuseRevoked fails a request with a SIG Zero that only a revoked key can have made, so that no rule
// passes it on. A key that is not revoked gets its chance, even if it has the same name and tag.
func (r *Request) RefuseRevoked(candidates []Sender, revoked *keylist.Revoked) error {
	if revoked.Len() == 0 {
		return nil
	}
	for i := range r.SIGZeros() {
		s := &r.signed.Signatures[i]
		// An enrolment has one signature, which may lack a tag.
		fits := func(c Sender) bool { return c.Origin == Enrolled || s.Matches(c.Key) }
		if slices.ContainsFunc(candidates, func(c Sender) bool { return fits(c) && !revoked.Has(c.Key) }) {
			continue
		}
		key, found := revoked.Signer(s)
		if at := slices.IndexFunc(candidates, fits); at >= 0 {
			key, found = fingerprint.Of(candidates[at].Key), true
		}
		if found {
			r.class, r.doubt = Failed, revokedError(key)
			return refusal.RevokedKey
		}
	}
	return nil
}

// Recheck refuses a verified request if one of its keys has been revoked since, or its token has ended.
func (r *Request) Recheck(revoked *keylist.Revoked) error {
	for _, proof := range r.proofs {
		if revoked.Has(proof.Key) {
			return refusal.RevokedKey.Because(revokedError(fingerprint.Of(proof.Key)))
		}
	}
	return r.RecheckToken()
}

type revokedError fingerprint.Fingerprint

func (e revokedError) Error() string {
	return fmt.Sprintf("the key %s is revoked", fingerprint.Fingerprint(e))
}
