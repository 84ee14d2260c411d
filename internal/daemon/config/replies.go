package config

import (
	"net/netip"
	"slices"
	"strings"
)

// The widest networks in ALLOW_FROM that count as the operator's own.
const widestOwnIPv4, widestOwnIPv6 = 8, 32

// unrouted are the networks that the Internet does not route to, and that sites and
// clusters use for their own machines.
const unrouted = "127.0.0.0/8,::1,10.0.0.0/8,172.16.0.0/12,192.168.0.0/16,fc00::/7,100.64.0.0/10,169.254.0.0/16,fe80::/10,198.18.0.0/15,240.0.0.0/4"

// Exemptions are networks, among which "default" stands for the operator's own.
type Exemptions struct {
	own      bool
	networks Networks
}

// UnmarshalText reads a list of networks, or "none".
func (e *Exemptions) UnmarshalText(text []byte) error {
	items := strings.Split(string(text), ",")
	for i, item := range items {
		if strings.EqualFold(strings.TrimSpace(item), "default") {
			e.own, items[i] = true, unrouted
		}
	}
	return e.networks.UnmarshalText([]byte(strings.Join(items, ",")))
}

// UnlimitedNetworks returns those to which UDP_REPLY_RATE does not apply.
func (s *Settings) UnlimitedNetworks() []netip.Prefix {
	all := slices.Clone(s.UDPReplyExempt.networks)
	for _, network := range s.AllowFrom {
		widest := widestOwnIPv6
		if network.Addr().Is4() {
			widest = widestOwnIPv4
		}
		if s.UDPReplyExempt.own && network.Bits() >= widest && !slices.Contains(all, network) {
			all = append(all, network)
		}
	}
	return all
}
