package proxy

import (
	"errors"
	"slices"

	"github.com/sig0proxy/sig0proxy/internal/policy"
	"github.com/sig0proxy/sig0proxy/internal/tsig"
	"github.com/sig0proxy/sig0proxy/internal/wire"
	"github.com/sig0proxy/sig0proxy/keycache"
	"github.com/sig0proxy/sig0proxy/sigzero"
)

// parse checks the request's shape and reads its signature records.
func (r *request) parse() error {
	err := r.msg.Scan(r.msg.Bytes, r.p.options.Verifier.Type)
	if err == nil {
		err = r.msg.CheckData()
	}
	switch {
	case err != nil:
	case r.msg.Scheme == wire.Unsigned:
		r.class = unsigned
	case r.msg.Scheme == wire.TSIG:
		r.tsigRecord, err = tsig.Parse(&r.msg)
		r.ids.Original = r.tsigRecord.OriginalID
	default:
		r.signed, err = r.p.options.Verifier.ParseRequest(r.msg.Bytes)
		r.ids.Original = r.msg.OriginalID()
	}
	return err
}

// checkTimes refuses a SIG Zero that is out of its window, whoever made it. For
// TSIG the order is the other way round (RFC 8945, 5.2).
func (r *request) checkTimes() error {
	if r.signed == nil {
		return nil
	}
	for i := range r.signed.Signatures {
		if err := r.signed.Screen(&r.signed.Signatures[i]); errors.Is(err, sigzero.ErrBadTime) {
			return err
		}
	}
	return nil
}

// authenticate sets the class of a signed request.
func (r *request) authenticate() reason {
	switch r.msg.Scheme {
	case wire.Unsigned:
		return none
	case wire.TSIG:
		return r.authenticateTSIG()
	}
	return r.authenticateSIGZero()
}

func (r *request) authenticateTSIG() reason {
	key := r.rules.TSIGKeys.Find(&r.tsigRecord)
	if key == nil {
		r.class = unverifiable
		return none
	}
	r.session = tsig.NewSession(key, r.ids.Original)
	if r.cause = r.session.Verify(&r.tsigRecord, r.arrived); r.cause == nil {
		r.class = verified
		return none
	}
	switch r.class = failed; {
	case errors.Is(r.cause, tsig.ErrFormat):
		return malformed
	case errors.Is(r.cause, tsig.ErrBadTime):
		return badTime
	case errors.Is(r.cause, tsig.ErrTruncated):
		return badTruncation
	}
	return badSignature
}

func (r *request) authenticateSIGZero() reason {
	admit := func() bool { return r.p.lookups.Take(r.source.payer(), 1) }
	keys, err := r.p.keysFor(r.rules, r.signed, func(string) bool { return true }, admit)
	switch {
	case errors.Is(err, keycache.ErrThrottled):
		return r.because(lookupThrottled, err)
	case err != nil:
		return r.because(lookupFailed, err)
	}

	verify := func() { r.proofs, err = r.signed.Verify(keys...) }
	if len(keys) == 0 {
		verify() // There is nothing to compute, only the cause to learn.
	} else {
		r.p.pool.Do(r.urgent(), verify)
	}
	switch {
	case err == nil:
		r.class = verified
		r.chargeForSigning()
		return none
	case errors.Is(err, sigzero.ErrNoKey):
		r.class, r.cause = unverifiable, err
		return none
	}
	r.class = failed
	r.fineForForgery()
	return r.because(badSignature, err)
}

// keysFor returns the trusted keys that could have made those of m's signatures
// whose signer is wanted.
func (p *Proxy) keysFor(rules *Rules, m *sigzero.Message, wanted func(string) bool, admit func() bool) ([]*sigzero.PublicKey, error) {
	var keys []*sigzero.PublicKey
	for i := range m.Signatures {
		s := &m.Signatures[i]
		if !wanted(s.Signer) || m.Screen(s) != nil {
			continue
		}
		found, err := rules.Keys.Keys(p.ctx, keycache.Request{Name: s.Signer, Want: s.Matches, Admit: admit})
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

// signers returns who has been shown to have signed the request.
func (r *request) signers() []policy.Signer {
	if r.class != verified {
		return nil
	}
	if r.msg.Scheme == wire.TSIG {
		return []policy.Signer{{Name: r.session.Key().Name()}}
	}
	signers := make([]policy.Signer, len(r.proofs))
	for i, proof := range r.proofs {
		signers[i] = policy.Signer{Name: wire.MustName(proof.Key.Name()), Key: proof.Key}
	}
	return signers
}
