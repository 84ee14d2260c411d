// Package simple signs a zone for Simple Secure DNS, and prints its anchor. It uses no network.
package simple

import (
	"crypto/ed25519"
	"errors"
	"fmt"
	"io"
	"time"

	"github.com/sig0proxy/sig0proxy/internal/command/exit"
	"github.com/sig0proxy/sig0proxy/internal/format/wire"
	"github.com/sig0proxy/sig0proxy/internal/trust/keyfile"
	"github.com/sig0proxy/sig0proxy/internal/trust/simple"
	"github.com/sig0proxy/sig0proxy/sigzero"
)

// Options are the command's flags. Keys, children and cross are paths.
type Options struct {
	Origin, Key string
	Lifetime    time.Duration
	NextKey     string
	From        time.Time
	Children    []string
	Cross       string
}

// SetFrom takes a date, or a date and time. It is the same moment on every machine, since a
// parent's ZSIG covers it.
func (o *Options) SetFrom(text string) (err error) {
	if o.From, err = time.Parse(time.DateOnly, text); err != nil {
		o.From, err = time.Parse(time.RFC3339, text)
	}
	if err != nil || o.From.Unix() <= 0 {
		return errors.New("expected a date in UTC, such as 2030-01-31, or a time, such as 2030-01-31T12:00:00Z")
	}
	return nil
}

// Sign writes the proofs of a zone file, and returns a line that describes them.
func Sign(out io.Writer, zoneFile string, o Options) (summary string, _ error) {
	signer, origin, err := o.signer()
	if err != nil {
		return "", err
	}
	zone, err := simple.ReadZone(zoneFile, origin)
	if err != nil {
		return "", err
	}
	proofs, err := signer.Sign(zone)
	if err != nil {
		return "", fmt.Errorf("%s: %w", zoneFile, err)
	}
	summary = fmt.Sprintf("%s is signed until %s", origin, signer.Now.Add(signer.Lifetime).UTC().Format(time.RFC3339))
	return summary, simple.WriteProofs(out, proofs)
}

func (o Options) signer() (s simple.Signer, origin wire.Name, err error) {
	switch {
	case o.Lifetime < time.Second || o.Lifetime > simple.MaxLifetime:
		return s, "", exit.Usagef("--lifetime must be from 1s to 168h; resolvers trust no proof for longer than a week")
	case (o.NextKey == "") != o.From.IsZero():
		return s, "", exit.Usagef("--next-key and --from go together")
	}
	s = simple.Signer{From: o.From, Now: time.Now(), Lifetime: o.Lifetime}
	if s.Key, origin, err = readPrivateKey(o.Key, o.Origin); err != nil {
		return s, "", err
	}
	if o.NextKey != "" {
		if s.NextKey, _, err = readPrivateKey(o.NextKey, origin.String()); err != nil {
			return s, "", err
		}
		if s.NextKey.Equal(s.Key) {
			return s, "", exit.Usagef("--next-key is the same key as --key")
		}
	}
	for _, path := range o.Children {
		child, err := simple.ReadKeySet(path)
		if err != nil {
			return s, "", err
		}
		s.Children = append(s.Children, child)
	}
	if o.Cross != "" {
		s.Cross, err = simple.ReadAnchors(o.Cross)
	}
	return s, origin, err
}

// Anchor writes the anchor of a key, of which the public half is enough.
func Anchor(out io.Writer, o Options) error {
	var key *sigzero.PublicKey
	if keys, err := keyfile.ReadPublicKeys(o.Key); err == nil && len(keys) == 1 {
		key = keys[0]
	} else {
		private, err := readKey(o.Key, o.Origin)
		if err != nil {
			return err
		}
		key = private.Public()
	}
	zone := wire.MustName(key.Name())
	if origin, _ := wire.ParseName(o.Origin); o.Origin != "" && origin != zone {
		return exit.Usagef("%s is a key of %s, which is not the --origin", o.Key, zone)
	}
	public, ok := key.Key().(ed25519.PublicKey)
	if !ok {
		return wrongAlgorithm(o.Key, key)
	}
	_, err := fmt.Fprintln(out, simple.AnchorLine(zone, public))
	return err
}

func readKey(path, origin string) (*sigzero.PrivateKey, error) {
	key, err := keyfile.ReadPrivateKey(path, origin)
	if errors.Is(err, keyfile.ErrNeedName) {
		return nil, exit.Usagef("%w; add --origin", err)
	}
	return key, err
}

func readPrivateKey(path, origin string) (ed25519.PrivateKey, wire.Name, error) {
	key, err := readKey(path, origin)
	if err != nil {
		return nil, "", err
	}
	private, ok := key.Signer().(ed25519.PrivateKey)
	if !ok {
		return nil, "", wrongAlgorithm(path, key.Public())
	}
	return private, wire.MustName(key.Public().Name()), nil
}

func wrongAlgorithm(path string, key *sigzero.PublicKey) error {
	return fmt.Errorf(`%s: the key is %s, and Simple Secure DNS needs ED25519; "sig0proxy keygen %s" makes one`, path, key.Algorithm(), key.Name())
}
