package main

import (
	"flag"

	"github.com/sig0proxy/sig0proxy/internal/trust/holder"
)

// addHolderFlags gives a command the proxy's two settings for where keys are held.
func addHolderFlags(fs *flag.FlagSet, places *holder.Places) {
	fs.StringVar(&places.Agent, "host-key-agent", "", "`SOCKET` of the SSH agent (default SIG0PROXY_HOST_KEY_AGENT, or else SSH_AUTH_SOCK)")
	fs.StringVar(&places.TPM, "host-key-tpm", "", "`PATH` of the TPM's device or socket (default SIG0PROXY_HOST_KEY_TPM, or else /dev/tpmrm0)")
	*places = holder.PlacesInEnvironment()
}
