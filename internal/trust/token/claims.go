package token

import (
	"fmt"
	"strings"
	"time"

	"github.com/go-jose/go-jose/v4/json"
	"github.com/go-jose/go-jose/v4/jwt"
)

// claims are a token's payload. go-jose's JSON is case-sensitive, and refuses a name that comes twice.
type claims struct {
	jwt.Claims
	all map[string]json.RawMessage
}

func (c *claims) read(payload []byte) error {
	if json.Unmarshal(payload, &c.Claims) != nil || json.Unmarshal(payload, &c.all) != nil {
		return fmt.Errorf("%w: its claims cannot be read", ErrMalformed)
	}
	return nil
}

// text returns a top-level string claim, or a part of Kubernetes' sub. It is empty if there is none.
func (c *claims) text(name string) (value string) {
	if name != "namespace" && name != "serviceaccount" {
		_ = json.Unmarshal(c.all[name], &value)    // Any other type leaves it empty.
		if strings.ContainsRune(value, '\uFFFD') { // Different broken strings decode to this.
			return ""
		}
		return value
	}
	parts := strings.Split(c.text("sub"), ":")
	switch {
	case len(parts) != 4 || parts[0] != "system" || parts[1] != "serviceaccount":
		return ""
	case name == "namespace":
		return parts[2]
	}
	return parts[3]
}

func (c *claims) meets(r Requirement) bool {
	isBool := r.Value == "true" || r.Value == "false"
	return c.text(r.Claim) == r.Value || isBool && string(c.all[r.Claim]) == r.Value
}

// belongTo returns why a token is not for an issuer whose key has signed it, or nil.
func (c *claims) belongTo(i *issuer) error {
	if !c.Audience.Contains(i.Audience) {
		return fmt.Errorf("%w: %.100q, not %q", ErrAudience, strings.Join(c.Audience, " "), i.Audience)
	}
	for _, r := range i.Require {
		if !c.meets(r) {
			return fmt.Errorf("%w: %s is not %q in the token of %.200q", ErrClaim, r.Claim, r.Value, c.Subject)
		}
	}
	return nil
}

// identity returns what a token says to the issuer that it belongs to.
func (c *claims) identity(signer candidate, now time.Time, skew time.Duration) (*Identity, error) {
	i := signer.issuer
	if c.Expiry == nil || c.IssuedAt == nil {
		return nil, fmt.Errorf("%w: exp and iat are required", ErrClaim)
	}
	name, err := i.Identity.fill(c.text)
	if err != nil {
		return nil, err
	}
	// Numbers are compared, since a time this far off could overflow.
	if latest := jwt.NumericDate(now.Add(skew).Unix()); *c.IssuedAt > latest || c.NotBefore != nil && *c.NotBefore > latest {
		return nil, fmt.Errorf("%w: that of %s; check the clocks", ErrEarly, name)
	}
	id := &Identity{
		Name: name, Domain: i.Identity.domain, Issuer: c.Issuer, Subject: c.Subject,
		issued: c.IssuedAt.Time(), expires: c.Expiry.Time(), issuer: i, key: signer.key,
	}
	return id, id.Check(now)
}
