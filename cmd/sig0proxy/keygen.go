package main

import (
	"cmp"
	"context"
	"crypto"
	"crypto/rand"
	"crypto/rsa"
	"fmt"
	"os"
	"slices"
	"strconv"
	"strings"

	"github.com/sig0proxy/sig0proxy/internal/format/keyfile"
	"github.com/sig0proxy/sig0proxy/internal/format/wire"
	"github.com/sig0proxy/sig0proxy/internal/trust/holder"
	"github.com/sig0proxy/sig0proxy/sigzero"
)

const keygenUsage = `
Usage: sig0proxy keygen NAME [FLAGS]

Writes a key pair that BIND's tools and "nsupdate -k" read, and prints the KEY
record to publish. It never overwrites a file.

For a key that an SSH agent holds, it writes only the public file. With --tpm, the
private file is one that only this machine's TPM can use.

Examples:
  sig0proxy keygen host.example.test >> trusted.keys
  sig0proxy keygen '*.lab.example.test' --signatory general --dir keys
  sig0proxy keygen alice.example.test --import ~/.ssh/id_ed25519.pub
  sig0proxy keygen host.example.test --tpm`

var (
	signingAlgorithms = []sigzero.Algorithm{
		sigzero.RSASHA256, sigzero.RSASHA512, sigzero.ECDSAP256SHA256, sigzero.ECDSAP384SHA384, sigzero.ED25519, sigzero.ED448,
	}
	keyKinds      = map[string]uint16{"user": 0, "zone": 0x0100, "host": sigzero.FlagsHost}      // RFC 2535, 3.1.2
	signatoryBits = map[string]uint16{"general": 1, "unique": 2, "strong": 4, "zone-control": 8} // RFC 2137, 3.1.3
)

type keygenOptions struct {
	algorithm, kind, signatory, dir string
	bits                            int

	imported, agentKey string
	agent, tpm         bool
	holders            holder.Places
}

// A newKey is a KEY record, and the way to keep what belongs to it.
type newKey struct {
	record *sigzero.PublicKey
	// write returns how HOST_KEY and --key name the private half, and the public file.
	write func(dir string) (private, public string, err error)
}

func runKeygen(ctx context.Context, std stdio, args []string) error {
	var o keygenOptions
	fs := newFlagSet(std, "keygen", keygenUsage)
	fs.StringVar(&o.algorithm, "algorithm", "", "`NAME` or number: ED25519 (the default), ED448, ECDSAP256SHA256,\nECDSAP384SHA384, RSASHA256 or RSASHA512")
	fs.IntVar(&o.bits, "bits", 0, "size `N` of an RSA key, from 1024 to 4096 (default 2048)")
	fs.StringVar(&o.dir, "dir", ".", "`FOLDER` for the files, made if it is missing")
	fs.StringVar(&o.kind, "kind", "host", "`KIND` of key: host, user or zone")
	fs.StringVar(&o.signatory, "signatory", "0", "`RIGHTS` under a keyscope rule: general, or a list of zone-control, strong and\nunique, or a number up to 15")
	fs.StringVar(&o.imported, "import", "", "take the key from a PEM `FILE` or an OpenSSH public key, in place of making one")
	fs.BoolVar(&o.agent, "agent", false, "take the key that the SSH agent holds")
	fs.StringVar(&o.agentKey, "agent-key", "", "take the agent's key with this fingerprint or `COMMENT`")
	fs.BoolVar(&o.tpm, "tpm", false, "make the key in the TPM: ECDSAP256SHA256 (the default) or ECDSAP384SHA384")
	addHolderFlags(fs, &o.holders)
	addShort(fs, "a", "algorithm")
	addShort(fs, "b", "bits")
	addShort(fs, "K", "dir")
	args, err := parseFlags(fs, args)
	switch {
	case err != nil:
		return err
	case len(args) != 1:
		return usageErrorf("it takes one NAME, such as host.example.test; put a wildcard in quotes")
	}
	o.agent = o.agent || o.agentKey != ""
	key, err := o.key(ctx, args[0])
	if err != nil {
		return err
	}
	if err := os.MkdirAll(o.dir, 0o750); err != nil {
		return err
	}
	private, public, err := key.write(o.dir)
	if err != nil {
		return err
	}
	fmt.Fprintf(std.err, "private key: %s\npublic key:  %s\n", private, public)
	_, err = fmt.Fprintln(std.out, key.record)
	return err
}

