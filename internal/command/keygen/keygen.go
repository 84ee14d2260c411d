// Package keygen makes or imports a key, and writes its files as BIND's tools do.
package keygen

import (
	"cmp"
	"context"
	"crypto"
	"crypto/rand"
	"crypto/rsa"
	"os"
	"slices"
	"strconv"
	"strings"

	"github.com/sig0proxy/sig0proxy/internal/command/exit"
	"github.com/sig0proxy/sig0proxy/internal/format/wire"
	"github.com/sig0proxy/sig0proxy/internal/trust/holder"
	"github.com/sig0proxy/sig0proxy/internal/trust/keyfile"
	"github.com/sig0proxy/sig0proxy/sigzero"
)

var (
	signingAlgorithms = []sigzero.Algorithm{
		sigzero.RSASHA256, sigzero.RSASHA512, sigzero.ECDSAP256SHA256, sigzero.ECDSAP384SHA384, sigzero.ED25519, sigzero.ED448,
		sigzero.MLDSA44,
	}
	keyKinds      = map[string]uint16{"user": 0, "zone": 0x0100, "host": sigzero.FlagsHost}      // RFC 2535, 3.1.2
	signatoryBits = map[string]uint16{"general": 1, "unique": 2, "strong": 4, "zone-control": 8} // RFC 2137, 3.1.3
)

// Options are the command's flags.
type Options struct {
	Algorithm, Kind, Signatory, Dir string
	Bits                            int

	// These choose the source of the key. With none, it is made in memory.
	Import, AgentKey string
	Agent, TPM       bool
	Holders          holder.Paths
}

// A Key has been written.
type Key struct {
	Record *sigzero.PublicKey
	// Private is what to give HOST_KEY or --key, and Public is the KEY record's file.
	Private, Public string
}

// Write makes a key for a name. It never overwrites a file.
func Write(ctx context.Context, name string, o Options) (Key, error) {
	if _, err := wire.ParseName(name); err != nil || strings.ContainsFunc(name, func(r rune) bool { return r <= ' ' || r > '~' }) {
		return Key{}, exit.Usagef("%q is not a domain name in ASCII", name)
	}
	o.Agent = o.Agent || o.AgentKey != ""
	flags, flagsErr := o.flags()
	algorithm, algorithmErr := parseSigningAlgorithm(o.Algorithm)
	if err := cmp.Or(flagsErr, algorithmErr, o.checkSource(algorithm)); err != nil {
		return Key{}, err
	}
	if o.TPM {
		return o.writeTPMKey(ctx, name, flags, cmp.Or(algorithm, sigzero.ECDSAP256SHA256))
	}
	found, signer, err := o.material(ctx, name, algorithm)
	if err != nil {
		return Key{}, err
	}
	record, err := sigzero.NewPublicKey(name, flags, cmp.Or(algorithm, found.Algorithm()), found.Key())
	if err != nil {
		return Key{}, err
	}
	if err := os.MkdirAll(o.Dir, 0o750); err != nil {
		return Key{}, err
	}
	if signer == nil {
		path, err := keyfile.WritePublicKey(o.Dir, record)
		return Key{record, holder.AgentPrefix + path, path}, err
	}
	pair, err := sigzero.NewPrivateKey(record, signer)
	if err != nil {
		return Key{}, err
	}
	path, err := keyfile.WriteKeyPair(o.Dir, pair)
	return Key{record, path, strings.TrimSuffix(path, ".private") + ".key"}, err
}

func (o Options) writeTPMKey(ctx context.Context, name string, flags uint16, algorithm sigzero.Algorithm) (Key, error) {
	key, err := o.Holders.NewTPMKey(ctx, name, flags, algorithm)
	if err != nil {
		return Key{}, err
	}
	if err := os.MkdirAll(o.Dir, 0o750); err != nil {
		return Key{}, err
	}
	path, err := keyfile.WriteTPMKey(o.Dir, key)
	return Key{key.Record, holder.TPMPrefix + path, strings.TrimSuffix(path, ".tpm") + ".key"}, err
}

// material finds or makes the key, with the flags of a host key. The signer is nil for an agent's key.
func (o Options) material(ctx context.Context, name string, algorithm sigzero.Algorithm) (*sigzero.PublicKey, crypto.Signer, error) {
	switch {
	case o.Agent:
		record, err := o.Holders.AgentKey(ctx, o.AgentKey, name)
		return record, nil, err
	case o.Import != "":
		return keyfile.ReadForImport(o.Import, name)
	case o.Bits != 0:
		signer, err := rsa.GenerateKey(rand.Reader, o.Bits)
		if err != nil {
			return nil, nil, err
		}
		record, err := sigzero.NewPublicKey(name, sigzero.FlagsHost, algorithm, signer.Public())
		return record, signer, err
	}
	pair, err := sigzero.GenerateKey(name, sigzero.FlagsHost, cmp.Or(algorithm, sigzero.ED25519))
	if err != nil {
		return nil, nil, err
	}
	return pair.Public(), pair.Signer(), nil
}

// checkSource checks the flags that say where the key comes from.
func (o Options) checkSource(algorithm sigzero.Algorithm) error {
	exists, isRSA := o.Import != "" || o.Agent, algorithm == sigzero.RSASHA256 || algorithm == sigzero.RSASHA512
	switch {
	case o.TPM && exists, o.Agent && o.Import != "":
		return exit.Usagef("give only one of --import, --agent and --tpm")
	case o.TPM && algorithm != 0 && !holder.TPMHas(algorithm):
		return exit.Usagef("--tpm makes keys for %s and %s, not for %s", sigzero.ECDSAP256SHA256, sigzero.ECDSAP384SHA384, algorithm)
	case o.Agent && (algorithm == sigzero.ED448 || algorithm == sigzero.MLDSA44):
		return exit.Usagef("an SSH agent cannot sign for %s; leave out --agent for a key in a file", algorithm)
	case o.Bits == 0:
	case !isRSA || exists:
		return exit.Usagef("--bits is for new RSA keys; add --algorithm RSASHA256, or leave it out")
	case o.Bits < 1024 || o.Bits > 4096:
		return exit.Usagef("--bits: %d is not from 1024 to 4096", o.Bits)
	}
	return nil
}

// parseSigningAlgorithm returns 0 if none is chosen.
func parseSigningAlgorithm(text string) (sigzero.Algorithm, error) {
	if text == "" {
		return 0, nil
	}
	algorithm, _ := sigzero.ParseAlgorithm(text)
	if !slices.Contains(signingAlgorithms, algorithm) {
		return 0, exit.Usagef("--algorithm: %q is not one of %v", text, signingAlgorithms)
	}
	return algorithm, nil
}

// flags returns the flags field of the KEY record.
func (o Options) flags() (uint16, error) {
	kind, ok := keyKinds[strings.ToLower(o.Kind)]
	if !ok {
		return 0, exit.Usagef("--kind: %q is not host, user or zone", o.Kind)
	}
	if n, err := strconv.ParseUint(o.Signatory, 10, 4); err == nil {
		return kind | uint16(n), nil
	}
	var signatory uint16
	for word := range strings.SplitSeq(strings.ToLower(o.Signatory), ",") {
		bit, ok := signatoryBits[strings.TrimSpace(word)]
		if !ok {
			return 0, exit.Usagef("--signatory: %q is not general, zone-control, strong, unique or a number up to 15", word)
		}
		signatory |= bit
	}
	if general := signatoryBits["general"]; signatory&general != 0 && signatory != general {
		return 0, exit.Usagef("--signatory: the other rights already include general, and RFC 2137 does not allow both; leave out general")
	}
	return kind | signatory, nil
}
