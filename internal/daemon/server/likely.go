package server

import (
	"slices"

	"github.com/miekg/dns"

	"github.com/sig0proxy/sig0proxy/internal/format/wire"
	"github.com/sig0proxy/sig0proxy/internal/upstream/route"
)

// maxGuesses bounds the names of each kind that are tried to find a zone.
const maxGuesses = 8

// LikelyNames returns names from the settings and the policy whose updates go to a route. Its
// upstreams probably serve a zone that holds one of them.
func (u *Upstreams) LikelyNames(r *route.Route) []wire.Name {
	g := u.current.Load()
	guesses := slices.Concat(r.Zones, u.settings.KeyZones)
	for _, key := range g.files.TrustedKeys[:min(len(g.files.TrustedKeys), maxGuesses/2)] {
		guesses = append(guesses, wire.MustName(key.Name()))
	}
	if g.files.HostKey != nil {
		guesses = append(guesses, wire.MustName(g.files.HostKey.Public().Name()))
	}
	usable := func(names []wire.Name) []wire.Name {
		names = slices.DeleteFunc(names, func(name wire.Name) bool {
			return name == wire.Root || g.rules.Routes.Find([]byte(name), dns.TypeSOA, route.Privileged) != r
		})
		return names[:min(len(names), maxGuesses)]
	}
	return slices.Concat(usable(guesses), usable(g.files.Policy.UpdatedNames()))
}
