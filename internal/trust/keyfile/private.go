package keyfile

import (
	"crypto"
	"errors"
	"fmt"
	"io/fs"
	"path/filepath"

	"github.com/sig0proxy/sig0proxy/internal/format/textfile"
	"github.com/sig0proxy/sig0proxy/internal/format/tsig"
	"github.com/sig0proxy/sig0proxy/internal/format/wire"
	"github.com/sig0proxy/sig0proxy/sigzero"
)

// ErrNeedName is wrapped by the error for a PEM or OpenSSH key that was given no
// name, so that the caller can say which setting supplies one.
var ErrNeedName = errors.New("a PEM or OpenSSH key has no name of its own")

var errUnusable = errors.New("the KEY's flags or protocol forbid authentication, so no one would accept its signatures")

// ReadPrivateKey reads a key pair in BIND's format, given the path of either file
// or their common base; name, if not empty, must be the key's. Or it reads a PEM
// key, and makes it a host key of that name.
func ReadPrivateKey(path, name string) (*sigzero.PrivateKey, error) {
	path, text, err := readPrivateHalf(path)
	if err != nil {
		return nil, err
	}
	return parsePrivateKey(path, text, name)
}

// ReadEitherKey is [ReadPrivateKey] or [ReadTSIGKey], whichever the file calls
// for, as nsupdate's -k is. It reads the file once, so that may be a pipe.
func ReadEitherKey(path, name string) (*sigzero.PrivateKey, *tsig.Key, error) {
	path, text, err := readPrivateHalf(path)
	if err != nil {
		return nil, nil, err
	}
	if kindOf(text) == kindTSIG {
		secret, err := parseOneTSIGKey(path, text)
		return nil, secret, err
	}
	key, err := parsePrivateKey(path, text, name)
	return key, nil, err
}

func parsePrivateKey(path, text, name string) (*sigzero.PrivateKey, error) {
	owner, err := parseOwner(name)
	if err != nil {
		return nil, err
	}
	if kindOf(text) == kindPEM {
		return parsePEMKey(path, text, owner)
	}
	signer, algorithm, err := parseBINDKey(path, text)
	if err != nil {
		return nil, explain(err, path, text, kindPrivate, "a private key is wanted, as in a K*.private file")
	}
	key, err := joinPublicHalf(path, signer, algorithm)
	if err == nil {
		err = checkName(path, key.Public(), owner)
	}
	if err != nil {
		return nil, err
	}
	return key, nil
}

// parseOwner reads the name that a setting or flag gives a key, if it gives one.
func parseOwner(name string) (wire.Name, error) {
	if name == "" {
		return "", nil
	}
	return wire.ParseName(name)
}

func checkName(path string, key *sigzero.PublicKey, owner wire.Name) error {
	if owner != "" && key.Name() != owner.String() {
		return textfile.Errorf(path, 0, "the key is named %s, not %s; correct the name or leave it out", key.Name(), owner)
	}
	return nil
}

// readPrivateHalf follows the path of a public half, or a base name, to the file
// with the secret. A ".key" may itself be that file: PEM keys are often named so.
func readPrivateHalf(path string) (file, text string, err error) {
	private, _ := pairPaths(path)
	text, err = textfile.Read(path)
	isPublic := err == nil && kindOf(text) == kindRecords
	switch {
	case private == path:
	case (isPublic || errors.Is(err, fs.ErrNotExist)) && exists(private):
		text, err = textfile.Read(private)
		return private, text, err
	case isPublic:
		return "", "", textfile.Errorf(path, 0, "this is a public key, and its private half %s is not beside it; if an SSH agent holds that, give this file as agent:FILE", filepath.Base(private))
	}
	return path, text, err
}

// joinPublicHalf finds the KEY record of signer in the file beside its own.
func joinPublicHalf(private string, signer crypto.Signer, algorithm sigzero.Algorithm) (*sigzero.PrivateKey, error) {
	_, public := pairPaths(private)
	text, err := textfile.Read(public)
	if err != nil {
		return nil, fmt.Errorf("%s needs its public half beside it: %w", private, err)
	}
	keys, err := parsePublicKeys(public, text)
	if err != nil {
		return nil, err
	}
	var match *sigzero.PublicKey
	for _, key := range keys {
		if key.Algorithm() != algorithm || !key.Holds(signer.Public()) {
			continue
		}
		if match != nil && !match.Equal(key) {
			return nil, textfile.Errorf(public, 0, "the key is here under several names or flags; keep the one to sign with")
		}
		match = key
	}
	switch {
	case match == nil:
		return nil, fmt.Errorf(`%s does not match %s; run "sig0proxy keygen" for a new pair`, private, public)
	case !match.Usable():
		return nil, &textfile.Error{File: public, Err: errUnusable}
	}
	return sigzero.NewPrivateKey(match, signer)
}
