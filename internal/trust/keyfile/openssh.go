package keyfile

import (
	"crypto"
	"errors"
	"fmt"
	"strings"

	"golang.org/x/crypto/ssh"

	"github.com/sig0proxy/sig0proxy/internal/format/textfile"
	"github.com/sig0proxy/sig0proxy/internal/format/wire"
	"github.com/sig0proxy/sig0proxy/sigzero"
)

// ReadAgentKey reads the public half of a key that an SSH agent holds: a KEY record,
// whose name must be name if that is not empty, or an OpenSSH public key, which becomes
// a host key of that name.
func ReadAgentKey(path, name string) (*sigzero.PublicKey, error) {
	owner, err := parseOwner(name)
	if err != nil {
		return nil, err
	}
	text, err := textfile.Read(path)
	if err != nil {
		return nil, err
	}
	switch kind := kindOf(text); kind {
	case kindSSH:
		return parseOpenSSHKey(path, text, name)
	case kindPEM, kindPrivate, kindTSIG:
		return nil, textfile.Errorf(path, 0, "this is %s, but an agent's key is named by its public half, in a K*.key or .pub file", kind)
	}
	return parseOwnRecord(path, text, owner)
}

// ReadForImport reads a key that is to get a new KEY record. The signer is nil for an
// OpenSSH public key; any other file is read as by [ReadPrivateKey].
func ReadForImport(path, name string) (*sigzero.PublicKey, crypto.Signer, error) {
	path, text, err := readPrivateHalf(path)
	if err != nil {
		return nil, nil, err
	}
	if kindOf(text) == kindSSH {
		record, err := parseOpenSSHKey(path, text, name)
		return record, nil, err
	}
	key, err := parsePrivateKey(path, text, name)
	if err != nil {
		return nil, nil, err
	}
	return key.Public(), key.Signer(), nil
}

// parseOwnRecord reads the one KEY record that signatures are to be made for.
func parseOwnRecord(file, text string, owner wire.Name) (*sigzero.PublicKey, error) {
	keys, err := parsePublicKeys(file, text)
	switch {
	case err != nil:
		return nil, err
	case len(keys) != 1:
		return nil, textfile.Errorf(file, 0, "there are %d KEY records here; give a file with just the one to sign for", len(keys))
	case !keys[0].Usable():
		return nil, &textfile.Error{File: file, Err: errUnusable}
	}
	return keys[0], checkName(file, keys[0], owner)
}

func parseOpenSSHKey(file, text, name string) (*sigzero.PublicKey, error) {
	parsed, _, _, rest, err := ssh.ParseAuthorizedKey([]byte(text))
	switch {
	case err != nil:
		return nil, textfile.Errorf(file, 0, "the OpenSSH public key is damaged; was it copied whole?")
	case kindOf(string(rest)) == kindSSH:
		return nil, textfile.Errorf(file, 0, "there is more than one OpenSSH key here; keep the one to sign with")
	}
	key, err := FromOpenSSH(parsed, name)
	if err != nil {
		return nil, &textfile.Error{File: file, Err: err}
	}
	return key, nil
}

// FromOpenSSH returns a host's KEY record for an OpenSSH key, or for the key of a
// certificate, if that can make DNS signatures.
func FromOpenSSH(key ssh.PublicKey, name string) (*sigzero.PublicKey, error) {
	const fix = `use an Ed25519, ECDSA P-256 or P-384, or RSA key, such as "ssh-keygen -t ed25519" makes`
	if certificate, ok := key.(*ssh.Certificate); ok {
		key = certificate.Key
	}
	if strings.HasPrefix(key.Type(), "sk-") { // OpenSSH's PROTOCOL.u2f
		return nil, errors.New("a FIDO key (" + key.Type() + ") signs a counter and flags along with each message, so it cannot make DNS signatures; " + fix)
	}
	var public crypto.PublicKey
	if plain, ok := key.(ssh.CryptoPublicKey); ok {
		public = plain.CryptoPublicKey()
	}
	switch algorithm, ok := algorithmOf(public); {
	case !ok:
		return nil, fmt.Errorf("a key of the type %s cannot make DNS signatures; %s", key.Type(), fix)
	case name == "":
		return nil, ErrNeedName
	default:
		return sigzero.NewPublicKey(name, sigzero.FlagsHost, algorithm, public)
	}
}
