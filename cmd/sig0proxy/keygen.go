package main

import (
	"context"
	"fmt"

	"github.com/sig0proxy/sig0proxy/internal/command/exit"
	"github.com/sig0proxy/sig0proxy/internal/command/keygen"
)

const keygenUsage = `
Usage: sig0proxy keygen NAME [FLAGS]

Makes a key pair for NAME, and prints its KEY record. Publish that record in the
DNS, or add it to the proxy's TRUSTED_KEYS. The key files are in BIND's format, so
"nsupdate -k" can use them. It never overwrites a file.

If an SSH agent holds the key, only the public file is written. With --tpm, the
private file works only with this machine's TPM.

Examples:
  sig0proxy keygen host.example.test >> trusted.keys
  sig0proxy keygen '*.lab.example.test' --signatory general --dir keys
  sig0proxy keygen alice.example.test --import ~/.ssh/id_ed25519.pub
  sig0proxy keygen host.example.test --tpm`

func runKeygen(ctx context.Context, std stdio, args []string) error {
	var o keygen.Options
	fs := newFlagSet(std, "keygen", keygenUsage)
	fs.StringVar(&o.Algorithm, "algorithm", "", "`ALGORITHM`, by name or number: ED25519 (the default), ED448, ECDSAP256SHA256, ECDSAP384SHA384, RSASHA256, RSASHA512 or MLDSA44")
	fs.IntVar(&o.Bits, "bits", 0, "size `N` of an RSA key, from 1024 to 4096 (default: 2048)")
	fs.StringVar(&o.Dir, "dir", ".", "`FOLDER` for the key files; it is made if it is missing")
	fs.StringVar(&o.Kind, "kind", "host", "`KIND` of key: host, user or zone")
	fs.StringVar(&o.Signatory, "signatory", "0", "the key's `RIGHTS` under a keyscope rule: general; or any of zone-control, strong and unique, with commas between; or a number up to 15")
	fs.StringVar(&o.Import, "import", "", "use the PEM key or OpenSSH public key in `FILE`, instead of making a key")
	fs.BoolVar(&o.Agent, "agent", false, "use the key that the SSH agent holds, instead of making a key")
	fs.StringVar(&o.AgentKey, "agent-key", "", "use the agent's key that has this `COMMENT` or fingerprint")
	fs.BoolVar(&o.TPM, "tpm", false, "make the key in the TPM: ECDSAP256SHA256 (the default) or ECDSAP384SHA384")
	addHolderFlags(fs, &o.Holders)
	addShort(fs, "a", "algorithm")
	addShort(fs, "b", "bits")
	addShort(fs, "K", "dir")
	args, err := parseFlags(fs, args)
	switch {
	case err != nil:
		return err
	case len(args) != 1:
		return exit.Usagef("give one NAME, such as host.example.test; put a wildcard in quotes")
	}
	key, err := keygen.Write(ctx, args[0], o)
	if err != nil {
		return err
	}
	fmt.Fprintf(std.err, "private key: %s\npublic key:  %s\n", key.Private, key.Public)
	_, err = fmt.Fprintln(std.out, key.Record)
	return err
}
