// Package holder signs with keys that never enter the process. Their holder is an SSH agent
// or a TPM. A command uses a [Key] directly. The daemon puts a [Queue] in front of it.
//
// Each signature uses a new connection. So there is nothing to close, a holder can restart
// at any time, and one that serves a single client at a time can be shared with other
// programs. Every signature is verified before it is returned.
//
// Errors give the cause and the fix. Everything is safe for concurrent use.
package holder

import (
	"context"
	"crypto"
	"crypto/ecdsa"
	"crypto/ed25519"
	"crypto/rsa"
	"errors"
	"fmt"
	"io"
	"os"
	"slices"
	"strings"
	"time"

	"github.com/sig0proxy/sig0proxy/internal/format/textfile"
	"github.com/sig0proxy/sig0proxy/internal/trust/keyfile"
	"github.com/sig0proxy/sig0proxy/sigzero"
)

// These go before a file's path, to say what holds its key.
const (
	AgentPrefix = "agent:"
	TPMPrefix   = "tpm:"
)

// commandTimeout is long, since a command's user may have to confirm or to touch a card.
const commandTimeout = time.Minute

var errDigest = errors.New("a held key signs whole messages, not digests")

// hashes has the algorithms that a holder can sign for.
var hashes = map[sigzero.Algorithm]crypto.Hash{
	sigzero.RSASHA256: crypto.SHA256, sigzero.RSASHA512: crypto.SHA512,
	sigzero.ECDSAP256SHA256: crypto.SHA256, sigzero.ECDSAP384SHA384: crypto.SHA384,
	sigzero.ED25519: 0,
}

// Cut returns the file that "agent:FILE" or "tpm:FILE" names. Any other value is the path of
// a private key. So is a value with such a prefix, if a key file of that whole name exists.
func Cut(value string) (file string, held bool) {
	exists := func(path string) bool {
		_, err := os.Stat(path)
		return err == nil
	}
	for _, prefix := range []string{AgentPrefix, TPMPrefix} {
		if file, ok := strings.CutPrefix(value, prefix); ok && !slices.ContainsFunc(keyfile.Files(value), exists) {
			return file, true
		}
	}
	return value, false
}

// Paths says where to reach the SSH agent and the TPM.
type Paths struct {
	// Agent is a socket. Empty means SSH_AUTH_SOCK.
	Agent string
	// TPM is a device or a socket. Empty means /dev/tpmrm0.
	TPM string
}

// PathsInEnvironment reads the proxy's two settings, for callers that load no other settings.
func PathsInEnvironment() Paths {
	return Paths{
		Agent: textfile.Unquote(os.Getenv("SIG0PROXY_HOST_KEY_AGENT")),
		TPM:   textfile.Unquote(os.Getenv("SIG0PROXY_HOST_KEY_TPM")),
	}
}

// A device is a holder, together with one of its keys.
type device interface {
	fmt.Stringer
	// sign returns a signature in the form that [crypto.Signer] prescribes.
	sign(ctx context.Context, message []byte, hash crypto.Hash) ([]byte, error)
	// find makes sure that the key is there, without using it.
	find(ctx context.Context) error
}

// A Key is a KEY record whose private half is with a holder. It is a [crypto.MessageSigner].
type Key struct {
	record *sigzero.PublicKey
	device device
	// blob is the wrapped private half, for a holder that does not keep it.
	blob string
}

// Open reads the file of an "agent:FILE" or "tpm:FILE" value, without asking the holder.
// name is as for [keyfile.ReadPrivateKey].
func (p Paths) Open(value, name string) (*Key, error) {
	_, file, _ := strings.Cut(value, ":")
	switch {
	case file == "":
		return nil, fmt.Errorf("%s needs the path of a file after it", value)
	case strings.HasPrefix(value, TPMPrefix):
		return p.openInTPM(file, name)
	}
	return p.openInAgent(file, name)
}

// Read is [Paths.Open] for a command. It fails unless the holder has the key.
func (p Paths) Read(value, name string) (*sigzero.PrivateKey, error) {
	key, err := p.Open(value, name)
	if err != nil {
		return nil, err
	}
	ctx, cancel := context.WithTimeout(context.Background(), commandTimeout)
	defer cancel()
	if err := key.find(ctx); err != nil {
		return nil, err
	}
	return sigzero.NewPrivateKey(key.record, key)
}

// Equal reports whether two readings of a file have found the same key.
func (k *Key) Equal(other *Key) bool { return k.record.Equal(other.record) && k.blob == other.blob }

// Holder says where the key is, as in "the TPM at /dev/tpmrm0".
func (k *Key) Holder() string { return k.device.String() }

// Public returns the public half.
func (k *Key) Public() crypto.PublicKey { return k.record.Key() }

// Sign always fails: an agent hashes for itself.
func (*Key) Sign(io.Reader, []byte, crypto.SignerOpts) ([]byte, error) { return nil, errDigest }

// SignMessage has the holder sign, with the hash of the key's algorithm.
func (k *Key) SignMessage(_ io.Reader, message []byte, opts crypto.SignerOpts) ([]byte, error) {
	if err := k.allows(opts); err != nil {
		return nil, err
	}
	ctx, cancel := context.WithTimeout(context.Background(), commandTimeout)
	defer cancel()
	return k.sign(ctx, message)
}

func (k *Key) hash() crypto.Hash { return hashes[k.record.Algorithm()] }

func (k *Key) allows(opts crypto.SignerOpts) error {
	if _, pss := opts.(*rsa.PSSOptions); pss || opts.HashFunc() != k.hash() {
		return fmt.Errorf("%s signs with this key only as %s does", k.device, k.record.Algorithm())
	}
	return nil
}

func (k *Key) find(ctx context.Context) error { return holderError(ctx, k.device, k.device.find(ctx)) }

func (k *Key) sign(ctx context.Context, message []byte) ([]byte, error) {
	signature, err := k.device.sign(ctx, message, k.hash())
	if err == nil && !k.verifies(message, signature) {
		// Besides being useless, a faulty RSA signature can reveal the key.
		err = errors.New("it made a wrong signature, which was thrown away; check that it works, and holds the key of this KEY record")
	}
	if err != nil {
		return nil, holderError(ctx, k.device, err)
	}
	return signature, nil
}

func (k *Key) verifies(message, signature []byte) bool {
	switch public := k.Public().(type) {
	case ed25519.PublicKey:
		return ed25519.Verify(public, message, signature)
	case *ecdsa.PublicKey:
		return ecdsa.VerifyASN1(public, digest(k.hash(), message), signature)
	case *rsa.PublicKey:
		return rsa.VerifyPKCS1v15(public, k.hash(), digest(k.hash(), message), signature) == nil
	}
	return false
}

func digest(hash crypto.Hash, message []byte) []byte {
	h := hash.New()
	h.Write(message)
	return h.Sum(nil)
}
