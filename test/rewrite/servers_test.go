package rewrite

import (
	"net/netip"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/miekg/dns"

	"github.com/sig0proxy/sig0proxy/internal/format/wire"
	"github.com/sig0proxy/sig0proxy/internal/format/xfr"
	"github.com/sig0proxy/sig0proxy/internal/testpeer"
)

const zone = "example.test."

// operator has the key that the server takes. The proxy has it too.
var operator = testpeer.NewCredential("operator."+zone, wire.TSIG)

// A primary is a real server, and how its zone denies: "" if it is unsigned, or "NSEC" or "NSEC3".
type primary struct{ program, denial string }

var primaries = []primary{
	{"BIND", ""}, {"BIND", "NSEC"}, {"Knot", ""}, {"Knot", "NSEC"}, {"Knot", "NSEC3"}, {"PowerDNS", ""}, {"PowerDNS", "NSEC"},
}

func (p primary) String() string { return strings.TrimSpace(p.program + " " + p.denial) }

// hidesTypes reports whether no query can show that a name has a record of a private type.
func (p primary) hidesTypes() bool { return p == primary{"Knot", ""} }

func (p primary) start(t *testing.T) netip.AddrPort {
	a := testpeer.Authority{Keys: []testpeer.TSIGKey{operator.TSIG}, Zones: []testpeer.Zone{{Name: zone}}, Quiet: true}
	var server *testpeer.Server
	switch p.program {
	case "BIND":
		if p.denial != "" {
			a.Zones[0], _ = a.Zones[0].Signed(t, "ED25519")
			a.Options = `key-directory "` + filepath.Dir(a.Zones[0].File) + `";`
		}
		server = testpeer.BIND(t, a)
	case "Knot":
		if p.denial != "" {
			a.Options = "\npolicy:\n  - id: NSEC\n  - id: NSEC3\n    nsec3: on"
			a.Extra = "    dnssec-signing: on\n    dnssec-policy: " + p.denial + "\n"
		}
		server = testpeer.Knot(t, a)
	default:
		a.Options = "gsqlite3-dnssec=yes\ndnssec-key-cache-ttl=0"
		if server = testpeer.PowerDNS(t, a); p.denial != "" {
			testpeer.MustRun(t, "", "pdnsutil", "--config-dir", server.Dir, "secure-zone", zone)
		}
	}
	denies := func(rr dns.RR) bool { return dns.Type(rr.Header().Rrtype).String() == p.denial }
	if p.denial != "" && !slices.ContainsFunc(transfer(t, server.Addr), denies) {
		t.Fatal("the zone is not signed")
	}
	return server.Addr
}

func transfer(t *testing.T, server netip.AddrPort) (records []dns.RR) {
	t.Helper()
	request := operator.Sign(testpeer.Query(zone, dns.TypeAXFR))
	line, progress := testpeer.Dial(t, "tcp", server).Send(request), xfr.Follow(testpeer.Scan(request))
	defer line.Close()
	for !progress.Done() {
		msg := line.Receive()
		testpeer.NoError(t, progress.Add(testpeer.Scan(msg)))
		records = append(records, testpeer.Unpack(msg).Answer...)
	}
	if len(records) == 0 {
		t.Fatal("the transfer was refused")
	}
	return records
}

// contents returns the zone's records by their story's name, such as "p1.listed". They are written as in
// a [step], and those that the server makes are left out.
func contents(t *testing.T, server netip.AddrPort) map[string][]string {
	t.Helper()
	all := map[string][]string{}
	for _, rr := range transfer(t, server) {
		h, fields := rr.Header(), strings.SplitN(rr.String(), "\t", 5)
		labels := dns.SplitDomainName(strings.TrimSuffix(h.Name, zone))
		if len(labels) < 2 || h.Rrtype == dns.TypeRRSIG || h.Rrtype == dns.TypeNSEC {
			continue
		}
		owner, story := "@", strings.Join(labels[len(labels)-2:], ".")
		if len(labels) > 2 {
			owner = labels[0]
		}
		all[story] = append(all[story], strings.Join([]string{owner, fields[1], fields[3], fields[4]}, " "))
	}
	for _, records := range all {
		slices.Sort(records)
	}
	return all
}
