package check

import (
	"cmp"
	"context"
	"crypto/rand"
	"fmt"
	"net/netip"
	"slices"
	"strings"

	"github.com/miekg/dns"

	"github.com/sig0proxy/sig0proxy/internal/format/printable"
	"github.com/sig0proxy/sig0proxy/internal/format/srp"
	"github.com/sig0proxy/sig0proxy/internal/format/wire"
	"github.com/sig0proxy/sig0proxy/internal/listener"
)

// maxRegistrars bounds the SRV targets whose addresses are tested.
const maxRegistrars = 8

// A discoveryTest looks for the records by which hosts find the registrar of one domain
// (RFC 9665, 3.1.1). It never fails, since Thread devices need none of them.
type discoveryTest struct {
	*upstream
	domain, zone wire.Name
	// subnets are the domains that hosts derive from the networks of the domain's rules.
	subnets []wire.Name
	// faults say what is wrong, and lines are the records that would mend it.
	faults, lines []string
	// unanswered is a name for which the upstream gave no authoritative answer.
	unanswered string
	// suggested has the lines, and the names of PTR records, that are printed already.
	// The domains of a zone share one registrar and one default.
	suggested map[string]bool
}

// discovery tests the domain of each register rule.
func (u *upstream) discovery(ctx context.Context) {
	var domains []wire.Name
	subnets := map[wire.Name][]wire.Name{}
	for domain, network := range u.files.Policy.RegisterRules() {
		// A device that registers in the default domain is told its registrar by other means.
		if !slices.Contains(domains, domain) && domain != srp.DefaultDomain && !u.hasOtherRoute(domain) {
			domains = append(domains, domain)
		}
		subnets[domain] = append(subnets[domain], srp.SubnetDomain(network))
	}
	suggested := map[string]bool{}
	for _, domain := range domains {
		if zone := u.zoneOf(ctx, domain); zone != "" { // withDomainZones has reported a missing zone.
			d := discoveryTest{upstream: u, domain: domain, zone: zone, subnets: subnets[domain], suggested: suggested}
			d.registrars(ctx)
			d.pointers(ctx)
			d.print()
		}
	}
}

// registrars tests the SRV records at the zone's apex.
func (d *discoveryTest) registrars(ctx context.Context) {
	var targets []string
	var missing []srp.Prefix
	for _, prefix := range []srp.Prefix{srp.Registrar, srp.RegistrarOverTLS} {
		records := d.records(ctx, prefix.At(d.zone), dns.TypeSRV)
		if len(records) == 0 && d.domain != d.zone {
			records = d.moveToApex(ctx, prefix)
		}
		if len(records) == 0 {
			missing = append(missing, prefix)
		}
		for _, rr := range records {
			if s, ok := rr.(*dns.SRV); ok && s.Target != "." && !slices.Contains(targets, s.Target) {
				targets = append(targets, s.Target)
			}
		}
	}
	for _, prefix := range missing {
		switch endpoint, ok := d.listener(prefix); {
		case ok:
			if len(targets) == 0 {
				targets = []string{d.nameForRegistrar(ctx)}
			}
			d.missing(prefix.At(d.zone), dns.TypeSRV, fmt.Sprintf("0 0 %d %s", endpoint.Addr.Port(), targets[0]))
		case prefix == srp.RegistrarOverTLS:
			d.faults = append(d.faults, "LISTEN has no tls:// address, which some hosts require")
		}
	}
	for _, target := range targets[:min(len(targets), maxRegistrars)] {
		if d.isTaken(ctx, target) {
			d.faults = append(d.faults, fmt.Sprintf("the registrar's name %s belongs to a client's KEY, so that client can change its address", target))
		}
		d.address(ctx, target)
	}
}

// nameForRegistrar returns a name in the zone that no client has taken.
func (d *discoveryTest) nameForRegistrar(ctx context.Context) string {
	name := srp.Prefix("registrar").At(d.zone)
	if d.isTaken(ctx, name) {
		return srp.Prefix("registrar-" + strings.ToLower(rand.Text()[:6])).At(d.zone)
	}
	return name
}

// isTaken reports whether a name is open to strangers, and has a KEY that may be theirs.
func (d *discoveryTest) isTaken(ctx context.Context, text string) bool {
	name, err := wire.ParseName(text)
	return err == nil && name.Within(d.zone) && d.files.Policy.InEnrolmentDomain(name) && !slices.Contains(d.rules.Identities, name) &&
		len(d.records(ctx, text, dns.TypeKEY)) > 0
}

// moveToApex returns the SRV records that are at the domain, and suggests them for the apex.
func (d *discoveryTest) moveToApex(ctx context.Context, prefix srp.Prefix) []dns.RR {
	records := d.records(ctx, prefix.At(d.domain), dns.TypeSRV)
	if len(records) > 0 {
		d.faults = append(d.faults, fmt.Sprintf("hosts do not find %s, because they look only at the zone's apex", prefix.At(d.domain)))
	}
	for _, rr := range records[:min(len(records), maxRegistrars)] {
		d.suggest(prefix.At(d.zone), dns.TypeSRV, strings.TrimPrefix(rr.String(), rr.Header().String()))
	}
	return records
}

