package forwarding

import (
	"context"
	"fmt"
	"net/netip"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/miekg/dns"

	"github.com/sig0proxy/sig0proxy/internal/command/client"
	"github.com/sig0proxy/sig0proxy/internal/format/wire"
	"github.com/sig0proxy/sig0proxy/internal/testpeer"
)

type settings = testpeer.Settings

const (
	zone = "example.test."
	// www has the address that a mock gives for every name.
	www = "www." + zone
	// waitLimit bounds waits that end sooner unless the test fails.
	waitLimit = 30 * time.Second
)

var (
	schemes = []string{"udp", "tcp", "tls", "https", "quic"}
	// unpadded are those over which a reply is as the upstream gave it.
	unpadded = schemes[:4]
	nobody   testpeer.Credential
	alice    = testpeer.NewCredential("alice."+zone, wire.SIGZERO)
	// zoneKey may change and transfer the zone at BIND.
	zoneKey = testpeer.NewTSIGKey("zone-key", "hmac-sha256")
)

func onIPv6(addr netip.AddrPort) netip.AddrPort {
	return netip.AddrPortFrom(netip.IPv6Loopback(), addr.Port())
}

func exampleZone(records ...string) testpeer.Zone {
	return testpeer.Zone{Name: zone, Records: "www A " + testpeer.Address + "\n" + strings.Join(records, "\n")}
}

func startBIND(t *testing.T, records ...string) *testpeer.Server {
	t.Helper()
	return testpeer.BIND(t, testpeer.Authority{Zones: []testpeer.Zone{exampleZone(records...)}, Keys: []testpeer.TSIGKey{zoneKey}})
}

// forwardTo is the address of a server as Unbound writes it.
func forwardTo(addr netip.AddrPort) string { return fmt.Sprintf("%s@%d", addr.Addr(), addr.Port()) }

// A daemon is the proxy, listening on every transport on both loopback addresses.
type daemon struct {
	*testpeer.Server
	t *testing.T
	// at is the IPv4 address for each scheme.
	at   map[string]netip.AddrPort
	ca   *testpeer.CA
	http string
}

func start(t *testing.T, upstream string, more ...settings) *daemon {
	t.Helper()
	plain, ca := testpeer.FreeAddr(t), testpeer.NewCA(t)
	d := &daemon{t: t, ca: ca, http: testpeer.FreeAddr(t).String()}
	d.at = map[string]netip.AddrPort{"udp": plain, "tcp": plain, "tls": testpeer.FreeAddr(t), "https": testpeer.FreeAddr(t)}
	d.at["quic"] = d.at["tls"]
	var listen []string
	for scheme, prefix := range map[string]string{"udp": "", "tls": "tls://", "https": "https://", "quic": "quic://"} {
		listen = append(listen, prefix+d.at[scheme].String(), prefix+onIPv6(d.at[scheme]).String())
	}
	certificate := ca.Issue(t, "dns.test", "127.0.0.1", "::1")
	d.Server = testpeer.Proxy(t, testpeer.Merged(settings{
		"LISTEN": strings.Join(listen, ","), "HTTP_LISTEN": d.http, "TLS_CERT": certificate.File, "TLS_KEY": certificate.KeyFile,
		"UPSTREAM": upstream, "UPSTREAM_TIMEOUT": waitLimit.String(), "UPDATE_TIMEOUT": waitLimit.String(),
	}, testpeer.Merged(more...)))
	return d
}

// startMocked starts a daemon in front of a mock.
func startMocked(t *testing.T, script testpeer.Script, more ...settings) (*daemon, *testpeer.Mock) {
	t.Helper()
	mock := testpeer.NewMock(t, script)
	return start(t, mock.Addr.String(), more...), mock
}

func (d *daemon) url(scheme string) string { return scheme + "://" + d.at[scheme].String() }

// exchange sends a request as it is, on a connection of its own.
func (d *daemon) exchange(scheme string, request []byte) ([]byte, error) {
	c := client.Client{Server: testpeer.Must(client.ParseServer(d.url(scheme))), RootCAs: d.ca.Pool, Timeout: 2 * waitLimit}
	reply, err := c.Exchange(context.Background(), request)
	if err != nil {
		return nil, err
	}
	return reply.Bytes, nil
}

