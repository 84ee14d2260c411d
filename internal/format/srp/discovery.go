package srp

import (
	"net/netip"

	"github.com/miekg/dns"

	"github.com/sig0proxy/sig0proxy/internal/format/wire"
)

// A Prefix is the labels that go before a domain, to make the name of a record that hosts look for.
type Prefix string

// The PTR records of RFC 6763, 11, are at a domain that a host gets from its network.
const (
	RegistrationDomains       Prefix = "r._dns-sd._udp"
	DefaultRegistrationDomain Prefix = "dr._dns-sd._udp"
	BrowseDomains             Prefix = "b._dns-sd._udp"
	AutomaticBrowseDomains    Prefix = "lb._dns-sd._udp"
)

// The SRV records of RFC 9665, 3.1.1, are at the apex of the zone that holds the registration domain.
const (
	Registrar        Prefix = "_dnssd-srp._tcp"
	RegistrarOverTLS Prefix = "_dnssd-srp-tls._tcp"
)

// At returns the record's name in a domain, in zone-file notation. It may be too long to exist.
func (p Prefix) At(domain wire.Name) string {
	if domain == wire.Root {
		return string(p) + "."
	}
	return string(p) + "." + domain.String()
}

// SubnetDomain returns the domain in which the hosts of a subnet look for the PTR records:
// the reverse name of its base address (RFC 6763, 11).
func SubnetDomain(subnet netip.Prefix) wire.Name {
	name, _ := dns.ReverseAddr(subnet.Masked().Addr().String()) // It fails only for what is no address.
	return wire.MustName(name)
}
