package owner

import (
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/miekg/dns"

	"github.com/sig0proxy/sig0proxy/internal/format/wire"
	"github.com/sig0proxy/sig0proxy/internal/stage/refusal"
	"github.com/sig0proxy/sig0proxy/internal/testpeer"
)

// besideEachProver runs a test with the settings of each other prover that can take the domain's queries.
func besideEachProver(t *testing.T, test func(*testing.T, settings)) {
	t.Helper()
	anchors := testpeer.WriteFile(t, t.TempDir(), "anchors", "other.test. ZA-SHA256 "+strings.Repeat("0", 64))
	for name, more := range map[string]settings{
		"DNSSEC":            {"DNSSEC": "validate", "DNSSEC_INSECURE_ZONES": zone, "TRUST_ANCHORS": testpeer.WriteFile(t, t.TempDir(), "ds", "other.test. DS 1 15 2 "+strings.Repeat("0", 64))},
		"Simple Secure DNS": {"SIMPLE_ANCHORS": anchors},
	} {
		t.Run(name, func(t *testing.T) { test(t, more) })
	}
}

func TestFailoverBesideAnotherProver(t *testing.T) {
	t.Parallel()
	key := newKey("*.hosts", hostKey|general)
	const address = "a.hosts 60 A 192.0.2.1"
	broken := serving(t, "a.hosts A 192.0.2.66", stored(key, time.Hour, address), "b.hosts A 192.0.2.66")
	honest := serving(t, signed(key, time.Hour, address), "b.hosts A 192.0.2.66")
	besideEachProver(t, func(t *testing.T, more settings) {
		both := settings{"UPSTREAM": "tcp://" + broken.Addr.String() + ",tcp://" + honest.Addr.String(), "UPSTREAM_SELECT": "order"}
		proxy := testpeer.Proxy(t, reading(honest.Addr, pinning(t, key), more, both))
		expect(t, proxy, "a.hosts", dns.TypeA, "192.0.2.1")
		expect(t, proxy, "b.hosts", dns.TypeA, failed(refusal.OwnerUnsigned))
	})
}

func TestALongAnswerBesideAnotherProverIsTruncatedAndNotEmpty(t *testing.T) {
	t.Parallel()
	key := newKey("a.hosts", hostKey)
	var lines []string
	for i := range 10 {
		lines = append(lines, fmt.Sprintf("a.hosts 60 TXT %0200d", i))
	}
	primary := serving(t, signed(key, time.Hour, lines...))
	besideEachProver(t, func(t *testing.T, more settings) {
		proxy := testpeer.Proxy(t, reading(primary.Addr, pinning(t, key), more))
		reply := testpeer.Must(testpeer.Exchange("udp", proxy.Addr, testpeer.Must(query("a.hosts", dns.TypeTXT).Pack())))
		if !wire.Has(reply, wire.FlagTC) {
			t.Errorf("TC is not set:\n%s", testpeer.Unpack(reply))
		}
	})
}

// A cache would apply the DNAME to the names in the domain.
func TestADNAMEAboveTheDomainIsLeftOut(t *testing.T) {
	t.Parallel()
	upstream := testpeer.NewMock(t, func(p *testpeer.Packet) {
		m := testpeer.Unpack(p.Bytes)
		dname := testpeer.Must(dns.NewRR(zone + " DNAME invalid."))
		m.Response, m.Extra = true, append(m.Extra, dname)
		m.Answer = []dns.RR{dname, testpeer.Must(dns.NewRR(full("www") + " CNAME www.invalid."))}
		p.Send(testpeer.Must(m.Pack()))
	})
	reply := ask(t, testpeer.Proxy(t, reading(upstream.Addr, pinning(t, newKey("a.hosts", hostKey)))), query("www", dns.TypeA))
	if strings.Contains(reply.String(), "DNAME") || len(reply.Answer) != 1 {
		t.Errorf("got:\n%s", reply)
	}
}

func TestAnUnknownKeyGetsNoRecordOfTheDomain(t *testing.T) {
	t.Parallel()
	s := newSite(t, "Knot", "a.hosts A 192.0.2.66\nin CNAME a.hosts", pinning(t, newKey("a.hosts", hostKey)))
	reader := testpeer.Proxy(t, reading(s.primary.Addr, pinning(t, newKey("a.hosts", hostKey))))
	for name, want := range map[string]string{"a.hosts": refusal.OwnerUnchecked.Error(), "in": refusal.OwnerUnchecked.Error(), "ns": ""} {
		reply := testpeer.Must(testpeer.Exchange("tcp", reader.Addr, s.operator.Sign(testpeer.Must(query(name, dns.TypeA).Pack()))))
		if got := testpeer.Why(reply); got != want || (len(testpeer.Unpack(reply).Answer) > 0) != (want == "") {
			t.Errorf("%s: got\n%s", name, testpeer.Unpack(reply))
		}
	}
}
