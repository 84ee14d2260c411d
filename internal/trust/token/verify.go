package token

import (
	"cmp"
	"context"
	"crypto/sha256"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/go-jose/go-jose/v4"

	"github.com/sig0proxy/sig0proxy/internal/format/wire"
)

const (
	// MaxSize is that of the longest token, in bytes.
	MaxSize = 8 << 10
	// maxTries is the most keys that are tried for one token.
	maxTries = 8
	// maxRememberedSubject bounds the memory of the remembered tokens. OpenID Connect Core 1.0, 2 allows a sub
	// of 255 bytes, and that of a Kubernetes service account can have 339.
	maxRememberedSubject = 512
	// keyWait is the longest that a token waits for its issuer's keys.
	keyWait = 5 * time.Second
)

// Each error about a token wraps one of these.
var (
	ErrTooLarge   = errors.New("the token is too large")
	ErrMalformed  = errors.New("the token is not a signed JWT")
	ErrAlgorithm  = errors.New("the token is unsigned, or its algorithm is not accepted")
	ErrIssuer     = errors.New("the token's issuer is not trusted")
	ErrUnknownKey = errors.New("the token's key is not one of its issuer's")
	ErrIssuerAway = errors.New("the issuer's keys could not be fetched")
	ErrSignature  = errors.New("the token's signature is wrong")
	ErrAudience   = errors.New("the token is for another audience")
	ErrExpired    = errors.New("the token has expired")
	ErrTooOld     = errors.New("the token is older than MAX_AGE")
	ErrEarly      = errors.New("the token is not valid yet")
	ErrClaim      = errors.New("a claim is missing or wrong")
)

// An Identity is what a verified token says of its bearer. It is immutable.
type Identity struct {
	// Name is what the policy sees. It lies in Domain.
	Name, Domain    wire.Name
	Issuer, Subject string

	issued, expires time.Time
	issuer          *issuer
	key             *Key
}

// Check returns an error once the token has ended, or its issuer has withdrawn the key.
func (id *Identity) Check(now time.Time) error {
	switch age := now.Sub(id.issued); {
	case !now.Before(id.expires):
		return fmt.Errorf("%w: that of %s ended %s ago", ErrExpired, id.Name, now.Sub(id.expires).Round(time.Second))
	case age > id.issuer.MaxAge:
		return fmt.Errorf("%w: that of %s was issued %s ago", ErrTooOld, id.Name, age.Round(time.Second))
	case !id.issuer.has(id.key):
		return fmt.Errorf("%w: it has been withdrawn", ErrUnknownKey)
	}
	return nil
}

// Work lets the caller of [Issuers.Identify] limit what a token costs. An error of its own ends the call.
type Work interface {
	// Compute runs work that costs this many Ed25519 verifications.
	Compute(cost int, work func()) error
	// Wait runs a wait for an issuer's keys.
	Wait(wait func()) error
}

// Identify verifies a token, unless it has done so before. It waits if the token names an unknown key.
func (s *Issuers) Identify(ctx context.Context, token []byte, work Work) (*Identity, error) {
	if len(token) > MaxSize {
		return nil, fmt.Errorf("%w: it has %d bytes, and the limit is %d", ErrTooLarge, len(token), MaxSize)
	}
	hash := sha256.Sum256(token)
	if id, ok := s.seen.Get(hash); ok && id.Check(time.Now()) == nil {
		return id, nil
	}
	var (
		t   *unverified
		id  *Identity
		err error
	)
	overBudget := work.Compute(1+len(token)>>10, func() { t, err = parse(token) })
	if err = cmp.Or(overBudget, err); err != nil {
		return nil, err
	}
	candidates, err := s.findKeys(ctx, t, work)
	if err != nil {
		return nil, err
	}
	cost := 0
	for _, c := range candidates {
		cost += c.key.cost
	}
	overBudget = work.Compute(cost, func() { id, err = s.verify(t, candidates) })
	if err = cmp.Or(overBudget, err); err != nil {
		return nil, err
	}
	id.issuer.accepted.Add(1)
	if len(id.Subject) <= maxRememberedSubject {
		s.seen.Add(hash, id)
	}
	return id, nil
}

