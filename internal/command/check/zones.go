package check

import (
	"context"
	"fmt"
	"iter"
	"slices"

	"github.com/miekg/dns"

	"github.com/sig0proxy/sig0proxy/internal/format/wire"
	"github.com/sig0proxy/sig0proxy/internal/upstream/route"
)

// hasOtherRoute reports whether the updates of a name go to another route.
func (u *upstream) hasOtherRoute(name wire.Name) bool {
	return u.rules.Routes.Find([]byte(name), dns.TypeSOA, route.Privileged) != u.route
}

// withDomainZones adds the zones that hold the domains of register and claim rules.
func (u *upstream) withDomainZones(ctx context.Context, zones []wire.Name) []wire.Name {
	for _, domain := range slices.DeleteFunc(u.files.Policy.Domains(), u.hasOtherRoute) {
		zone := u.zoneOf(ctx, domain)
		if zone == "" {
			u.fail(u.subject, fmt.Sprintf("it serves no zone that contains %s, so no name there can be registered or claimed", domain),
				"correct the rule's domain; or point "+u.setting+" at the zone's primary, and let this proxy query it")
			continue
		}
		u.ok(u.subject, fmt.Sprintf("names below %s go into its zone %s", domain, zone))
		if !slices.Contains(zones, zone) {
			zones = append(zones, zone)
		}
	}
	return zones
}

// findZones returns the zones whose updates go to this route.
func (u *upstream) findZones(ctx context.Context) []wire.Name {
	if len(u.Zones) > 0 {
		return slices.DeleteFunc(slices.Clone(u.Zones), u.hasOtherRoute)
	}
	for _, name := range u.only.LikelyNames(u.route) {
		if zone := u.zoneOf(ctx, name); zone != "" {
			return []wire.Name{zone}
		}
	}
	return nil
}

// servedName returns the name to test signatures with: a zone that the upstream
// serves, if one is known.
func (u *upstream) servedName(ctx context.Context, zones []wire.Name) wire.Name {
	for _, zone := range zones {
		if len(zones) == 1 || u.zoneOf(ctx, zone) != "" {
			return zone
		}
	}
	return u.route.Zones[0]
}

// zoneOf returns the upstream's zone that holds name, or zero if it shows none.
func (u *upstream) zoneOf(ctx context.Context, name wire.Name) wire.Name {
	for r := range u.authoritative(ctx, name, dns.TypeSOA) {
		for record := range r.Records() {
			if record.Type == dns.TypeSOA && name.Within(r.Owner(record)) { // An alias may lead to another zone.
				return r.Owner(record)
			}
		}
	}
	return ""
}

// authoritative asks without our signature and then with it, and yields each reply that has AA.
func (u *upstream) authoritative(ctx context.Context, name wire.Name, qtype uint16) iter.Seq[*result] {
	return func(yield func(*result) bool) {
		for _, scheme := range slices.Compact([]wire.Scheme{wire.Unsigned, u.route.Sign}) {
			r, err := u.send(ctx, probe{message: wire.NewQuery(name, qtype, 0, false), scheme: scheme})
			if err == nil && wire.Has(r.Bytes, wire.FlagAA) && !yield(r) {
				return
			}
		}
	}
}

func (u *upstream) takesUpdates(ctx context.Context, zones []wire.Name) {
	switch {
	case len(u.files.Policy.UpdatedNames()) == 0 || u.route.Only == route.Queries || u.route.Only == route.Notifies:
	case len(zones) == 0 && len(u.Zones) == 0:
		u.skip(u.subject, "no zone to try an update on; name one with --zone")
	default:
		for _, zone := range zones {
			u.takesUpdate(ctx, zone)
		}
	}
}

func (u *upstream) takesUpdate(ctx context.Context, zone wire.Name) {
	r := u.ask(ctx, probe{message: emptyUpdate(zone), scheme: u.route.Sign, stream: true}, "check the upstream's log")
	switch {
	case r == nil:
	case r.Rcode() != dns.RcodeSuccess:
		cause, fix := u.whyNoUpdate(ctx, zone, r)
		u.fail(u.subject, fmt.Sprintf("it answers %s to an empty update of %s%s", wire.RcodeName(r.Rcode()), zone, cause), fix)
	case u.route.Sign == wire.TSIG && r.verifyErr != nil:
		u.fail(u.subject, fmt.Sprintf("its reply to an empty update of %s does not verify: %v", zone, r.verifyErr),
			"point "+u.setting+" at the zone's primary, with nothing in between that answers or rewrites updates")
	default:
		u.ok(u.subject, "it accepts our empty update of "+zone.String())
	}
}

// whyNoUpdate asks what the upstream serves, since the RCODE does not tell: NOTAUTH
// is Knot's for a missing zone and a missing right alike, and REFUSED is PowerDNS's.
func (u *upstream) whyNoUpdate(ctx context.Context, zone wire.Name, r *result) (cause, fix string) {
	const allow = "BIND needs allow-update or update-policy. Knot needs an acl with action update. " +
		"PowerDNS needs dnsupdate=yes and TSIG-ALLOW-DNSUPDATE. A sig0proxy needs a grant"
	if r.Rcode() == dns.RcodeNotImplemented {
		return ": like NSD, it takes no updates at all", "send updates to a primary that takes them, through " + u.setting + " or a route"
	}
	switch parent := u.zoneOf(ctx, zone); {
	case parent == "" && u.route.Sign != wire.TSIG && u.route.Sign != wire.Unsigned && r.Rcode() == dns.RcodeRefused:
		// A gateway may send its queries to a resolver, so they say nothing of its zones.
		return "", "let our key update the zone. " + allow + ". If updates are for another zone, name it with --zone"
	case parent == "":
		return ": it does not serve that zone, or does not let us query it",
			"point " + u.setting + " at the zone's primary, and let this proxy query it; if updates are for another zone, name it with --zone"
	case parent != zone:
		return ": that is not a zone, but a name in " + parent.String(), "pass --zone " + parent.String()
	case u.route.Sign == wire.Unsigned:
		return ": it serves the zone, but our updates are unsigned", "set " + u.setting + "_TSIG_KEY to a key that may update the zone. " + allow
	}
	return ": it serves the zone, but does not let our key update it",
		"make sure that it is the primary, and let our key update the zone. " + allow + ". If updates are for another zone, name it with --zone"
}
