package main

import (
	"flag"

	"github.com/sig0proxy/sig0proxy/internal/command/client"
)

// addSignDataFlags defines what update and publish need for an owner-signed domain.
func addSignDataFlags(fs *flag.FlagSet, o *client.Options) {
	fs.BoolVar(&o.SignData, "sign-data", false, "also sign the records; a domain in OWNER_SIGNED needs this")
	fs.DurationVar(&o.SignFor, "sign-for", 0, "`TIME` for which the signatures of --sign-data are valid (default: 24h)")
}
