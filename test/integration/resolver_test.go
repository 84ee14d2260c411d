package integration

import (
	"bytes"
	"crypto/tls"
	"encoding/hex"
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/miekg/dns"

	"github.com/sig0proxy/sig0proxy/internal/format/wire"
	"github.com/sig0proxy/sig0proxy/internal/testpeer"
)

// The scenarios here have the clients and servers of a plain resolver.

var caching = settings{"CACHE_SIZE": "100"}

func withCookie(query []byte, cookie string) []byte {
	return testpeer.Scan(query).WithOption(nil, dns.EDNS0COOKIE, []byte(cookie))
}

func cookieOf(msg []byte) string {
	value, _ := testpeer.Scan(msg).Option(dns.EDNS0COOKIE)
	return string(value)
}

func addresses(name string, n int) (records []string) {
	for i := range n {
		records = append(records, fmt.Sprintf("%s 60 A 192.0.2.%d", name, i+1))
	}
	return records
}

func TestEveryPathGivesTheSameCookie(t *testing.T) {
	t.Parallel()
	const ours = "12345678"
	server := testpeer.BIND(t, testpeer.Authority{
		Keys: []testpeer.TSIGKey{gateway.TSIG}, Options: "require-server-cookie yes;",
		Zones: []testpeer.Zone{{Name: zone, Records: strings.Join(append(addresses("many", 100), "www A 192.0.2.10"), "\n")}},
	})
	proxy, www := startGateway(t, server.Addr, caching), testpeer.Query("www."+zone, dns.TypeA)
	first := cookieOf(udp(t, proxy).Expect(withCookie(www, ours), "NOERROR"))
	if len(first) < 16 || first[:8] != ours {
		t.Fatalf("the cookie is %x", first)
	}
	for name, c := range map[string]struct {
		request []byte
		signer  credential
		status  string
	}{
		"cached":    {www, nobody, "NOERROR"},
		"signed":    {www, alice, "NOERROR"},
		"TSIG":      {www, alice.In(wire.TSIG), "NOERROR"},
		"missing":   {freshQuery(), nobody, "NXDOMAIN"},
		"truncated": {testpeer.Query("many."+zone, dns.TypeA), alice, "NOERROR TC"},
		"update":    {testpeer.Update(zone, "add new A 192.0.2.1"), alice, "NOERROR"},
		"refused":   {testpeer.Update(zone, "add new A 192.0.2.1"), nobody, "REFUSED"},
		"stranger":  {testpeer.Update(zone, "add new A 192.0.2.1"), mallory, "REFUSED BADKEY"},
	} {
		for _, cookie := range []string{ours, first, ours + "another server's"} {
			if got := cookieOf(udp(t, proxy).Expect(c.signer.Sign(withCookie(c.request, cookie)), c.status)); got != first {
				t.Errorf("%s, with the cookie %x: got %x, want %x", name, cookie, got, first)
			}
		}
	}
	if got := cookieOf(udp(t, proxy).Expect(testpeer.WithEDNS(www, 1232), "NOERROR")); got != "" {
		t.Errorf("a client without a cookie got %x", got)
	}
	testpeer.Contains(t, testpeer.Dig(t, proxy.Addr, "www."+zone, "+cookie="+hex.EncodeToString([]byte(ours))), hex.EncodeToString([]byte(first))+" (good)")
}

// muslLookup prints how many addresses musl's parser finds in the reply on standard input.
// Its resolver takes its server from /etc/resolv.conf alone, so the test does the asking.
const muslLookup = `
#include <arpa/nameser.h>
#include <stdio.h>
int main(void) {
	unsigned char reply[512];
	ns_msg msg;
	ns_rr rr;
	int found = 0;
	if (ns_initparse(reply, fread(reply, 1, sizeof reply, stdin), &msg) < 0) return 1;
	while (found < ns_msg_count(msg, ns_s_an) && ns_parserr(&msg, ns_s_an, found, &rr) == 0) found++;
	return printf("%d", found) < 0;
}`

func TestAClientWithoutTCPGetsTheRecordsThatFit(t *testing.T) {
	t.Parallel()
	server, dir := bind.serve(t, addresses("many", 40)...), t.TempDir()
	program := filepath.Join(dir, "lookup")
	testpeer.MustRun(t, "", "musl-gcc", "-static", "-o", program, testpeer.WriteFile(t, dir, "lookup.c", muslLookup))
	proxy, query := startProxy(t, server.Addr, caching, settings{"UPSTREAM": "tcp://" + server.Addr.String()}), testpeer.Query("many."+zone, dns.TypeA)
	const recordSize = 16
	for _, request := range [][]byte{query, query, testpeer.WithEDNS(query, 512), withCookie(testpeer.WithEDNS(query, 512), "12345678")} {
		reply := udp(t, proxy).Expect(request, "NOERROR TC")
		if room := wire.MinUDPSize - len(reply); room < 0 || room >= recordSize || testpeer.Scan(reply).HasEDNS() != testpeer.Scan(request).HasEDNS() {
			t.Errorf("%d bytes:\n%v", len(reply), testpeer.Unpack(reply))
		}
		if found := testpeer.MustRun(t, string(reply), program); found != fmt.Sprint(len(dataOf(reply))) {
			t.Errorf("musl finds %s of %d", found, len(dataOf(reply)))
		}
	}
	if n := len(dataOf(tcp(t, proxy).Expect(query, "NOERROR"))); n != 40 {
		t.Errorf("%d over TCP", n)
	}
}

