package holder

import (
	"bytes"
	"cmp"
	"context"
	"crypto"
	"crypto/ecdsa"
	"crypto/rsa"
	"encoding/asn1"
	"errors"
	"fmt"
	"io"
	"math/big"
	"net"
	"os"
	"slices"
	"strings"

	"golang.org/x/crypto/ssh"
	"golang.org/x/crypto/ssh/agent"

	"github.com/sig0proxy/sig0proxy/internal/trust/keyfile"
	"github.com/sig0proxy/sig0proxy/sigzero"
)

// errNoKeys has two causes, because a locked agent answers just as an empty one does.
var errNoKeys = errors.New(`it is locked, or holds no keys; unlock it with "ssh-add -X", or add the key with "ssh-add FILE" or "ssh-add -s MODULE"`)

// An agentSocket is the path of an SSH agent.
type agentSocket string

func (p Paths) agent() (agentSocket, error) {
	path := cmp.Or(p.Agent, os.Getenv("SSH_AUTH_SOCK"))
	if path == "" {
		return "", errors.New("there is no SSH agent to ask; set SIG0PROXY_HOST_KEY_AGENT or SSH_AUTH_SOCK to its socket")
	}
	return agentSocket(path), nil
}

func (s agentSocket) String() string { return "the SSH agent at " + string(s) }

func (s agentSocket) ask(ctx context.Context, question func(agent.ExtendedAgent) error) error {
	return withSocket(ctx, string(s), "HOST_KEY_AGENT", func(conn net.Conn) error {
		// A client that could close the connection would start a goroutine to read it.
		return question(agent.NewClient(struct{ io.ReadWriter }{conn}))
	})
}

// list returns at least one key.
func (s agentSocket) list(ctx context.Context) (keys []*agent.Key, err error) {
	err = s.ask(ctx, func(a agent.ExtendedAgent) (err error) {
		switch keys, err = a.List(); {
		case err != nil:
			return fmt.Errorf("it does not list its keys (%w); check that it is an agent and runs as this user, since OpenSSH's serves no other but root", err)
		case len(keys) == 0:
			return errNoKeys
		}
		return nil
	})
	return keys, err
}

// AgentKey returns a host's KEY record for the agent's key that has the fingerprint or
// comment in choice. If choice is empty, the agent must have exactly one key.
func (p Paths) AgentKey(ctx context.Context, choice, name string) (*sigzero.PublicKey, error) {
	socket, err := p.agent()
	if err != nil {
		return nil, err
	}
	ctx, cancel := context.WithTimeout(ctx, commandTimeout)
	defer cancel()
	key, err := socket.choose(ctx, choice)
	if err != nil {
		return nil, holderError(ctx, socket, err)
	}
	return keyfile.FromOpenSSH(key, name)
}

func (s agentSocket) choose(ctx context.Context, choice string) (ssh.PublicKey, error) {
	all, err := s.list(ctx)
	if err != nil {
		return nil, err
	}
	var (
		chosen []*agent.Key
		menu   strings.Builder
	)
	for _, key := range all {
		if strings.Contains(key.Format, "-cert-") { // ssh-add puts the key itself beside it.
			continue
		}
		fingerprint := ssh.FingerprintSHA256(key)
		fmt.Fprintf(&menu, "\n  %s %q %q", fingerprint, key.Format, key.Comment)
		if choice == "" || choice == fingerprint || choice == key.Comment {
			chosen = append(chosen, key)
		}
	}
	if len(chosen) != 1 {
		return nil, fmt.Errorf("%d of its keys fit; choose one by its fingerprint or comment, with --agent-key:%s", len(chosen), &menu)
	}
	return ssh.ParsePublicKey(chosen[0].Blob)
}

// An agentKey is a device.
type agentKey struct {
	agentSocket
	public ssh.PublicKey
}

func (p Paths) openInAgent(file, name string) (*Key, error) {
	record, err := keyfile.ReadAgentKey(file, name)
	if err != nil {
		return nil, err
	}
	public, err := ssh.NewPublicKey(record.Key())
	if _, ok := hashes[record.Algorithm()]; !ok || err != nil {
		return nil, fmt.Errorf("%s: an SSH agent cannot sign for %s; use a key for %s, ECDSA or %s",
			file, record.Algorithm(), sigzero.ED25519, sigzero.RSASHA256)
	}
	socket, err := p.agent()
	if err != nil {
		return nil, err
	}
	return &Key{record: record, device: agentKey{socket, public}}, nil
}

func (k agentKey) find(ctx context.Context) error {
	keys, err := k.list(ctx)
	blob := k.public.Marshal()
	if err == nil && !slices.ContainsFunc(keys, func(key *agent.Key) bool { return bytes.Equal(key.Blob, blob) }) {
		return fmt.Errorf(`it does not hold the key %s; add that with "ssh-add FILE" or "ssh-add -s MODULE"`, ssh.FingerprintSHA256(k.public))
	}
	return err
}

func (k agentKey) sign(ctx context.Context, message []byte, hash crypto.Hash) ([]byte, error) {
	var (
		flags     agent.SignatureFlags
		signature *ssh.Signature
	)
	if k.public.Type() == ssh.KeyAlgoRSA { // RFC 8332
		flags = agent.SignatureFlagRsaSha256
		if hash == crypto.SHA512 {
			flags = agent.SignatureFlagRsaSha512
		}
	}
	err := k.ask(ctx, func(a agent.ExtendedAgent) (err error) {
		signature, err = a.SignWithFlags(k.public, message, flags)
		return err
	})
	if err != nil { // An agent gives no reasons, so look for one.
		return nil, cmp.Or(k.find(ctx), errors.New(`it holds the key but does not sign with it; `+
			`if the key's token was taken out, add that again, and add the key without "ssh-add -c" or "-h"`))
	}
	return k.standardForm(signature.Blob)
}

// standardForm turns an SSH signature into what a [crypto.Signer] returns.
func (k agentKey) standardForm(blob []byte) ([]byte, error) {
	switch public := k.public.(ssh.CryptoPublicKey).CryptoPublicKey().(type) {
	case *rsa.PublicKey:
		// gpg-agent leaves out leading zero bytes, and RFC 8332, 3 lets us put them back.
		return append(make([]byte, max(0, public.Size()-len(blob))), blob...), nil
	case *ecdsa.PublicKey:
		var pair struct{ R, S *big.Int } // RFC 5656, 3.1.2
		if err := ssh.Unmarshal(blob, &pair); err != nil {
			return nil, fmt.Errorf("its signature is malformed: %w", err)
		}
		return asn1.Marshal(pair)
	}
	return blob, nil
}