// An unverified token has been parsed.
type unverified struct {
	signed *jose.JSONWebSignature
	claims claims
}

// parse drops the library's errors, which may quote the token.
func parse(token []byte) (*unverified, error) {
	signed, err := jose.ParseSignedCompact(string(token), algorithms)
	if wrong, ok := errors.AsType[*jose.ErrUnexpectedSignatureAlgorithm](err); ok {
		return nil, fmt.Errorf("%w: %.16q", ErrAlgorithm, wrong.Got)
	} else if err != nil {
		return nil, ErrMalformed
	}
	// RFC 7515, 4.1.11. go-jose would refuse it only in Verify, where it would count as a forgery.
	if _, has := signed.Signatures[0].Header.ExtraHeaders["crit"]; has {
		return nil, fmt.Errorf("%w: its header has crit, and no extension is supported", ErrMalformed)
	}
	t := &unverified{signed: signed}
	return t, t.claims.read(signed.UnsafePayloadWithoutVerification())
}

// A candidate is a key that may have signed a token, and an issuer that has it.
type candidate struct {
	issuer *issuer
	key    *Key
}

// candidates also returns the issuers that the token may be from. Clusters often share one iss.
func (s *Issuers) candidates(t *unverified) (found []candidate, issuers []*issuer) {
	sets := map[*source]*keySet{} // Issuers that share a source must see it at the same moment.
	for _, i := range s.all {
		sets[i.source] = i.set.Load()
	}
	for _, i := range s.all {
		set := sets[i.source]
		if set == nil && (i.URL == t.claims.Issuer || i.files.Load().Cluster != nil) {
			issuers = append(issuers, i)
		}
		if set == nil || set.iss != t.claims.Issuer {
			continue
		}
		issuers = append(issuers, i)
		tries := 0
		for _, key := range set.keys {
			if tries < maxTries && key.mayHaveSigned(&t.signed.Signatures[0].Header) {
				found, tries = append(found, candidate{i, key}), tries+1
			}
		}
	}
	return found, issuers
}

func (s *Issuers) findKeys(ctx context.Context, t *unverified, work Work) ([]candidate, error) {
	found, issuers := s.candidates(t)
	discovering := slices.DeleteFunc(slices.Clone(issuers), func(i *issuer) bool { return !i.Discovers })
	var away error
	if len(found) == 0 && len(discovering) > 0 {
		ctx, cancel := context.WithTimeout(ctx, keyWait)
		defer cancel()
		isFound := func() bool {
			found, issuers = s.candidates(t)
			return len(found) > 0
		}
		if err := work.Wait(func() { away = s.awaitKeys(ctx, discovering, isFound) }); err != nil {
			return nil, err
		}
	}
	switch {
	case len(found) > 0:
		return found, nil
	case len(issuers) == 0:
		return nil, fmt.Errorf("%w: %.100q", ErrIssuer, t.claims.Issuer)
	case away != nil:
		return nil, fmt.Errorf("%w: %w", ErrIssuerAway, away)
	}
	return nil, fmt.Errorf("%w: its ID is %.64q", ErrUnknownKey, t.signed.Signatures[0].Header.KeyID)
}

// verify returns the identity from the first issuer whose key has signed the token, and whose
// audience and requirements it meets. If that one refuses it, no other may give it a name.
func (s *Issuers) verify(t *unverified, candidates []candidate) (*Identity, error) {
	var refused error
	signedBy := map[string]bool{}
	for _, c := range candidates {
		signed, tried := signedBy[c.key.thumbprint]
		if !tried {
			_, err := t.signed.Verify(c.key.jwk.Key)
			signed, signedBy[c.key.thumbprint] = err == nil, err == nil
		}
		if !signed {
			c.issuer.askForKeys() // Its new key may have the same ID, or none.
			continue
		}
		err := t.claims.belongTo(c.issuer)
		if err == nil {
			return t.claims.identity(c, time.Now(), s.skew)
		}
		if refused == nil || errors.Is(refused, ErrAudience) { // An issuer with its audience has the truer reason.
			refused = err
		}
	}
	return nil, cmp.Or(refused, ErrSignature)
}
