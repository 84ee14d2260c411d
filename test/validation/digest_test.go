package validation

import (
	"fmt"
	"slices"
	"strings"
	"testing"

	"github.com/miekg/dns"

	"github.com/sig0proxy/sig0proxy/internal/testpeer"
)

// startPrimary starts Knot with zones that it gives digests, or signs, as their names say.
// Each takes several messages to transfer.
func startPrimary(t *testing.T) *testpeer.Server {
	t.Helper()
	var records strings.Builder
	records.WriteString(content("Other.Test.") + "\\200.a A 192.0.2.9\n\\001.a A 192.0.2.9\nA- NAPTR 1 1 U S \"\" Target\nglue.open A 192.0.2.9\n")
	for i := range 100 {
		fmt.Fprintf(&records, "h%d TXT %s\n", i, strings.Repeat("x", 250))
	}
	dir, conf := t.TempDir(), "acl:\n  - id: local\n    address: 127.0.0.1\n    action: [transfer, update]\n"
	zones := map[string]string{
		"sha384.test.": "zonemd-generate: zonemd-sha384", "sha512.test.": "zonemd-generate: zonemd-sha512", "none.test.": "",
		"signed.test.": "zonemd-generate: zonemd-sha384\n    dnssec-signing: on", "signednone.test.": "dnssec-signing: on",
	}
	for name, options := range zones {
		file := testpeer.WriteFile(t, dir, name, testpeer.Zone{Name: name, Records: records.String()}.Text())
		conf += fmt.Sprintf("zone:\n  - domain: %s\n    file: %s\n    acl: local\n    zonefile-sync: -1\n    %s\n", name, file, options)
	}
	knot := testpeer.Knot(t, testpeer.Authority{Extra: conf})
	for name := range zones {
		knot.Await(t, name, func() bool { return serialOf(t, knot, name) > 0 })
	}
	return knot
}

func serialOf(t *testing.T, server *testpeer.Server, zone string) uint32 {
	t.Helper()
	for _, rr := range ask(t, server.Addr, query(zone, dns.TypeSOA, false)).Answer {
		return rr.(*dns.SOA).Serial
	}
	return 0
}

func digesting(relay *testpeer.Relay, mode string, more ...settings) settings {
	return testpeer.Merged(settings{
		"UPSTREAM": relay.Addr.String(), "UPSTREAM_TIMEOUT": waitLimit.String(), "POLICY": "grant 127.0.0.1 transfer *;", "TRANSFER_DIGEST": mode,
	}, testpeer.Merged(more...))
}

// inTransfers is the script of a relay that applies each's change to transfers alone.
func inTransfers(change func(string, []dns.RR) []dns.RR, zone string) testpeer.Script {
	return editing(func(m *dns.Msg) {
		if len(m.Question) == 0 || m.Question[0].Qtype == dns.TypeAXFR || m.Question[0].Qtype == dns.TypeIXFR {
			m.Answer = change(zone, m.Answer)
		}
	})
}

// wantTransfer checks that a transfer is whole or, if there is a reason, that it fails for
// that and has no closing SOA.
func wantTransfer(t *testing.T, proxy *testpeer.Server, request *dns.Msg, reason string) {
	t.Helper()
	before := len(proxy.Log())
	records, err := transfer(proxy, request)
	closed := len(records) > 1 && records[len(records)-1].Header().Rrtype == dns.TypeSOA
	if (err == nil) != (reason == "") || closed != (reason == "") {
		t.Errorf("%s: %d records, closed: %t, %v; want the reason %q", request.Question[0].String(), len(records), closed, err, reason)
		return
	}
	proxy.Await(t, "the reason "+reason, func() bool { return strings.Contains(proxy.Log()[before:], reason) })
}

func axfr(zone string) *dns.Msg                { return new(dns.Msg).SetAxfr(zone) }
func ixfr(zone string, serial uint32) *dns.Msg { return new(dns.Msg).SetIxfr(zone, serial, ".", ".") }

