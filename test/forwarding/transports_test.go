package forwarding

import (
	"bytes"
	"crypto/tls"
	"fmt"
	"io"
	"net/http"
	"net/netip"
	"testing"

	"github.com/miekg/dns"

	"github.com/sig0proxy/sig0proxy/internal/format/wire"
	"github.com/sig0proxy/sig0proxy/internal/testpeer"
)

func TestDigAndKdigOverEveryTransport(t *testing.T) {
	t.Parallel()
	d := start(t, startBIND(t).Addr.String())
	verify := []string{"+tls-ca=" + d.ca.File, "+tls-hostname=dns.test"}
	for _, c := range []struct {
		scheme string
		args   []string
	}{
		{"udp", []string{"+notcp"}},
		{"tcp", []string{"+tcp"}},
		{"tls", append(verify, "+tls")},
		{"https", append(verify, "+https")},
		{"https", append(verify, "+https-get")},
	} {
		for _, addr := range []netip.AddrPort{d.at[c.scheme], onIPv6(d.at[c.scheme])} {
			resolves(t, addr, c.args...)
			testpeer.Contains(t, testpeer.MustKdig(t, addr, append(c.args, www)...), "NOERROR", "\t"+testpeer.Address+"\n")
		}
	}
}

func TestBehindUnbound(t *testing.T) {
	testpeer.Each(t, []string{"udp", "tcp", "tls"}, func(t *testing.T, scheme string) {
		d, mock := startMocked(t, nobody.Answers)
		options := map[string]string{"tcp": "tcp-upstream: yes", "tls": "tls-upstream: yes\ntls-cert-bundle: " + d.ca.File}[scheme]
		resolves(t, testpeer.Unbound(t, options, forwardTo(d.at[scheme])+"#dns.test").Addr)
		if came := mock.Requests()[0]; came.Stream != (scheme != "udp") {
			t.Errorf("it came over a stream: %v", came.Stream)
		}
	})
}

// backend is dnsdist's line for a server, which it uses without a health check.
func backend(addr netip.AddrPort, options string) string {
	return fmt.Sprintf("newServer({address=%q, %s}):setUp()\n", addr, options)
}

func TestBehindDnsdist(t *testing.T) {
	testpeer.Each(t, []string{"udp", "tcp", "tls", "https"}, func(t *testing.T, scheme string) {
		d, _ := startMocked(t, nobody.Answers)
		secure := fmt.Sprintf(`tls="openssl", subjectName="dns.test", caStore=%q`, d.ca.File)
		options := map[string]string{"tcp": "tcpOnly=true", "tls": secure, "https": secure + `, dohPath="/dns-query"`}[scheme]
		front := testpeer.Dnsdist(t, backend(d.at[scheme], options))
		resolves(t, front.Addr)
		resolves(t, front.Addr, "+tcp")
	})
}

func TestUpstreamsOverEveryTransport(t *testing.T) {
	testpeer.Each(t, []string{"BIND", "Unbound", "dnsdist"}, func(t *testing.T, program string) {
		ca, dot, doh := testpeer.NewCA(t), testpeer.FreeAddr(t), testpeer.FreeAddr(t)
		cert := ca.Issue(t, "dns.test")
		var server *testpeer.Server
		switch program {
		case "BIND":
			server = testpeer.BIND(t, testpeer.Authority{
				Zones:   []testpeer.Zone{exampleZone()},
				Options: fmt.Sprintf("listen-on port %d tls own { 127.0.0.1; }; listen-on port %d tls own http default { 127.0.0.1; };", dot.Port(), doh.Port()),
				Extra:   fmt.Sprintf("tls own { cert-file %q; key-file %q; };", cert.File, cert.KeyFile),
			})
		case "Unbound":
			server = testpeer.Unbound(t, fmt.Sprintf("interface: %s\ntls-port: %d\ninterface: %s\nhttps-port: %d\ntls-service-pem: %s\ntls-service-key: %s",
				forwardTo(dot), dot.Port(), forwardTo(doh), doh.Port(), cert.File, cert.KeyFile), forwardTo(testpeer.NewMock(t, nobody.Answers).Addr))
		case "dnsdist":
			server = testpeer.Dnsdist(t, backend(testpeer.NewMock(t, nobody.Answers).Addr, "")+
				fmt.Sprintf("addTLSLocal(%[1]q, %[3]q, %[4]q)\naddDOHLocal(%[2]q, %[3]q, %[4]q)", dot, doh, cert.File, cert.KeyFile))
		}
		verify := settings{"UPSTREAM_CA_FILE": ca.File, "UPSTREAM_SERVER_NAME": "dns.test"}
		for upstream, more := range map[string]settings{
			server.Addr.String(): nil, "tcp://" + server.Addr.String(): nil, "tls://" + dot.String(): verify, "https://" + doh.String(): verify,
		} {
			d := start(t, upstream, more)
			resolves(t, d.Addr)
			resolves(t, d.Addr, "+tcp")
			d.Kill()
		}
	})
}