func TestPaddingIsForgivenOnlyOnPlainTraffic(t *testing.T) {
	t.Parallel()
	padded := func(msg []byte) []byte { return append(msg, 0, 0, 0) }
	upstream := testpeer.NewMock(t, func(p *testpeer.Packet) { p.Send(padded(gateway.SignReply(testpeer.Answer(p.Bytes), p.Bytes))) })
	proxy := startGateway(t, upstream.Addr, settings{"POLICY": classPolicy})
	for _, over := range []func(*testing.T, *testpeer.Server) testpeer.Line{udp, tcp} {
		query := freshQuery()
		if reply := over(t, proxy).Expect(padded(query), "NOERROR"); !bytes.Equal(reply, testpeer.Answer(query)) || !sameBody(arrival(upstream, query), query) {
			t.Errorf("%x got %x", query, reply)
		}
	}
	for _, request := range [][]byte{alice.Sign(freshQuery()), alice.In(wire.TSIG).Sign(freshQuery()), testpeer.Update("granted.test", "delete x"), axfr()} {
		tcp(t, proxy).Expect(padded(request), "FORMERR")
	}
	tcp(t, proxy).Expect(alice.Sign(freshQuery()), "SERVFAIL")
}

func TestANameErrorWithoutAQuestionIsRelayedAndNotCached(t *testing.T) {
	t.Parallel()
	upstream := testpeer.NewMock(t, func(p *testpeer.Packet) {
		reply := &dns.Msg{MsgHdr: dns.MsgHdr{Id: wire.ID(p.Bytes), Response: true, Rcode: dns.RcodeNameError}, Compress: true}
		reply.Ns = []dns.RR{testpeer.Must(dns.NewRR(testpeer.SOA("test", 1)))}
		p.Send(testpeer.Must(reply.Pack()))
	})
	proxy, query := startProxy(t, upstream.Addr, caching), freshQuery()
	for range 2 {
		reply := testpeer.Unpack(tcp(t, proxy).Expect(query, "NXDOMAIN"))
		if !slices.Equal(reply.Question, testpeer.Unpack(query).Question) || len(reply.Ns) != 1 || reply.Ns[0].(*dns.SOA).Ns != "ns.test." {
			t.Errorf("got %v", reply)
		}
	}
	if n := len(upstream.Requests()); n != 2 {
		t.Errorf("the upstream was asked %d times, want 2", n)
	}
}

func TestTimeInAnHTTPCacheComesOffTheTTLs(t *testing.T) {
	t.Parallel()
	certificate := testpeer.NewCA(t)
	web := httptest.NewUnstartedServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		request := testpeer.Must(io.ReadAll(r.Body))
		w.Header().Set("Age", "45")
		_, _ = w.Write(primary.SignReply(testpeer.Reply(request, dns.RcodeSuccess, "a.test 60 A 192.0.2.1", "a.test 30 A 192.0.2.2"), request))
	}))
	web.TLS = &tls.Config{Certificates: []tls.Certificate{certificate.Issue(t, "127.0.0.1").TLS}}
	web.StartTLS()
	t.Cleanup(web.Close)
	proxy := testpeer.Proxy(t, testpeer.Merged(testpeer.Trusting(t, primary), settings{
		"UPSTREAM": web.URL, "UPSTREAM_CA_FILE": certificate.File, "UPSTREAM_SIGNER": primary.Name, "UPSTREAM_TIMEOUT": waitLimit.String(),
	}))
	answers := testpeer.Unpack(tcp(t, proxy).Expect(testpeer.Query("a.test", dns.TypeA), "NOERROR")).Answer
	if len(answers) != 2 || answers[0].Header().Ttl != 15 || answers[1].Header().Ttl != 0 {
		t.Errorf("got %v", answers)
	}
}

func TestTheCacheHidesNoChangeFromASecondary(t *testing.T) {
	t.Parallel()
	server := bind.serve(t, "www A 192.0.2.1")
	proxy, www := startGateway(t, server.Addr, caching), testpeer.Query("www."+zone, dns.TypeA)
	before := serialOf(t, proxy)
	udp(t, proxy).Expect(www, "NOERROR")
	tcp(t, server).Expect(gateway.Sign(testpeer.Update(zone, "delete www")), "NOERROR")
	if after := serialOf(t, proxy); after != before+1 {
		t.Errorf("the serial went from %d to %d", before, after)
	}
	udp(t, proxy).Expect(www, "NOERROR")
	udp(t, proxy).Expect(alice.Sign(testpeer.Notify(zone)), "NOERROR")
	udp(t, proxy).Expect(www, "NXDOMAIN")
}