func TestTransfersAreHeldToKnotsDigests(t *testing.T) {
	t.Parallel()
	knot := startPrimary(t)
	relay := testpeer.NewRelay(t, knot.Addr)
	var anchors string
	for _, zone := range []string{"signed.test.", "signednone.test."} {
		anchors += dsOf(ask(t, knot.Addr, query(zone, dns.TypeDNSKEY, false)).Answer).String() + "\n"
	}
	verify := testpeer.Proxy(t, digesting(relay, "verify", settings{"TRUST_ANCHORS": testpeer.WriteFile(t, t.TempDir(), "anchors", anchors)}))
	require := testpeer.Proxy(t, digesting(relay, "require", settings{"TRANSFER_DIGEST_MEMORY": "200KiB"}))

	t.Run("sound zones", func(t *testing.T) {
		for _, zone := range []string{"sha384.test.", "sha512.test.", "signed.test."} {
			for _, request := range []*dns.Msg{axfr(zone), ixfr(zone, 0)} {
				wantTransfer(t, verify, request, "")
				wantTransfer(t, require, request, "") // Its memory holds one zone at a time.
			}
		}
		for _, zone := range []string{"none.test.", "signednone.test."} {
			wantTransfer(t, verify, axfr(zone), "")
			wantTransfer(t, require, axfr(zone), "digest_missing")
		}
	})
	t.Run("changed in transit", func(t *testing.T) {
		defer relay.OnReply(testpeer.Pass)
		const zone = "sha384.test."
		relay.OnReply(inTransfers(each("www", dns.TypeA, func(rr dns.RR) bool { // Case is not covered.
			rr.Header().Name = strings.ToUpper(rr.Header().Name)
			return true
		}), zone))
		wantTransfer(t, verify, axfr(zone), "")
		for _, change := range []func(string, []dns.RR) []dns.RR{
			each("www", dns.TypeA, changeData), each("glue.open", dns.TypeA, changeData), each("h50", dns.TypeTXT, drop),
			each("mail", dns.TypeMX, func(rr dns.RR) bool { rr.Header().Ttl++; return true }),
			each("@", dns.TypeZONEMD, func(rr dns.RR) bool { rr.(*dns.ZONEMD).Hash = 200; return true }),
		} {
			relay.OnReply(inTransfers(change, zone))
			wantTransfer(t, verify, axfr(zone), "digest_wrong")
			wantTransfer(t, verify, ixfr(zone, 0), "digest_wrong")
		}
	})
	// miekg/dns, for one, stops at any SOA, whatever the RCODE of its message.
	t.Run("made to look whole", func(t *testing.T) {
		defer relay.OnReply(testpeer.Pass)
		for _, end := range []func(*dns.Msg){
			func(m *dns.Msg) { m.Rcode = dns.RcodeRefused },
			func(m *dns.Msg) { m.Answer[len(m.Answer)-1] = &dns.RFC3597{Hdr: *m.Answer[len(m.Answer)-1].Header()} },
		} {
			relay.OnReply(editing(func(m *dns.Msg) {
				if covered(m.Answer[len(m.Answer)-1]) == dns.TypeSOA {
					m.Answer = m.Answer[1:]
					end(m)
				}
			}))
			wantTransfer(t, require, axfr("sha384.test."), "bad_reply")
		}
	})
	// PowerDNS loads every section.
	t.Run("outside the answer section", func(t *testing.T) {
		defer relay.OnReply(testpeer.Pass)
		forged := []dns.RR{testpeer.Must(dns.NewRR("forged.sha384.test. A 203.0.113.66"))}
		for _, add := range []func(*dns.Msg){func(m *dns.Msg) { m.Ns = forged }, func(m *dns.Msg) { m.Extra = forged }} {
			relay.OnReply(editing(add))
			wantTransfer(t, verify, axfr("sha384.test."), "outside the answer section")
		}
	})
	t.Run("under an anchor", func(t *testing.T) {
		defer relay.OnReply(testpeer.Pass)
		const zone = "signed.test."
		for reason, change := range map[string]func(dns.RR) bool{"has no signature": unsign, "fits no trusted key": missign, "which the transfer lacks": drop} {
			relay.OnReply(inTransfers(each("@", dns.TypeZONEMD, change), zone))
			wantTransfer(t, verify, axfr(zone), reason)
		}
		relay.OnReply(editing(func(m *dns.Msg) { m.Answer = each("@", dns.TypeZONEMD, drop)(zone, m.Answer) }))
		wantTransfer(t, verify, axfr(zone), "digest_unproven")
	})
	t.Run("too large", func(t *testing.T) {
		small := testpeer.Proxy(t, digesting(relay, "verify", settings{"TRANSFER_DIGEST_MEMORY": "20KiB"}))
		wantTransfer(t, small, axfr("sha384.test."), "TRANSFER_DIGEST_MEMORY")
		wantTransfer(t, small, axfr("none.test."), "")
	})
	t.Run("an increment", func(t *testing.T) {
		const zone = "sha512.test."
		before := serialOf(t, knot, zone)
		if records, err := transfer(require, ixfr(zone, before)); err != nil || len(records) != 1 {
			t.Errorf("up to date: %d records, %v", len(records), err)
		}
		addRecord(t, knot, zone, "new")
		wantTransfer(t, verify, ixfr(zone, before), "")
		wantTransfer(t, require, ixfr(zone, before), "digest_needs_axfr")
	})
}

