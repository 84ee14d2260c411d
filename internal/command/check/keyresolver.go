package check

import (
	"context"
	"fmt"
	"slices"

	"github.com/miekg/dns"

	"github.com/sig0proxy/sig0proxy/internal/daemon/config"
	"github.com/sig0proxy/sig0proxy/internal/daemon/server"
	"github.com/sig0proxy/sig0proxy/internal/format/wire"
	"github.com/sig0proxy/sig0proxy/internal/upstream/keylookup"
	"github.com/sig0proxy/sig0proxy/internal/upstream/route"
	"github.com/sig0proxy/sig0proxy/keycache"
	"github.com/sig0proxy/sig0proxy/resolverclient"
)

// maxGuesses bounds the names and subnets that one test tries.
const maxGuesses = 8

// keyResolvers tests each server that KEY lookups go to, by itself.
func (c *checker) keyResolvers(ctx context.Context) {
	names := c.namesTrustedByFlags()
	if len(names) == 0 {
		return
	}
	for _, address := range c.settings.KeyResolver {
		c.withUpstreams(c.withKeyResolver(address), func(only *server.Upstreams) { c.keyResolver(ctx, only, address, names) })
	}
	if len(c.settings.KeyResolver) > 0 {
		return
	}
	c.eachUpstream(ctx, func(ctx context.Context, r config.Route, address resolverclient.Address, only *server.Upstreams) {
		routes := only.Rules().Routes
		ours := routes.Find([]byte(r.AllZones()[0]), dns.TypeKEY, route.Queries)
		elsewhere := func(name wire.Name) bool {
			return ours.Only != r.Kind() || routes.Find([]byte(name), dns.TypeKEY, route.Queries) != ours
		}
		c.keyResolver(ctx, only, address, slices.DeleteFunc(slices.Clone(names), elsewhere))
	})
}

// withKeyResolver returns the settings with just one KEY_RESOLVER, which keeps the
// keys of a route that it shares.
func (c *checker) withKeyResolver(address resolverclient.Address) *config.Settings {
	for i, r := range c.settings.AllRoutes() {
		if slices.Equal(r.Addresses, c.settings.KeyResolver) {
			return c.narrowed(i, address)
		}
	}
	s := c.settings
	s.KeyResolver = config.Addresses{address}
	return &s
}

// namesTrustedByFlags returns the zones and signers whose KEYs are looked up, and are under
// none of the operator's anchors. Only the AA or AD flag of a reply vouches for those.
func (c *checker) namesTrustedByFlags() []wire.Name {
	names := slices.Clone(c.settings.KeyZones)
	for _, r := range c.settings.AllRoutes() {
		names = append(names, r.Signers...)
	}
	for _, key := range c.files.TrustedKeys {
		pinned := wire.MustName(key.Name())
		names = slices.DeleteFunc(names, func(name wire.Name) bool { return name == pinned && !slices.Contains(c.settings.KeyZones, name) })
	}
	for _, anchor := range c.files.Anchors {
		if zone, err := wire.ParseName(anchor.Header().Name); err == nil {
			names = slices.DeleteFunc(names, func(name wire.Name) bool { return name.Within(zone) })
		}
	}
	slices.Sort(names)
	return slices.Compact(names)
}

// keyResolver asks twice about a new name. A server that has AA only the second
// time sets AA on cached answers.
func (c *checker) keyResolver(ctx context.Context, only *server.Upstreams, address resolverclient.Address, names []wire.Name) {
	subject := "key resolver " + address.String()
	for _, name := range names[:min(len(names), maxGuesses)] {
		q := keycache.Query{Name: keylookup.FreshName(name).String(), Type: dns.TypeKEY}
		first, err := only.Lookup(ctx, q)
		if err != nil {
			c.warn(subject, fmt.Sprintf("KEYs under %s cannot be looked up: %v", name, err))
			return
		}
		if !first.Protected || wire.Has(first.Message, wire.FlagAA|wire.FlagAD) {
			continue
		}
		if second, err := only.Lookup(ctx, q); err == nil && wire.Has(second.Message, wire.FlagAA) {
			c.warn(subject, fmt.Sprintf("it sets AA on cached answers, as CoreDNS does, so KEYs under %s are trusted only if DNSSEC "+
				"validates them; point KEY_RESOLVER at the zone's own server, or set TRUST_ANCHORS", name))
		}
	}
}
