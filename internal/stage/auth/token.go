package auth

import (
	"context"
	"errors"
	"time"

	"github.com/sig0proxy/sig0proxy/internal/format/bearer"
	"github.com/sig0proxy/sig0proxy/internal/format/wire"
	"github.com/sig0proxy/sig0proxy/internal/stage/refusal"
	"github.com/sig0proxy/sig0proxy/internal/trust/token"
	"github.com/sig0proxy/sig0proxy/sigzero"
)

// presented is a token that has been taken out of its request.
type presented struct {
	// request is as it was signed. key and token point into it.
	request, key, token []byte
	// identity is set once the token is verified, which may be before the request is.
	identity *token.Identity
}

var errTokenAlone = errors.New("a token needs its key, and exactly one SIG Zero")

// TakeToken takes a token out of the message, so that no later stage can pass it on. It refuses
// one that has come in the clear.
func (r *Request) TakeToken(encrypted bool, v *sigzero.Verifier) (err error) {
	m := &r.message
	value, found := m.Option(bearer.Option)
	if !found {
		return nil
	}
	key, text, ok := bearer.Split(value)
	switch {
	case !encrypted:
		return refusal.TokenInClear
	case !ok || len(r.SIGZeros()) != 1:
		return refusal.Malformed.Because(errTokenAlone)
	}
	r.presented = &presented{request: m.Bytes, key: key, token: text}
	without := m.WithoutOption(nil, bearer.Option)
	for signature := range m.SignatureRecords() {
		without, err = m.AppendRecord(without, signature)
		wire.AddCount(without, wire.Additional, 1)
	}
	var rest wire.Message
	if err != nil || rest.ScanLoosely(without, v.Type) != nil {
		return refusal.Malformed
	}
	r.message = rest
	return nil
}

// HasToken reports whether the request came with a token, verified or not.
func (r *Request) HasToken() bool { return r.presented != nil }

// Signed returns the request as its client has signed it, for a reply's signature to cover. It may hold a token.
func (r *Request) Signed() []byte {
	if r.HasToken() {
		return r.presented.request
	}
	return r.message.Bytes
}

// Identity returns what a verified request's token says, or nil.
func (r *Request) Identity() *token.Identity {
	if !r.HasToken() || r.class != Verified {
		return nil
	}
	return r.presented.identity
}

// VerifyToken returns the key that came with the token, if the token is good. It may wait for the
// issuer's keys.
func (r *Request) VerifyToken(ctx context.Context, issuers *token.Issuers, work token.Work) ([]Sender, error) {
	p := r.presented
	var err error
	if p.identity, err = issuers.Identify(ctx, p.token, work); err != nil {
		switch why := tokenRefusal(err); why {
		case refusal.None:
			return nil, err
		case refusal.IssuerAway:
			return nil, why.Because(err)
		default:
			return nil, r.fail(why, err)
		}
	}
	key, err := ParseKey(r.SIGZeros()[0].Signer, string(p.key))
	if err != nil {
		return nil, r.fail(refusal.TokenMalformed, errTokenAlone)
	}
	return []Sender{{Key: key, Origin: Token}}, nil
}

// RecheckToken refuses a verified request whose token has ended since.
func (r *Request) RecheckToken() error {
	if id := r.Identity(); id != nil {
		if err := id.Check(time.Now()); err != nil {
			return tokenRefusal(err).Because(err)
		}
	}
	return nil
}

// RefuseKeysIn refuses a request without a token that is signed as a name in an issuer's domain.
func (r *Request) RefuseKeysIn(issuers *token.Issuers) error {
	for _, s := range r.SIGZeros() {
		if issuers != nil && issuers.Own(wire.MustName(s.Signer)) {
			return r.fail(refusal.TokenRequired, nil)
		}
	}
	return nil
}

func (r *Request) fail(why refusal.Reason, doubt error) error {
	r.class, r.doubt = Failed, doubt
	return why
}

var tokenRefusals = map[error]refusal.Reason{
	token.ErrTooLarge: refusal.TokenTooLarge, token.ErrMalformed: refusal.TokenMalformed, token.ErrAlgorithm: refusal.TokenAlgorithm,
	token.ErrIssuer: refusal.TokenIssuer, token.ErrUnknownKey: refusal.TokenUnknownKey, token.ErrIssuerAway: refusal.IssuerAway,
	token.ErrSignature: refusal.TokenForged, token.ErrAudience: refusal.TokenAudience, token.ErrExpired: refusal.TokenExpired,
	token.ErrTooOld: refusal.TokenTooOld, token.ErrEarly: refusal.TokenEarly, token.ErrClaim: refusal.TokenClaim,
}

func tokenRefusal(err error) refusal.Reason {
	for kind, why := range tokenRefusals {
		if errors.Is(err, kind) {
			return why
		}
	}
	return refusal.None
}