func addRecord(t *testing.T, server *testpeer.Server, zone, label string) {
	t.Helper()
	if got := testpeer.Status(exchange(t, server, testpeer.Update(zone, "add "+label+" A 192.0.2.77"))); got != "NOERROR" {
		t.Fatalf("the update got %s", got)
	}
}

func TestASecondaryLoadsOnlyWhatMatches(t *testing.T) {
	t.Parallel()
	const changed, sound = "sha384.test.", "sha512.test."
	knot := startPrimary(t)
	relay := testpeer.NewRelay(t, knot.Addr)
	relay.OnReply(inTransfers(each("www", dns.TypeA, changeData), changed))
	for name, start := range map[string]func(port string) *testpeer.Server{
		"BIND": func(port string) *testpeer.Server {
			const zone = "zone %q { type secondary; primaries { 127.0.0.1 port %s; }; check-names ignore; };\n"
			return testpeer.BIND(t, testpeer.Authority{Extra: fmt.Sprintf(zone, changed, port) + fmt.Sprintf(zone, sound, port)})
		},
		"NSD": func(port string) *testpeer.Server {
			const zone = "zone:\n  name: %q\n  request-xfr: 127.0.0.1@%s NOKEY\n  allow-notify: 127.0.0.1 NOKEY\n"
			return testpeer.NSD(t, testpeer.Authority{Extra: fmt.Sprintf(zone, changed, port) + fmt.Sprintf(zone, sound, port)})
		},
	} {
		proxy := testpeer.Proxy(t, digesting(relay, "require"))
		secondary := start(proxy.Port())
		secondary.Await(t, name+" to load the sound zone", func() bool { return serialOf(t, secondary, sound) > 0 })
		proxy.AwaitLog(t, "digest_wrong")
		secondary.Await(t, name+" to give up the other", func() bool {
			return slices.ContainsFunc(strings.Split(secondary.Log(), "\n"), func(line string) bool {
				return strings.Contains(line, "sha384.test") && strings.Contains(strings.ReplaceAll(line, " ", ""), "SERVFAIL")
			})
		})
		expect(t, secondary, new(dns.Msg).SetQuestion("www."+changed, dns.TypeA), "SERVFAIL")

		// Refused an increment, it takes the whole zone.
		addRecord(t, knot, sound, name)
		ask(t, secondary.Addr, new(dns.Msg).SetNotify(sound))
		secondary.Await(t, name+" to catch up", func() bool { return serialOf(t, secondary, sound) == serialOf(t, knot, sound) })
		proxy.AwaitLog(t, "digest_needs_axfr")
	}
}
