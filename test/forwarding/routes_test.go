package forwarding

import (
	"fmt"
	"strings"
	"testing"

	"github.com/miekg/dns"

	"github.com/sig0proxy/sig0proxy/internal/format/wire"
	"github.com/sig0proxy/sig0proxy/internal/testpeer"
)

func TestQueriesToAResolverAndUpdatesToThePrimary(t *testing.T) {
	t.Parallel()
	primary, lab := startBIND(t), testpeer.NewMock(t, nobody.Answers)
	resolver := testpeer.Unbound(t, "", forwardTo(primary.Addr))
	d := start(t, resolver.Addr.String(), settings{
		"POLICY":         "grant 127.0.0.0/8 zonesub;",
		"ROUTES_0_ZONES": zone, "ROUTES_0_ONLY": "privileged", "ROUTES_0_UPSTREAM_TSIG_KEY": zoneKey.File(t),
		"ROUTES_0_UPSTREAM": testpeer.FreeAddr(t).String() + "," + primary.Addr.String(),
		"ROUTES_1_ZONES":    "lab." + zone, "ROUTES_1_UPSTREAM": lab.Addr.String(),
	})
	d.expect("udp", testpeer.Update(zone, "add new 60 A 192.0.2.9"), "NOERROR")
	testpeer.Contains(t, testpeer.Dig(t, d.Addr, "new."+zone), "flags: qr rd ra;", "192.0.2.9")
	d.expect("udp", query("A.LAB."+zone), "NOERROR")
	d.expect("udp", testpeer.Query("lab."+zone, dns.TypeDS), "NXDOMAIN")
	for _, p := range lab.Requests() {
		testpeer.Contains(t, testpeer.Unpack(p.Bytes).Question[0].Name, "A.LAB.")
	}
}

// trips returns how many queries of a daemon's have missed its cache.
func (d *daemon) trips() float64 { return d.metric(`answer_cache_requests_total{result="miss"}`) }

func TestCacheOutlivesItsUpstreamAndCountsDown(t *testing.T) {
	t.Parallel()
	bind := startBIND(t)
	d := start(t, bind.Addr.String(), settings{"CACHE_SIZE": "100"})
	testpeer.Contains(t, testpeer.Dig(t, d.Addr, www), "\t300\tIN\tA\t", "COOKIE")
	testpeer.Contains(t, testpeer.Dig(t, d.Addr, "none."+zone), "NXDOMAIN", "\t60\tIN\tSOA\t")
	bind.Kill()

	if out := testpeer.Dig(t, d.Addr, "+tcp", "+nocookie", www); !strings.Contains(out, testpeer.Address) || strings.Contains(out, "COOKIE") {
		t.Errorf("another client got:\n%s", out)
	}
	testpeer.Contains(t, testpeer.Dig(t, d.Addr, "none."+zone), "NXDOMAIN")
	for _, other := range []string{"+dnssec", "+cdflag", "+noedns", "+subnet=192.0.2.0/24", "+ednsopt=65001"} {
		testpeer.Contains(t, testpeer.Dig(t, d.Addr, other, www), "SERVFAIL")
	}
	d.Await(t, "the TTL to fall", func() bool { return strings.Contains(testpeer.Dig(t, d.Addr, www), "\t29") })
}

func TestSubnetAnswerReachesNoOtherClient(t *testing.T) {
	t.Parallel()
	d, _ := startMocked(t, func(p *testpeer.Packet) {
		for _, option := range testpeer.Unpack(p.Bytes).IsEdns0().Option {
			if subnet, ok := option.(*dns.EDNS0_SUBNET); ok {
				p.Send(testpeer.Reply(p.Bytes, dns.RcodeSuccess, fmt.Sprint(www, " 60 A ", subnet.Address)))
				return
			}
		}
		nobody.Answers(p)
	}, settings{"CACHE_SIZE": "100"})
	for _, network := range []string{"10.1.0.0", "10.2.0.0"} {
		testpeer.Contains(t, testpeer.Dig(t, d.Addr, "+short", "+subnet="+network+"/16", www), network)
		resolves(t, d.Addr)
	}
}

func TestEqualMissesShareOneQuery(t *testing.T) {
	t.Parallel()
	script, release := withholding(t)
	d, mock := startMocked(t, script, settings{"CACHE_SIZE": "100"})
	conn := d.dial()
	const count = 50
	for id := range uint16(count) {
		conn.Send(testpeer.WithID(query("slow.test"), id))
	}
	d.awaitMetric(`answer_cache_requests_total{result="shared"}`, count-1)
	release()
	answered := map[uint16]bool{}
	for range count {
		if reply := conn.Receive(); wire.Count(reply, wire.Answer) == 1 {
			answered[wire.ID(reply)] = true
		}
	}
	if sent := len(mock.Requests()); len(answered) != count || d.trips() != 1 || sent > 3 { // One, and its retries.
		t.Errorf("%d answered, %d sent", len(answered), sent)
	}
}

func TestUpdateDropsItsZoneAndSignedQueriesBypassTheCache(t *testing.T) {
	t.Parallel()
	bind, other := startBIND(t), testpeer.NewMock(t, nobody.Answers)
	d := start(t, bind.Addr.String(), testpeer.Trusting(t, alice), settings{
		"CACHE_SIZE": "100", "POLICY": "grant 127.0.0.0/8 zonesub;", "UPSTREAM_TSIG_KEY": zoneKey.File(t),
		"ROUTES_0_ZONES": "other.test", "ROUTES_0_UPSTREAM": other.Addr.String(),
	})
	d.expect("udp", query("new."+zone), "NXDOMAIN")
	d.expect("udp", query("other.test"), "NOERROR")
	other.Follow(func(p *testpeer.Packet) { p.Send(testpeer.Reply(p.Bytes, dns.RcodeNameError)) })

	d.expect("udp", testpeer.Update(zone, "add new 60 A 192.0.2.9"), "NOERROR")
	d.expect("udp", query("new."+zone), "NOERROR")
	d.expect("udp", query("other.test"), "NOERROR")

	d.expect("udp", alice.Sign(query("other.test")), "NXDOMAIN")
	d.expect("udp", testpeer.NewCredential("stranger.test", wire.SIGZERO).Sign(query("other.test")), "NXDOMAIN")
	d.expect("udp", query("other.test"), "NOERROR")
}

func TestOnlyCheckedAnswersAreCached(t *testing.T) {
	t.Parallel()
	signer := testpeer.NewCredential("ns.test", wire.SIGZERO)
	forge := func(p *testpeer.Packet) { p.Send(testpeer.Reply(p.Bytes, dns.RcodeSuccess, www+" 60 A 192.0.2.66")) }
	d, mock := startMocked(t, forge, testpeer.Trusting(t, signer), settings{"CACHE_SIZE": "100", "UPSTREAM_SIGNER": signer.Name})
	testpeer.Contains(t, testpeer.Dig(t, d.Addr, "+tcp", www), "SERVFAIL", "could not be verified")
	mock.Follow(func(p *testpeer.Packet) { forge(p); signer.Answers(p) })
	resolves(t, d.Addr)
	resolves(t, d.Addr)
	if trips := d.trips(); trips != 2 {
		t.Errorf("%v trips upstream", trips)
	}
}
