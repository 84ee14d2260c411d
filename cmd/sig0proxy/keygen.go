package main

import (
	"context"
	"fmt"

	"github.com/sig0proxy/sig0proxy/internal/command/exit"
	"github.com/sig0proxy/sig0proxy/internal/command/keygen"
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

func runKeygen(ctx context.Context, std stdio, args []string) error {
	var o keygen.Options
	fs := newFlagSet(std, "keygen", keygenUsage)
	fs.StringVar(&o.Algorithm, "algorithm", "", "`NAME` or number: ED25519 (the default), ED448, ECDSAP256SHA256,\nECDSAP384SHA384, RSASHA256, RSASHA512 or MLDSA44")
	fs.IntVar(&o.Bits, "bits", 0, "size `N` of an RSA key, from 1024 to 4096 (default 2048)")
	fs.StringVar(&o.Dir, "dir", ".", "`FOLDER` for the files, made if it is missing")
	fs.StringVar(&o.Kind, "kind", "host", "`KIND` of key: host, user or zone")
	fs.StringVar(&o.Signatory, "signatory", "0", "`RIGHTS` under a keyscope rule: general, or a list of zone-control, strong and\nunique, or a number up to 15")
	fs.StringVar(&o.Import, "import", "", "take the key from a PEM `FILE` or an OpenSSH public key, in place of making one")
	fs.BoolVar(&o.Agent, "agent", false, "take the key that the SSH agent holds")
	fs.StringVar(&o.AgentKey, "agent-key", "", "take the agent's key with this fingerprint or `COMMENT`")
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
		return exit.Usagef("it takes one NAME, such as host.example.test; put a wildcard in quotes")
	}
	key, err := keygen.Write(ctx, args[0], o)
	if err != nil {
		return err
	}
	fmt.Fprintf(std.err, "private key: %s\npublic key:  %s\n", key.Private, key.Public)
	_, err = fmt.Fprintln(std.out, key.Record)
	return err
}
