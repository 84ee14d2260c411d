package auth

import (
	"context"
	"errors"
	"slices"

	"github.com/miekg/dns"

	"github.com/sig0proxy/sig0proxy/internal/format/tsig"
	"github.com/sig0proxy/sig0proxy/internal/format/wire"
	"github.com/sig0proxy/sig0proxy/internal/stage/refusal"
	"github.com/sig0proxy/sig0proxy/internal/trust/policy"
	"github.com/sig0proxy/sig0proxy/keycache"
	"github.com/sig0proxy/sig0proxy/sigzero"
)

// CheckTimes refuses a SIG Zero that is outside its time window, before its key is known. For TSIG,
// the MAC is checked first (RFC 8945, 5.2).
func (r *Request) CheckTimes() error {
	for i := range r.SIGZeros() {
		if err := r.signed.Screen(&r.signed.Signatures[i]); errors.Is(err, sigzero.ErrBadTime) {
			r.class, r.doubt = Failed, err
			return refusal.BadTime
		}
	}
	return nil
}

// VerifyTSIG sets the class of a request that has a TSIG. It does not block.
func (r *Request) VerifyTSIG(keys tsig.Keyring) error {
	key := keys.Find(&r.record)
	if key == nil {
		r.class = Unverifiable
		return nil
	}
	r.session = tsig.NewSession(key, r.ids.Original)
	if r.doubt = r.session.Verify(&r.record, r.arrived); r.doubt == nil {
		r.class = Verified
		return nil
	}
	r.class = Failed
	switch {
	case errors.Is(r.doubt, tsig.ErrFormat):
		return refusal.Malformed
	case errors.Is(r.doubt, tsig.ErrBadTime):
		return refusal.BadTime
	case errors.Is(r.doubt, tsig.ErrTruncated):
		return refusal.BadTruncation
	}
	return refusal.BadSignature
}

// FindKeys returns the pinned or looked-up keys that could have made the request's SIG Zeros. It may
// wait for a lookup, if admit allows one. In a domain that strangers can write to, it looks a KEY up
// only if a grant names that signer.
func (r *Request) FindKeys(ctx context.Context, ring *keycache.Ring, rules *policy.Policy, admit func() bool) ([]Sender, error) {
	wanted := func(signer string) bool {
		return !rules.KeepsState() || len(ring.Pinned(signer)) > 0 || !rules.InEnrolmentDomain(wire.MustName(signer)) || rules.Names(wire.MustName(signer))
	}
	keys, err := KeysFor(ctx, ring, r.signed, wanted, admit)
	switch {
	case errors.Is(err, keycache.ErrThrottled):
		return nil, refusal.LookupThrottled.Because(err)
	case err != nil:
		return nil, refusal.LookupFailed.Because(err)
	}
	candidates := make([]Sender, len(keys))
	for i, key := range keys {
		candidates[i] = Sender{Key: key, Origin: LookedUp}
		if len(ring.Pinned(key.Name())) > 0 {
			candidates[i].Origin = Configured
		}
	}
	return candidates, nil
}

// Verify sets the class of a request that has SIG Zeros. It does public-key work if there are
// candidates. e is set if they come from an enrolment; the request is then refused unless it verifies.
func (r *Request) Verify(candidates []Sender, e *policy.Enrolment) error {
	r.candidates = candidates
	if e != nil && e.Registration != nil {
		return r.verifyRegistration()
	}
	r.proofs, r.doubt = r.signed.Verify(keysOf(candidates)...)
	switch {
	case r.doubt == nil:
		r.class = Verified
	case !errors.Is(r.doubt, sigzero.ErrNoKey):
		r.class = Failed
		return refusal.BadSignature
	default:
		r.class = Unverifiable
		if e != nil || r.HasToken() {
			return refusal.UntrustedKey
		}
	}
	return nil
}

// KeysFor returns the ring's keys that could have made those of m's signatures
// whose signer is wanted.
func KeysFor(ctx context.Context, ring *keycache.Ring, m *sigzero.Message, wanted func(string) bool, admit func() bool) ([]*sigzero.PublicKey, error) {
	var keys []*sigzero.PublicKey
	for i := range m.Signatures {
		s := &m.Signatures[i]
		if !wanted(s.Signer) || m.Screen(s) != nil {
			continue
		}
		found, err := ring.Keys(ctx, keycache.Request{Name: s.Signer, Want: s.Matches, Admit: admit})
		if err != nil {
			return nil, err
		}
		for _, key := range found {
			if s.Matches(key) && !slices.Contains(keys, key) {
				keys = append(keys, key)
			}
		}
	}
	return keys, nil
}

// Explain adds to a refusal the record that says what was wrong with the request's
// signature. It is signed only for a TSIG whose MAC was right (RFC 8945, 5.3.2).
func (r *Request) Explain(reply []byte, code uint16) []byte {
	switch {
	case r.signed != nil:
		return r.signed.Reject(reply, code)
	case code == dns.RcodeBadSig || code == dns.RcodeBadKey:
		return r.record.Reject(reply, code, r.arrived)
	}
	signed, err := r.session.SignError(reply, &r.record, code, r.arrived)
	if err != nil {
		return reply
	}
	return signed
}