func TestUpstreamsOverIPv6(t *testing.T) {
	testpeer.Each(t, schemes, func(t *testing.T, scheme string) {
		far, _ := startMocked(t, nobody.Answers, settings{"ALLOW_FROM": "::1"})
		verify := settings{}
		if scheme != "udp" && scheme != "tcp" {
			verify["UPSTREAM_CA_FILE"] = far.ca.File
		}
		start(t, scheme+"://"+onIPv6(far.at[scheme]).String(), verify).expect("udp", query(www), "NOERROR")
		far.expect(scheme, query(www), "REFUSED")
	})
}

func TestEachRouteChecksItsOwnCertificate(t *testing.T) {
	testpeer.Each(t, []string{"tls", "https", "quic"}, func(t *testing.T, scheme string) {
		far, mock := startMocked(t, nobody.Answers)
		d := start(t, far.url(scheme), settings{
			"UPSTREAM_CA_FILE": far.ca.File, "UPSTREAM_SERVER_NAME": "dns.test",
			"ROUTES_0_ZONES": "ca.test", "ROUTES_0_UPSTREAM": far.url(scheme), "ROUTES_0_UPSTREAM_CA_FILE": testpeer.NewCA(t).File,
			"ROUTES_1_ZONES": "name.test", "ROUTES_1_UPSTREAM": far.url(scheme), "ROUTES_1_UPSTREAM_CA_FILE": far.ca.File,
			"ROUTES_1_UPSTREAM_SERVER_NAME": "other.test",
		})
		d.expect("udp", query("ca.test"), "SERVFAIL")
		d.expect("udp", query("name.test"), "SERVFAIL")
		if n := len(mock.Requests()); n > 0 {
			t.Errorf("%d queries went to an unverified server", n)
		}
		d.expect("udp", query(www), "NOERROR")
		d.AwaitLog(t, "unknown authority")
		d.AwaitLog(t, "not other.test")
	})
}

func TestEveryListenerAppliesThePolicy(t *testing.T) {
	t.Parallel()
	d := start(t, startBIND(t).Addr.String(), testpeer.Trusting(t, alice), settings{
		"UPSTREAM_TSIG_KEY": zoneKey.File(t), "POLICY": "grant alice.example.test self . CNAME; grant ::1/128 transfer example.test;",
	})
	for _, scheme := range schemes {
		d.expect(scheme, alice.Sign(update("alice")), "NOERROR")
		d.expect(scheme, alice.Sign(update("bob")), "REFUSED")
		d.expect(scheme, update("alice"), "REFUSED")
		d.expect(scheme, alice.Forge(update("alice")), "NOTAUTH BADSIG")
	}
	testpeer.Contains(t, testpeer.Dig(t, d.Addr, zone, "SOA", "+short"), fmt.Sprintf(" %d ", 1+len(schemes)))
	testpeer.Contains(t, testpeer.Dig(t, onIPv6(d.at["tls"]), "+tls", zone, "AXFR"), "XFR size", "alice."+zone)
	testpeer.Contains(t, testpeer.Dig(t, d.at["tls"], "+tls", zone, "AXFR"), "Transfer failed")
}

