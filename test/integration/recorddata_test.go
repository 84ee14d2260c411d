package integration

import (
	"testing"

	"github.com/miekg/dns"

	"github.com/sig0proxy/sig0proxy/internal/testpeer"
)

// rawUpdate adds a record with any data, or in class NONE deletes it.
func rawUpdate(name string, class, rrtype uint16, hex string) []byte {
	m := new(dns.Msg).SetUpdate(zone)
	m.Ns = []dns.RR{&dns.RFC3597{Hdr: dns.RR_Header{Name: name + "." + zone, Class: class, Rrtype: rrtype}, Rdata: hex}}
	return testpeer.Must(m.Pack())
}

// transfers reports whether BIND's code can read the whole zone from a server.
func transfers(t *testing.T, server *testpeer.Server) bool {
	t.Helper()
	_, err := testpeer.Run(t, testpeer.Dig(t, server.Addr, "-k", gateway.TSIG.File(t), "+noall", "+answer", zone, "AXFR"),
		"named-checkzone", "-i", "none", "-k", "ignore", zone, "/dev/stdin")
	return err == nil
}

func TestBadDataNeverReachesKnot(t *testing.T) {
	t.Parallel()
	server := knot.serve(t)
	proxy := startGateway(t, server.Addr)
	tcp(t, proxy).Expect(alice.Sign(rawUpdate("a", dns.ClassINET, 65280, "0561")), "NOERROR")
	tcp(t, proxy).Expect(alice.Sign(rawUpdate("a", dns.ClassINET, dns.TypeMX, "0001c00c")), "NOERROR")
	holds(t, server, "a", dns.TypeMX, "1 "+zone)

	for _, bad := range []struct {
		name   string
		rrtype uint16
		data   string
	}{
		{"a", dns.TypeTXT, "0561"},
		{"a", dns.TypeCAA, "00012d"},
		{"*", dns.TypeNS, "026e7300"},
	} {
		add := rawUpdate(bad.name, dns.ClassINET, bad.rrtype, bad.data)
		tcp(t, proxy).Expect(alice.Sign(add), "FORMERR")
		if !transfers(t, server) {
			t.Fatalf("%v has spoilt the zone", bad)
		}
		tcp(t, server).Expect(gateway.Sign(add), "NOERROR")
		if transfers(t, server) {
			t.Fatalf("%v does no harm", bad)
		}
		tcp(t, proxy).Expect(alice.Sign(rawUpdate(bad.name, dns.ClassNONE, bad.rrtype, bad.data)), "NOERROR")
	}
	if !transfers(t, server) {
		t.Error("the bad records were not deleted")
	}
}

func TestPassLeavesBadDataToTheUpstream(t *testing.T) {
	t.Parallel()
	relay := testpeer.NewRelay(t, knot.serve(t).Addr)
	proxy := startGateway(t, relay.Addr, settings{"POLICY": aliceMayDoAnything + "pass 127.0.0.1 .;"})
	tcp(t, proxy).Expect(gateway.Sign(rawUpdate("a", dns.ClassINET, dns.TypeTXT, "0561")), "NOERROR")
	tcp(t, proxy).Send(alice.Sign(rawUpdate("b", dns.ClassINET, dns.TypeTXT, "0561"))).Receive()
	if sent := updatesAt(relay); len(sent) != 2 || testpeer.SchemeOf(sent[1].Bytes) != alice.Scheme {
		t.Error("the update did not go on under its sender's signature")
	}
}
