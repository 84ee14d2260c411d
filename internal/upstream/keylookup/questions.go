package keylookup

import (
	"strings"

	"github.com/miekg/dns"

	"github.com/sig0proxy/sig0proxy/internal/format/wire"
)

// madeUpPrefix begins the label of each name that a lookup makes up, here or in
// package keycache.
const madeUpPrefix = "sig0proxy-"

// CouldAsk reports whether a question could be part of a lookup of signer's KEY: for
// the KEY, for the chain above it, or a test for a wildcard or for authority. Signing
// such a query with that very key would have the peer look it up again, without end.
func CouldAsk(signer, name wire.Name, qtype uint16) bool {
	switch qtype {
	case dns.TypeKEY, dns.TypeDS, dns.TypeDNSKEY:
		// The test for authority may follow that for a wildcard, and add its own label.
		for len(name) > 1 && (name.IsWildcard() || strings.HasPrefix(string(name[1:]), madeUpPrefix)) {
			name = name.Parent()
		}
		return name != "" && signer.Within(name)
	case dns.TypeCNAME:
		return name.IsWildcard() && signer.Within(name.Parent())
	case dns.TypeSOA:
		return name == signer || signer.IsWildcard() && name == signer.Parent()
	}
	return false
}