func TestHTTPCachingHeaders(t *testing.T) {
	t.Parallel()
	d := start(t, startBIND(t).Addr.String(), testpeer.Trusting(t, alice, alice.In(wire.TSIG)),
		settings{"UPSTREAM_TSIG_KEY": zoneKey.File(t), "POLICY": "grant 127.0.0.0/8 zonesub;"})
	web := http.Client{Transport: &http.Transport{TLSClientConfig: &tls.Config{RootCAs: d.ca.Pool}, ForceAttemptHTTP2: true}}
	defer web.CloseIdleConnections()
	for name, c := range map[string]struct {
		request []byte
		want    string
	}{
		"an answer":       {query(www), "NOERROR max-age=300"},
		"an absence":      {query("none." + zone), "NXDOMAIN max-age=60"},
		"a refusal":       {query("other.test"), "REFUSED no-store"},
		"a SIGZERO query": {alice.Sign(query(www)), "NOERROR no-store"},
		"a TSIG query":    {alice.In(wire.TSIG).Sign(query(www)), "NOERROR no-store"},
		"an update":       {update("a"), "NOERROR no-store"},
		"a transfer":      {testpeer.Query(zone, dns.TypeAXFR), "REFUSED no-store"},
	} {
		response, err := web.Post(d.url("https")+"/dns-query", "application/dns-message", bytes.NewReader(c.request))
		testpeer.NoError(t, err)
		if got := testpeer.Status(testpeer.Must(io.ReadAll(response.Body))) + " " + response.Header.Get("Cache-Control"); got != c.want {
			t.Errorf("%s: %s, want %s", name, got, c.want)
		}
		_ = response.Body.Close()
	}
}

func TestPROXYProtocolFromDnsdist(t *testing.T) {
	t.Parallel()
	const balancer, allowed, stranger = "127.0.0.2", "127.0.0.3", "127.0.0.4"
	d, _ := startMocked(t, nobody.Answers, settings{"PROXY_PROTOCOL_FROM": balancer, "ALLOW_FROM": allowed + "," + balancer})
	front := testpeer.Dnsdist(t, backend(d.Addr, `useProxyProtocol=true, source="`+balancer+`"`))
	for _, transport := range []string{"+notcp", "+tcp"} {
		resolves(t, front.Addr, transport, "-b", allowed)
		testpeer.Contains(t, testpeer.Dig(t, front.Addr, transport, "-b", stranger, www), "REFUSED")
		resolves(t, d.Addr, transport, "-b", allowed) // Others need no header.
	}
}

func TestPROXYProtocolFromAnUnlistedSource(t *testing.T) {
	t.Parallel()
	d, mock := startMocked(t, nobody.Answers, settings{"PROXY_PROTOCOL_FROM": "127.0.0.2", "ALLOW_FROM": "10.0.0.0/8", "IDLE_TIMEOUT": "1s"})
	const fromAllowed = "\r\n\r\n\x00\r\nQUIT\n\x21\x11\x00\x0c" + "\x0a\x00\x00\x01" + "\x7f\x00\x00\x01" + "\x00\x99\x00\x35"
	if reply := testpeer.Must(testpeer.Exchange("udp", d.Addr, append([]byte(fromAllowed), query(www)...))); wire.Rcode(reply) != dns.RcodeFormatError {
		t.Errorf("over UDP: %x", reply)
	}
	conn := d.dial()
	_, _ = conn.Write(append([]byte(fromAllowed), frames(query(www))...))
	if reply, err := io.ReadAll(conn); len(reply) > 0 || err != nil || len(mock.Requests()) > 0 {
		t.Errorf("over TCP: %x, %v; %d were forwarded", reply, err, len(mock.Requests()))
	}
}