// gets returns nil if the reply to a request has that [testpeer.Status].
func (d *daemon) gets(scheme string, request []byte, status string) error {
	reply, err := d.exchange(scheme, request)
	if err == nil && testpeer.Status(reply) != status {
		err = fmt.Errorf("%s over %s, want %s: %s", testpeer.Status(reply), scheme, status, testpeer.Why(reply))
	}
	return err
}

func (d *daemon) expect(scheme string, request []byte, status string) {
	d.t.Helper()
	testpeer.NoError(d.t, d.gets(scheme, request, status))
}

func (d *daemon) dial() testpeer.Line { return testpeer.Dial(d.t, "tcp", d.Addr) }

// metric returns the value of a series, which is 0 if it has not appeared.
func (d *daemon) metric(series string) float64 {
	metrics, _ := testpeer.Scrape(d.http)
	return metrics["sig0proxy_"+series]
}

func (d *daemon) awaitMetric(series string, want float64) {
	d.t.Helper()
	d.Await(d.t, fmt.Sprintf("%s to be %v", series, want), func() bool { return d.metric(series) == want })
}

// resolves fails the test unless the server at addr gives the address of www.
func resolves(t *testing.T, addr netip.AddrPort, args ...string) {
	t.Helper()
	testpeer.Contains(t, testpeer.Dig(t, addr, append(args, www)...), "NOERROR", "\t"+testpeer.Address+"\n")
}

func query(name string) []byte { return testpeer.WithEDNS(testpeer.Query(name, dns.TypeA), 1232) }

var serial atomic.Int64

// update changes a name, and differs from every other update.
func update(name string) []byte {
	return testpeer.WithEDNS(testpeer.Update(zone, fmt.Sprintf("add %s 60 CNAME n%d", name, serial.Add(1))), 1232)
}

var frames = testpeer.Frames

// withholding returns the script of an upstream that keeps its answers about "slow"
// until release is called.
func withholding(t *testing.T) (script testpeer.Script, release func()) {
	released, release := context.WithCancel(t.Context())
	return func(p *testpeer.Packet) {
		if strings.Contains(string(p.Bytes), "slow") {
			context.AfterFunc(released, func() { nobody.Answers(p) })
		} else {
			nobody.Answers(p)
		}
	}, release
}

// Traffic is clients that each repeat a request until the test ends. Any failure fails it.
type traffic struct {
	t      *testing.T
	counts []atomic.Int64
	stop   func()
}

func steadily(t *testing.T, clients ...func() error) *traffic {
	const pause, most = 5 * time.Millisecond, 50_000
	ctx, cancel := context.WithCancel(t.Context())
	var wg sync.WaitGroup
	tr := &traffic{t, make([]atomic.Int64, len(clients)), func() { cancel(); wg.Wait() }}
	t.Cleanup(tr.stop)
	for i, request := range clients {
		wg.Go(func() {
			for pace := time.Tick(pause); ctx.Err() == nil && tr.counts[i].Add(1) < most; <-pace {
				if err := request(); err != nil {
					t.Errorf("client %d, request %d: %v", i, tr.counts[i].Load(), err)
					return
				}
			}
		})
	}
	tr.flow(5)
	return tr
}

// flow waits until every client has begun and finished so many more requests.
func (tr *traffic) flow(requests int64) {
	tr.t.Helper()
	for i, goal := range tr.goals(requests + 1) {
		testpeer.Eventually(tr.t, "traffic to flow", func() bool { return tr.t.Failed() || tr.counts[i].Load() >= goal })
	}
	if tr.t.Failed() {
		tr.t.FailNow()
	}
}

func (tr *traffic) goals(more int64) (goals []int64) {
	for i := range tr.counts {
		goals = append(goals, tr.counts[i].Load()+more)
	}
	return goals
}

// asking is a client of [steadily] that wants an answer about www.
func (d *daemon) asking(scheme string) func() error {
	return func() error { return d.gets(scheme, query(www), "NOERROR") }
}

// updating is a client of [steadily] that changes a name.
func (d *daemon) updating(signer testpeer.Credential, name string) func() error {
	return func() error { return d.gets("udp", signer.Sign(update(name)), "NOERROR") }
}
