package register

import (
	"fmt"
	"net"
	"net/netip"
	"slices"
	"strings"

	"github.com/miekg/dns"

	"github.com/sig0proxy/sig0proxy/internal/command/client"
	"github.com/sig0proxy/sig0proxy/internal/format/srp"
	"github.com/sig0proxy/sig0proxy/internal/format/textfile"
	"github.com/sig0proxy/sig0proxy/internal/format/wire"
)

// The most that are taken from the system. The first two are the C library's old limits.
const maxResolvers, maxSearchDomains, maxSubnets = 3, 6, 4

// A Network is what a host knows before it has discovered anything.
type Network struct {
	// Resolvers are asked in order, until one answers. There is at least one.
	Resolvers []client.Server
	// Domains are asked in order for the registration domain.
	Domains []wire.Name
}

// ReadResolvConf returns the nameservers and the search domains in a resolv.conf.
func ReadResolvConf(path string) (n Network, _ error) {
	text, err := textfile.Read(path)
	if err != nil {
		return n, err
	}
	conf, err := dns.ClientConfigFromReader(strings.NewReader(text))
	if err != nil {
		return n, &textfile.Error{File: path, Err: err}
	}
	for _, host := range first(maxResolvers, conf.Servers) {
		server, err := client.ParseServer(host)
		if err != nil {
			return n, &textfile.Error{File: path, Err: err}
		}
		n.Resolvers = append(n.Resolvers, server)
	}
	if len(n.Resolvers) == 0 {
		// DHCP may not have written it yet, so this is worth another try.
		return n, fmt.Errorf("%w: %s has no nameserver line", client.ErrNoReply, path)
	}
	if i := slices.IndexFunc(conf.Search, func(s string) bool { return s[0] == '#' || s[0] == ';' }); i >= 0 {
		conf.Search = conf.Search[:i]
	}
	for _, text := range first(maxSearchDomains, conf.Search) {
		// systemd-resolved writes "search ." for none.
		if domain, err := wire.ParseName(text); err == nil && domain != wire.Root {
			n.Domains = append(n.Domains, domain)
		}
	}
	return n, nil
}

// SubnetDomains returns the domains of the subnets that addresses are in, except for
// loopback and link-local addresses (RFC 6763, 11).
func SubnetDomains(addresses []net.Addr) (domains []wire.Name) {
	for _, address := range addresses {
		if subnet, err := netip.ParsePrefix(address.String()); err == nil && subnet.Addr().IsGlobalUnicast() {
			if domain := srp.SubnetDomain(subnet); !slices.Contains(domains, domain) {
				domains = append(domains, domain)
			}
		}
	}
	return first(maxSubnets, domains)
}

func first[T any](n int, all []T) []T { return all[:min(n, len(all))] }