func (o keygenOptions) key(ctx context.Context, name string) (newKey, error) {
	if _, err := wire.ParseName(name); err != nil || strings.ContainsFunc(name, func(r rune) bool { return r <= ' ' || r > '~' }) {
		return newKey{}, usageErrorf("%q is not a domain name in ASCII", name)
	}
	flags, flagsErr := o.flags()
	algorithm, algorithmErr := parseSigningAlgorithm(o.algorithm)
	if err := cmp.Or(flagsErr, algorithmErr, o.checkSource(algorithm)); err != nil {
		return newKey{}, err
	}
	if o.tpm {
		blob, err := o.holders.NewTPMKey(ctx, name, flags, cmp.Or(algorithm, sigzero.ECDSAP256SHA256))
		if err != nil {
			return newKey{}, err
		}
		return inTPM(blob), nil
	}
	found, signer, err := o.material(ctx, name, algorithm)
	if err != nil {
		return newKey{}, err
	}
	record, err := sigzero.NewPublicKey(name, flags, cmp.Or(algorithm, found.Algorithm()), found.Key())
	if err != nil {
		return newKey{}, err
	}
	if signer == nil {
		return inAgent(record), nil
	}
	pair, err := sigzero.NewPrivateKey(record, signer)
	if err != nil {
		return newKey{}, err
	}
	return inFiles(pair), nil
}

// checkSource checks the flags that say where the key comes from.
func (o keygenOptions) checkSource(algorithm sigzero.Algorithm) error {
	exists, isRSA := o.imported != "" || o.agent, algorithm == sigzero.RSASHA256 || algorithm == sigzero.RSASHA512
	switch {
	case o.tpm && exists, o.agent && o.imported != "":
		return usageErrorf("a key has one source; keep one of --import, --agent and --tpm")
	case o.tpm && algorithm != 0 && !holder.TPMHas(algorithm):
		return usageErrorf("--tpm makes keys for %s and %s, not for %s", sigzero.ECDSAP256SHA256, sigzero.ECDSAP384SHA384, algorithm)
	case o.bits == 0:
	case !isRSA || exists:
		return usageErrorf("--bits is for new RSA keys; add --algorithm RSASHA256, or leave it out")
	case o.bits < 1024 || o.bits > 4096:
		return usageErrorf("--bits: %d is not from 1024 to 4096", o.bits)
	}
	return nil
}

// material finds or makes the key, as a plain host's. The signer is nil if an agent holds it.
func (o keygenOptions) material(ctx context.Context, name string, algorithm sigzero.Algorithm) (*sigzero.PublicKey, crypto.Signer, error) {
	switch {
	case o.agent:
		record, err := o.holders.AgentKey(ctx, o.agentKey, name)
		return record, nil, err
	case o.imported != "":
		return keyfile.ReadForImport(o.imported, name)
	case o.bits != 0:
		signer, err := rsa.GenerateKey(rand.Reader, o.bits)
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

func inFiles(pair *sigzero.PrivateKey) newKey {
	return newKey{pair.Public(), func(dir string) (string, string, error) {
		path, err := keyfile.WriteKeyPair(dir, pair)
		return path, strings.TrimSuffix(path, ".private") + ".key", err
	}}
}

func inAgent(record *sigzero.PublicKey) newKey {
	return newKey{record, func(dir string) (string, string, error) {
		path, err := keyfile.WritePublicKey(dir, record)
		return holder.AgentPrefix + path, path, err
	}}
}

func inTPM(blob *keyfile.TPMKey) newKey {
	return newKey{blob.Record, func(dir string) (string, string, error) {
		path, err := keyfile.WriteTPMKey(dir, blob)
		return holder.TPMPrefix + path, strings.TrimSuffix(path, ".tpm") + ".key", err
	}}
}

// parseSigningAlgorithm returns 0 if none is chosen.
func parseSigningAlgorithm(text string) (sigzero.Algorithm, error) {
	if text == "" {
		return 0, nil
	}
	i := slices.IndexFunc(signingAlgorithms, func(a sigzero.Algorithm) bool {
		return strings.EqualFold(text, a.String()) || text == strconv.Itoa(int(a))
	})
	if i < 0 {
		return 0, usageErrorf("--algorithm: %q is not one of %v", text, signingAlgorithms)
	}
	return signingAlgorithms[i], nil
}

// flags returns the flags field of the KEY record.
func (o keygenOptions) flags() (uint16, error) {
	kind, ok := keyKinds[strings.ToLower(o.kind)]
	if !ok {
		return 0, usageErrorf("--kind: %q is not host, user or zone", o.kind)
	}
	if n, err := strconv.ParseUint(o.signatory, 10, 4); err == nil {
		return kind | uint16(n), nil
	}
	var signatory uint16
	for word := range strings.SplitSeq(strings.ToLower(o.signatory), ",") {
		bit, ok := signatoryBits[strings.TrimSpace(word)]
		if !ok {
			return 0, usageErrorf("--signatory: %q is not general, zone-control, strong, unique or a number up to 15", word)
		}
		signatory |= bit
	}
	if general := signatoryBits["general"]; signatory&general != 0 && signatory != general {
		return 0, usageErrorf("--signatory: RFC 2137 reserves general together with other rights, which include it; leave it out")
	}
	return kind | signatory, nil
}
