package main

import (
	"errors"
	"flag"
	"strings"

	"github.com/sig0proxy/sig0proxy/internal/command/client"
	"github.com/sig0proxy/sig0proxy/internal/command/exit"
	"github.com/sig0proxy/sig0proxy/internal/trust/holder"
	"github.com/sig0proxy/sig0proxy/sigzero"
)

// addClientFlags defines what query, update and register have in common.
func addClientFlags(fs *flag.FlagSet, o *client.Options) {
	fs.Func("server", "`SERVER`, the same as @SERVER", func(s string) error { return setServer(o, s) })
	fs.Func("port", "`PORT` to use if SERVER has none", func(s string) (err error) {
		o.Port, err = client.ParsePort(s)
		return err
	})
	fs.BoolVar(&o.TCP, "tcp", false, "use TCP from the start")
	fs.Func("timeout", "`TIME` to wait for each reply (default: "+client.DefaultTimeout.String()+")", o.SetTimeout)
	fs.Func("key", "sign with the key in `FILE`: a key pair, a PEM key, a TSIG key, agent:FILE or tpm:FILE; repeat it to sign with several key pairs", appendTo(&o.Keys))
	fs.StringVar(&o.KeyName, "key-name", "", "`NAME` of a PEM or OpenSSH key")
	addHolderFlags(fs, &o.Holders)
	fs.StringVar(&o.TSIG, "tsig", "", "sign with the TSIG key `ALGORITHM:NAME:SECRET`; prefer --key, because other users can see the command line")
	fs.StringVar(&o.Scheme, "scheme", "", "signature `SCHEME`: sig0, sigzero or tsig (default: sig0 for one key pair, sigzero for several)")
	fs.Func("trust", "accept only replies that are signed by a KEY in `PATH`, a file or folder; may be repeated", appendTo(&o.Trust))
	fs.StringVar(&o.CAFile, "tls-ca", "", "`FILE` of CA certificates to check the server with (default: the system's)")
	fs.StringVar(&o.TLSName, "tls-name", "", "`NAME` in the server's certificate (default: its host)")
	fs.UintVar(&o.SIGZEROType, "sigzero-type", uint(sigzero.DefaultType), "record type `N` of SIGZERO")
	addShort(fs, "p", "port")
	addShort(fs, "k", "key")
	addShort(fs, "y", "tsig")
	addShort(fs, "v", "tcp")
}

func addTokenFlag(fs *flag.FlagSet, o *client.Options) {
	fs.StringVar(&o.TokenFile, "token-file", "", "sign as the workload whose token is in `FILE`; no key is needed")
}

func setServer(o *client.Options, text string) (err error) {
	if o.Server.Host != "" {
		return errors.New("only one server can be given")
	}
	o.Server, err = client.ParseServer(text)
	return err
}

// parseClientFlags is parseFlags, and takes @SERVER too.
func parseClientFlags(fs *flag.FlagSet, o *client.Options, args []string) (positional []string, err error) {
	if args, err = parseFlags(fs, args); err != nil {
		return nil, err
	}
	for _, arg := range args {
		if server, ok := strings.CutPrefix(arg, "@"); !ok {
			positional = append(positional, arg)
		} else if err := setServer(o, server); err != nil {
			return nil, exit.Usagef("%w", err)
		}
	}
	return positional, nil
}

// addHolderFlags gives a command the proxy's two settings for the SSH agent and the TPM.
func addHolderFlags(fs *flag.FlagSet, paths *holder.Paths) {
	fs.StringVar(&paths.Agent, "host-key-agent", "", "`SOCKET` of the SSH agent (default: SIG0PROXY_HOST_KEY_AGENT, or else SSH_AUTH_SOCK)")
	fs.StringVar(&paths.TPM, "host-key-tpm", "", "`PATH` of the TPM's device or socket (default: SIG0PROXY_HOST_KEY_TPM, or else /dev/tpmrm0)")
	*paths = holder.PathsInEnvironment()
}
