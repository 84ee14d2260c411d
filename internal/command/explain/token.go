package explain

import (
	"github.com/sig0proxy/sig0proxy/internal/command/client"
	"github.com/sig0proxy/sig0proxy/internal/command/exit"
	"github.com/sig0proxy/sig0proxy/internal/format/wire"
	"github.com/sig0proxy/sig0proxy/internal/trust/policy"
)

func (e *explainer) issuerDomains() []wire.Name {
	if domain := e.identity.Domain(); domain != "" {
		return []wire.Name{domain}
	}
	return nil
}

func (e *explainer) inDomain(name wire.Name) bool {
	domain := e.identity.Domain()
	return domain != "" && name.Within(domain)
}

// namedSigner takes a name in the issuer's domain for a token's.
func (e *explainer) namedSigner(name wire.Name) (policy.Signer, error) {
	switch {
	case !e.inDomain(name):
		return policy.Signer{Name: name}, nil
	case !e.identity.Makes(name):
		return policy.Signer{}, exit.Usagef("--signer: nobody can sign as %s: it is in the domain of --identity, and no token gets that name", name)
	}
	return policy.Signer{Name: name, Domain: e.identity.Domain()}, nil
}

// signersOf returns a client's key pairs, or else the bearer of its token, which is assumed to be good.
func (e *explainer) signersOf(c *client.Client) (signers []policy.Signer, _ error) {
	if c.Token == nil {
		for _, key := range c.Keys {
			signers = append(signers, keySigner(key.Public()))
		}
		return signers, nil
	}
	if e.identity.Domain() == "" {
		return nil, exit.Usagef("--explain with --token-file needs --identity, the gateway's template for that issuer")
	}
	text, err := c.Token.Read()
	if err != nil {
		return nil, err
	}
	name, err := e.identity.NameFor(text)
	if err != nil {
		return nil, exit.Errorf(exit.Refused, "the proxy would refuse the token: %w", err)
	}
	return []policy.Signer{{Name: name, Domain: e.identity.Domain()}}, nil
}

// checkSigners refuses the signers that a gateway would, before it asks the policy.
func (e *explainer) checkSigners(signers []policy.Signer) error {
	for _, s := range signers {
		switch {
		case s.Domain != "" && len(signers) > 1:
			return exit.Usagef("a token cannot be used together with another signer")
		case s.Domain == "" && e.inDomain(s.Name):
			return exit.Errorf(exit.Refused, "the proxy would refuse the key %s: only a token can sign as a name in an issuer's domain", s.Name)
		}
	}
	return nil
}
