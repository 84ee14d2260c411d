package sig0proxy

import (
	"context"
	"errors"
	"fmt"

	"github.com/sig0proxy/sig0proxy/internal/daemon/config"
	"github.com/sig0proxy/sig0proxy/internal/format/wire"
	"github.com/sig0proxy/sig0proxy/internal/trust/holder"
	"github.com/sig0proxy/sig0proxy/internal/trust/keyfile"
	"github.com/sig0proxy/sig0proxy/internal/trust/policy"
	"github.com/sig0proxy/sig0proxy/sigzero"
)

// ReadPrivateKey reads a key as HOST_KEY does. For a pair in BIND's format, path is the
// K….private file, the K….key beside it or their common base, and name is empty or the
// key's. A PEM key has no name of its own, and becomes a host key called name.
//
// "agent:FILE" and "tpm:FILE" name a key in an SSH agent or a TPM, which is found by
// SIG0PROXY_HOST_KEY_AGENT or SIG0PROXY_HOST_KEY_TPM in the environment, or by their defaults.
func ReadPrivateKey(path, name string) (*sigzero.PrivateKey, error) {
	if _, elsewhere := holder.Cut(path); elsewhere {
		return holder.PathsInEnvironment().Read(path, name)
	}
	return keyfile.ReadPrivateKey(path, name)
}

// ReadPublicKeys reads the KEY records in files and folders, as TRUSTED_KEYS does.
func ReadPublicKeys(paths ...string) ([]*sigzero.PublicKey, error) {
	return keyfile.ReadPublicKeys(paths...)
}

// A Policy is the rules of docs/reference/policy.md. The zero Policy grants nothing.
type Policy struct{ rules *policy.Policy }

// ReadPolicy reads a file, and those that it includes, as POLICY_FILE does.
func ReadPolicy(path string) (*Policy, error) {
	rules, err := config.ReadPolicy(path)
	if err != nil {
		return nil, err
	}
	return &Policy{rules}, nil
}

// Authorize returns nil if the policy grants an update, a transfer or a NOTIFY, just as it
// stands, to the keys that signed it. Otherwise the error says why not.
//
// It checks no signature: signers are the keys that [sigzero.Message.Verify] has proved. Nor
// does it know the sender's address or the zone, so it denies what depends on those.
func (p *Policy) Authorize(request []byte, signers ...*sigzero.PublicKey) error {
	var m wire.Message
	if err := m.Scan(request, sigzero.DefaultType); err != nil {
		return err
	}
	if err := m.CheckData(); err != nil {
		return err
	}
	asked := policy.Request{Message: &m}
	for _, key := range signers {
		name, err := wire.ParseName(key.Name())
		if err != nil {
			return err
		}
		asked.Signers = append(asked.Signers, policy.Signer{Name: name, Key: key})
	}
	switch decision, err := p.rules.Decide(context.Background(), asked, nil); {
	case err != nil:
		return fmt.Errorf("denied: %w", err)
	case decision.Verdict != policy.Granted:
		return fmt.Errorf("%s: %s", decision.Verdict, decision.Why)
	case decision.Narrowed != nil:
		return errors.New("denied: it deletes all at a name, and only some types are granted")
	}
	return nil
}
