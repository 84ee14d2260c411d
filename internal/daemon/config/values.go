package config

import (
	"fmt"
	"net/netip"
	"slices"
	"strings"

	"github.com/sig0proxy/sig0proxy/internal/listener"
	"github.com/sig0proxy/sig0proxy/resolverclient"
	"github.com/sig0proxy/sig0proxy/sigzero"
)

// The types of the settings that are comma-separated lists.
type (
	// Paths are files or folders.
	Paths []string
	// Networks are prefixes or single addresses.
	Networks []netip.Prefix
	// Algorithms are given by number or mnemonic.
	Algorithms []sigzero.Algorithm
	// Endpoints are addresses to listen on.
	Endpoints []listener.Endpoint
	// Origins are web origins (RFC 6454).
	Origins []string
	// Addresses are upstreams.
	Addresses []resolverclient.Address
)

func parseList[L ~[]T, T any](list *L, text []byte, parse func(string) (T, error)) error {
	for item := range strings.SplitSeq(string(text), ",") {
		if item = strings.TrimSpace(item); item == "" {
			continue
		}
		value, err := parse(item)
		if err != nil {
			return err
		}
		*list = append(*list, value)
	}
	return nil
}

// UnmarshalText reads a list of paths.
func (p *Paths) UnmarshalText(text []byte) error {
	return parseList(p, text, func(s string) (string, error) { return s, nil })
}

// UnmarshalText reads a list of networks, or "none".
func (n *Networks) UnmarshalText(text []byte) error {
	if strings.EqualFold(string(text), "none") {
		return nil
	}
	return parseList(n, text, func(s string) (netip.Prefix, error) {
		network, err := netip.ParsePrefix(s)
		if addr, addrErr := netip.ParseAddr(s); addrErr == nil {
			network, err = addr.Prefix(addr.BitLen())
		}
		switch {
		case err != nil:
			return network, fmt.Errorf("%q is not a network; write it as 192.0.2.0/24 or 2001:db8::/32", s)
		case network.Addr().Is4In6():
			return network, fmt.Errorf("%q is an IPv4-mapped IPv6 address; write it as IPv4", s)
		}
		return network.Masked(), nil
	})
}

// UnmarshalText reads a list of algorithms.
func (a *Algorithms) UnmarshalText(text []byte) error {
	supported := []sigzero.Algorithm{
		sigzero.RSASHA1, sigzero.RSASHA1NSEC3SHA1, sigzero.RSASHA256, sigzero.RSASHA512,
		sigzero.ECDSAP256SHA256, sigzero.ECDSAP384SHA384, sigzero.ED25519, sigzero.ED448, sigzero.MLDSA44,
	}
	return parseList(a, text, func(s string) (sigzero.Algorithm, error) {
		algorithm, _ := sigzero.ParseAlgorithm(s)
		if !slices.Contains(supported, algorithm) {
			return 0, fmt.Errorf("algorithm %q is not supported; choose from 5, 7, 8, 10, 13, 14, 15, 16 and 18", s)
		}
		return algorithm, nil
	})
}

// UnmarshalText reads a list of endpoints.
func (e *Endpoints) UnmarshalText(text []byte) error {
	return parseList(e, text, listener.ParseEndpoint)
}

// UnmarshalText reads a list of origins.
func (o *Origins) UnmarshalText(text []byte) error { return parseList(o, text, listener.ParseOrigin) }

// UnmarshalText reads a list of upstreams, in which a path stands for the name
// servers of that resolv.conf.
func (a *Addresses) UnmarshalText(text []byte) error {
	var groups [][]resolverclient.Address
	err := parseList(&groups, text, func(s string) ([]resolverclient.Address, error) {
		if isPath(s) {
			return readResolvConf(s)
		}
		address, err := resolverclient.ParseAddress(s)
		return []resolverclient.Address{address}, err
	})
	*a = slices.Concat(groups...)
	return err
}
