package config

import (
	"fmt"
	"slices"
	"strings"

	"github.com/sig0proxy/sig0proxy/internal/upstream/route"
)

// Primaries returns a text that says where the updates of each zone go. It is the same for
// all replicas of a gateway, whatever their order of servers and their routes for queries.
func (s *Settings) Primaries() string {
	byZone := map[string][]string{}
	for _, kind := range []route.Kind{route.Everything, route.Privileged} { // The later one counts.
		for _, r := range s.AllRoutes() {
			if r.Kind() != kind {
				continue
			}
			for _, zone := range r.AllZones() {
				byZone[zone.String()] = r.servers()
			}
		}
	}
	return fmt.Sprint(byZone) // It sorts the zones.
}

func (u Upstream) servers() (servers []string) {
	if u.fromResolvConf { // Each replica's host may have its own.
		return []string{"resolv.conf"}
	}
	for _, a := range u.Addresses {
		servers = append(servers, strings.ToLower(a.HostPort()))
	}
	slices.Sort(servers)
	return slices.Compact(servers)
}

// namesResolvConf reports whether a list of upstreams has a path in it.
func namesResolvConf(list string) bool {
	var paths []bool
	_ = parseList(&paths, []byte(list), func(s string) (bool, error) { return isPath(s), nil }) // It has been checked.
	return slices.Contains(paths, true)
}