// listener returns the endpoint that an SRV record would lead to, and prefers one that other machines reach.
func (d *discoveryTest) listener(prefix srp.Prefix) (best listener.Endpoint, found bool) {
	for _, e := range d.settings.Listen {
		suits := prefix == srp.RegistrarOverTLS && e.Scheme == "tls" || prefix == srp.Registrar && !e.Encrypted()
		if suits && (!found || best.Addr.Addr().IsLoopback()) {
			best, found = e, true
		}
	}
	return best, found
}

// address tests that a target in the zone has an address.
func (d *discoveryTest) address(ctx context.Context, target string) {
	name, err := wire.ParseName(target)
	if err != nil || !name.Within(d.zone) || d.zoneOf(ctx, name) != d.zone ||
		len(d.records(ctx, target, dns.TypeA)) > 0 || len(d.records(ctx, target, dns.TypeAAAA)) > 0 {
		return
	}
	var addr netip.Addr
	for _, prefix := range []srp.Prefix{srp.Registrar, srp.RegistrarOverTLS} {
		if e, _ := d.listener(prefix); e.Addr.Addr().IsGlobalUnicast() {
			addr = cmp.Or(addr, e.Addr.Addr())
		}
	}
	switch {
	case addr.Is4():
		d.missing(target, dns.TypeA, addr.String())
	case addr.Is6():
		d.missing(target, dns.TypeAAAA, addr.String())
	default:
		d.missing(target, dns.TypeA, "ADDRESS ; the address at which hosts reach this proxy")
	}
}

// pointers tests the PTR records of RFC 6763, 11. The search domain that hosts are given is
// not known here, so they may be at the domain, above it in the zone, or at a rule's subnet.
func (d *discoveryTest) pointers(ctx context.Context) {
	var places []wire.Name
	for name := d.domain; name.Within(d.zone); name = name.Parent() {
		places = append(places, name)
	}
	for _, subnet := range d.subnets[:min(len(d.subnets), maxGuesses)] {
		if d.zoneOf(ctx, subnet) != "" {
			places = append(places, subnet)
		}
	}
	for _, prefix := range []srp.Prefix{srp.RegistrationDomains, srp.DefaultRegistrationDomain, srp.BrowseDomains, srp.AutomaticBrowseDomains} {
		isDefault := prefix == srp.DefaultRegistrationDomain
		leadsHere := func(rr dns.RR) bool {
			ptr, ok := rr.(*dns.PTR)
			if !ok {
				return false
			}
			target, _ := wire.ParseName(ptr.Ptr)
			return target == d.domain || isDefault // The default may rightly be another domain.
		}
		there := func(place wire.Name) bool {
			return slices.ContainsFunc(d.records(ctx, prefix.At(place), dns.TypePTR), leadsHere)
		}
		if name := prefix.At(d.zone); !slices.ContainsFunc(places, there) && (!isDefault || !d.suggested[name]) {
			d.suggested[name] = true
			d.missing(name, dns.TypePTR, d.domain.String())
		}
	}
}

// records returns the answer section for a name, which may hold an alias too.
func (d *discoveryTest) records(ctx context.Context, text string, qtype uint16) []dns.RR {
	name, err := wire.ParseName(text)
	if err != nil {
		return nil
	}
	for r := range d.authoritative(ctx, name, qtype) {
		var reply dns.Msg
		if reply.Unpack(r.Stripped(nil)) == nil && (reply.Rcode == dns.RcodeSuccess || reply.Rcode == dns.RcodeNameError) {
			return reply.Answer
		}
	}
	d.unanswered = cmp.Or(d.unanswered, text)
	return nil
}

func (d *discoveryTest) missing(name string, rrtype uint16, data string) {
	const fault = "records are missing"
	if !slices.Contains(d.faults, fault) {
		d.faults = append(d.faults, fault)
	}
	d.suggest(name, rrtype, data)
}

func (d *discoveryTest) suggest(name string, rrtype uint16, data string) {
	if line := fmt.Sprintf("%s 3600 IN %s %s", name, dns.Type(rrtype), data); !d.suggested[line] {
		d.suggested[line] = true
		d.lines = append(d.lines, line)
	}
}

func (d *discoveryTest) print() {
	switch subject := "discovery of " + d.domain.String(); {
	case d.unanswered != "":
		d.skip(subject, fmt.Sprintf("%s gives no authoritative answer for %s", d.subject, d.unanswered))
	case len(d.faults) == 0:
		d.ok(subject, fmt.Sprintf("%s has the records that lead hosts to the registrar", d.subject))
	default:
		d.warn(subject, fmt.Sprintf("at %s, %s; ignore this if only Thread devices register there", d.subject, strings.Join(d.faults, "; ")))
		for _, line := range d.lines {
			fmt.Fprintf(d.out, "      add: %s\n", printable.ASCII(line))
		}
	}
}
