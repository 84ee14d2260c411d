package main

import (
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
	"github.com/sig0proxy/sig0proxy/sigzero"
)

const keygenUsage = `
Usage: sig0proxy keygen NAME [FLAGS]

Writes a key pair that BIND's tools and "nsupdate -k" read, and prints the KEY
record to publish. It never overwrites a file.

Examples:
  sig0proxy keygen host.example.test >> trusted.keys
  sig0proxy keygen '*.lab.example.test' --signatory general --dir keys`

var (
	signingAlgorithms = []sigzero.Algorithm{
		sigzero.RSASHA256, sigzero.RSASHA512, sigzero.ECDSAP256SHA256, sigzero.ECDSAP384SHA384, sigzero.ED25519, sigzero.ED448,
	}
	keyKinds      = map[string]uint16{"user": 0, "zone": 0x0100, "host": sigzero.FlagsHost}      // RFC 2535, 3.1.2
	signatoryBits = map[string]uint16{"general": 1, "unique": 2, "strong": 4, "zone-control": 8} // RFC 2137, 3.1.3
)

type keygenOptions struct {
	algorithm, kind, signatory, dir, pem string
	bits                                 int
}

func runKeygen(_ context.Context, std stdio, args []string) error {
	var o keygenOptions
	fs := newFlagSet(std, "keygen", keygenUsage)
	fs.StringVar(&o.algorithm, "algorithm", "", "`NAME` or number: ED25519 (the default), ED448, ECDSAP256SHA256,\nECDSAP384SHA384, RSASHA256 or RSASHA512")
	fs.IntVar(&o.bits, "bits", 0, "size `N` of an RSA key, from 1024 to 4096 (default 2048)")
	fs.StringVar(&o.dir, "dir", ".", "`FOLDER` for the two files, made if it is missing")
	fs.StringVar(&o.kind, "kind", "host", "`KIND` of key: host, user or zone")
	fs.StringVar(&o.signatory, "signatory", "0", "`RIGHTS` under a keyscope rule: general, or a list of zone-control, strong and\nunique, or a number up to 15")
	fs.StringVar(&o.pem, "import", "", "take the key from a PEM `FILE` in place of making one")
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
	key, err := o.key(args[0])
	if err != nil {
		return err
	}
	if err := os.MkdirAll(o.dir, 0o750); err != nil {
		return err
	}
	path, err := keyfile.WriteKeyPair(o.dir, key)
	if err != nil {
		return err
	}
	fmt.Fprintf(std.err, "private key: %s\npublic key:  %s.key\n", path, strings.TrimSuffix(path, ".private"))
	_, err = fmt.Fprintln(std.out, key.Public())
	return err
}

func (o keygenOptions) key(name string) (*sigzero.PrivateKey, error) {
	if _, err := wire.ParseName(name); err != nil || strings.ContainsFunc(name, func(r rune) bool { return r <= ' ' || r > '~' }) {
		return nil, usageErrorf("%q is not a domain name in ASCII", name)
	}
	flags, err := o.flags()
	if err != nil {
		return nil, err
	}
	algorithm, err := parseSigningAlgorithm(o.algorithm)
	isRSA := algorithm == sigzero.RSASHA256 || algorithm == sigzero.RSASHA512
	var signer crypto.Signer
	switch {
	case err != nil:
		return nil, err
	case o.bits != 0 && (!isRSA || o.pem != ""):
		return nil, usageErrorf("--bits is for new RSA keys; add --algorithm RSASHA256, or leave it out")
	case o.pem != "":
		imported, err := keyfile.ReadPrivateKey(o.pem, name)
		if err != nil {
			return nil, err
		}
		if signer = imported.Signer(); o.algorithm == "" {
			algorithm = imported.Public().Algorithm()
		}
	case o.bits == 0:
		return sigzero.GenerateKey(name, flags, algorithm)
	case o.bits < 1024 || o.bits > 4096:
		return nil, usageErrorf("--bits: %d is not from 1024 to 4096", o.bits)
	default:
		if signer, err = rsa.GenerateKey(rand.Reader, o.bits); err != nil {
			return nil, err
		}
	}
	public, err := sigzero.NewPublicKey(name, flags, algorithm, signer.Public())
	if err != nil {
		return nil, err
	}
	return sigzero.NewPrivateKey(public, signer)
}

func parseSigningAlgorithm(text string) (sigzero.Algorithm, error) {
	if text == "" {
		return sigzero.ED25519, nil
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
