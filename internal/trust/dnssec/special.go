package dnssec

import (
	"encoding/binary"
	"net/netip"
	"slices"
	"strconv"
	"strings"

	"github.com/miekg/dns"

	"github.com/sig0proxy/sig0proxy/internal/format/wire"
)

// A specialUse says what a resolver may answer by itself, unsigned, for a zone that is outside
// the public DNS (RFC 6761 and RFC 6303).
type specialUse uint8

const (
	_ specialUse = iota
	// siteZone has whatever a site puts there.
	siteZone
	// emptyZone has no names in the DNS. A denial needs no signature, but data still does.
	emptyZone
	// fixedZone has the same answers everywhere, so we give them ourselves.
	fixedZone
)

const localhost wire.Name = "\x09localhost\x00"

const fixedTTL = 3600

var specialZones = func() map[wire.Name]specialUse {
	zones := map[wire.Name]specialUse{}
	add := func(use specialUse, suffix, names string) {
		for name := range strings.FieldsSeq(names) {
			zones[wire.MustName(name+suffix)] = use
		}
	}
	add(fixedZone, "", "localhost invalid")                                          // RFC 6761
	add(emptyZone, "", "local onion alt")                                            // RFC 6762, 7686 and 9476
	add(siteZone, "", "test internal")                                               // RFC 6761, and ICANN's name for private use
	add(siteZone, ".arpa", "home resolver service ipv4only")                         // RFC 8375, 9462, 9665 and 8880
	add(siteZone, ".in-addr.arpa", "0 10 127 254.169 168.192 255.255.255.255")       // RFC 6303
	add(siteZone, ".in-addr.arpa", "2.0.192 100.51.198 113.0.203")                   // RFC 6303
	add(siteZone, ".0.0.192.in-addr.arpa", "170 171")                                // RFC 8880
	add(siteZone, ".ip6.arpa", "d.f 8.e.f 9.e.f a.e.f b.e.f 8.b.d.0.1.0.0.2")        // RFC 6303
	add(siteZone, strings.Repeat(".0", 31)+".ip6.arpa", "0 1")                       // RFC 6303
	add(siteZone, ".b.9.f.f.4.6.0.0.ip6.arpa", "1.0.0.0 0"+strings.Repeat(".0", 15)) // DNS64: RFC 8215 and 6052
	for n := 16; n <= 31; n++ {
		add(siteZone, ".172.in-addr.arpa", strconv.Itoa(n)) // RFC 6303
	}
	for n := 64; n <= 127; n++ {
		add(siteZone, ".100.in-addr.arpa", strconv.Itoa(n)) // RFC 7793
	}
	return zones
}()

// specialZoneOf returns the special-use zone that contains name. There is none if the operator has
// given an anchor in it.
func (qv *QueryValidator) specialZoneOf(name wire.Name) (apex wire.Name, _ specialUse) {
	for apex = name; apex != ""; apex = apex.Parent() {
		if use := specialZones[apex]; use != 0 && !qv.anchors.closest(name).Within(apex) {
			return apex, use
		}
	}
	return "", 0
}

// exemptZone returns the special-use zone that may give unsigned data for name, or an unsigned
// denial if denied is set. That holds only if the zone is outside the signed tree.
func (qv *QueryValidator) exemptZone(name wire.Name, denied bool) wire.Name {
	if apex, use := qv.specialZoneOf(name); use == siteZone || use == emptyZone && denied {
		return apex
	}
	return ""
}

// isPublicRoot reports whether an anchor is IANA's. We know without asking that its tree signs no
// special-use zone. Any other tree may, and has to prove that it does not.
func (qv *QueryValidator) isPublicRoot(anchor wire.Name) bool {
	return anchor == wire.Root && qv.publicRoot
}

func (a anchors) hasPublicRoot() bool {
	return slices.ContainsFunc(RootAnchors(), func(rr dns.RR) bool { return slices.Contains(a[wire.Root], dsDataOf(rr.(*dns.DS))) })
}

// Fixed reports whether the question has the same answer whatever the upstream says. Validate then
// takes an empty Reply.
func (qv *QueryValidator) Fixed() bool { return qv.fixedZoneOf(qv.question) != "" }

func (qv *QueryValidator) fixedZoneOf(q Question) wire.Name {
	name := nameForZone(q)
	apex, use := qv.specialZoneOf(name)
	if use != fixedZone || slices.ContainsFunc(qv.options.Insecure, name.Within) || apex != localhost && qv.anchors.closest(name) == "" {
		return ""
	}
	return apex
}

// addFixed answers as RFC 6761, 6.3 and 6.4 say: every name in localhost is the loopback address,
// and no name in invalid exists.
func (qv *QueryValidator) addFixed(apex wire.Name, q Question) {
	record := func(owner wire.Name, rrtype uint16, data string) wire.RR {
		return wire.RR{Owner: string(owner), Type: rrtype, Class: dns.ClassINET, TTL: fixedTTL, Data: data}
	}
	qv.out.Secure, qv.last = false, nil
	switch {
	case apex != localhost:
		qv.out.Rcode = dns.RcodeNameError
	case q.Type == dns.TypeA || q.Type == dns.TypeANY:
		qv.out.Answer = append(qv.out.Answer, record(q.Name, dns.TypeA, "\x7f\x00\x00\x01"))
		return
	case q.Type == dns.TypeAAAA:
		qv.out.Answer = append(qv.out.Answer, record(q.Name, dns.TypeAAAA, string(netip.IPv6Loopback().AsSlice())))
		return
	}
	soa := []byte(apex + wire.MustName("nobody.invalid"))
	for _, n := range [...]uint32{1, 3600, 1200, 604800, fixedTTL} { // RFC 6303, 3
		soa = binary.BigEndian.AppendUint32(soa, n)
	}
	qv.out.Authority = append(qv.out.Authority, record(apex, dns.TypeSOA, string(soa)))
}
