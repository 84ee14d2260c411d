package integration

import (
	"fmt"
	"io"
	"net"
	"net/netip"
	"os/exec"
	"strings"
	"sync"
	"testing"

	"github.com/miekg/dns"

	"github.com/sig0proxy/sig0proxy/internal/testpeer"
)

// dialFrom opens a connection from another address of loopback, until the test ends.
func dialFrom(t *testing.T, from, network string, to netip.AddrPort) net.Conn {
	t.Helper()
	local := netip.AddrPortFrom(netip.MustParseAddr(from), 0)
	dialer := net.Dialer{LocalAddr: net.TCPAddrFromAddrPort(local), Timeout: waitLimit}
	if network == "udp" {
		dialer.LocalAddr = net.UDPAddrFromAddrPort(local)
	}
	conn, err := dialer.Dial(network, to.String())
	testpeer.NoError(t, err)
	t.Cleanup(func() { _ = conn.Close() })
	return conn
}

func awaitMetric(t *testing.T, address, series string, least float64) {
	t.Helper()
	testpeer.Eventually(t, fmt.Sprintf("%s to reach %v", series, least), func() bool {
		metrics, err := testpeer.Scrape(address)
		return err == nil && metrics.Sum("sig0proxy_"+series) >= least
	})
}

// The limits are the default ones, and the process has 1,024 descriptors.
func TestUpdatesAndQueriesGoOnWhileStrangersDoTheirWorst(t *testing.T) {
	t.Parallel()
	const honest, hog, idler, outsider = "127.0.0.1", "127.0.0.2", "127.0.0.3", "127.0.0.4"
	laptop := testpeer.NewKeyPair(t, "laptop.hosts."+zone, "ED25519")
	server, addr, web := bind.serve(t, laptop.Record), testpeer.FreeAddr(t), testpeer.FreeAddr(t).String()
	cmd := testpeer.Merged(gateway.AsSigner(t), settings{
		"LISTEN": addr.String(), "HTTP_LISTEN": web, "ALLOW_FROM": honest + "/32," + hog + "/32",
		"UPSTREAM": server.Addr.String(), "UPSTREAM_TIMEOUT": "5m", "UPDATE_TIMEOUT": waitLimit.String(), "IDLE_TIMEOUT": "5m",
		"ROUTES_0_ZONES": "slow.test", "ROUTES_0_UPSTREAM": testpeer.NewMock(t, testpeer.Drop).Addr.String(),
		"POLICY": hostsMaySetAddresses, "KEY_ZONES": "hosts." + zone,
	}).Command(t)
	limited := exec.Command("sh", "-c", `ulimit -n 1024 && exec "$0"`, cmd.Path)
	limited.Env = cmd.Env
	proxy := testpeer.StartProxy(t, limited)
	testpeer.Contains(t, proxy.Log(), `"descriptors":1024`, "the limits are lowered")

	var strangers sync.WaitGroup
	t.Cleanup(strangers.Wait) // After their connections have been closed.
	for range 8 {
		var queries [][]byte
		for range 1000 {
			queries = append(queries, testpeer.Query(fresh("slow.test."), dns.TypeA))
		}
		conn := dialFrom(t, hog, "tcp", addr)
		strangers.Go(func() { _, _ = conn.Write(testpeer.Frames(queries...)) })
		strangers.Go(func() { _, _ = io.Copy(io.Discard, conn) })
	}
	awaitMetric(t, web, `rejections_total{reason="overloaded"}`, 8000-4096)
	for range 1024 {
		dialFrom(t, idler, "tcp", addr)
	}
	awaitMetric(t, web, "connections_shed_total", 1)

	costly := [][]byte{
		testpeer.CostlyForm("NSEC").Update(testpeer.Long, 9700),
		testpeer.CostlyForm("HIP pointers").Update(testpeer.Long, 9700),
		testpeer.CostlyForm("NULL").Update(testpeer.Long, 800),
	}
	const rounds, copies = 6, 3
	datagrams := testpeer.NewLine(t, dialFrom(t, outsider, "udp", addr))
	for round := range rounds {
		stream := testpeer.NewLine(t, dialFrom(t, outsider, "tcp", addr))
		for _, update := range costly {
			for range copies {
				stream.Send(update)
			}
			datagrams.Send(update)
		}
		for range 50 {
			dialFrom(t, idler, "tcp", addr)
		}
		address, args := fmt.Sprintf("192.0.2.%d", round), []string{"-k", laptop.Private, "-u", fmt.Sprint(waitLimit.Seconds())}
		if round%2 == 1 {
			args = append(args, "-v")
		}
		change := fmt.Sprintf("update delete laptop.hosts.%[1]s A\nupdate add laptop.hosts.%[1]s 60 A %[2]s", zone, address)
		if out := testpeer.Nsupdate(t, addr, change, args...); out != "" {
			t.Errorf("nsupdate %s: %s", args[2:], out)
		}
		holds(t, server, "laptop.hosts", dns.TypeA, address)
		for _, network := range []string{"udp", "tcp"} {
			if got := dataOf(testpeer.Dial(t, network, addr).Expect(testpeer.Query("laptop.hosts."+zone, dns.TypeA), "NOERROR")); len(got) != 1 || got[0] != address {
				t.Errorf("over %s the answer is %q, want %s", network, got, address)
			}
		}
	}

	awaitMetric(t, web, `rejections_total{reason="source_not_allowed"}`, float64(rounds*copies*len(costly)))
	awaitMetric(t, web, "requests_in_flight", 4096) // The hog has had its fill all along.
	proxy.AwaitLog(t, " NULL ")
	for _, bad := range []string{"\u009b", "\u202e", "too many open files"} {
		if strings.Contains(proxy.Log(), bad) {
			t.Errorf("the log has %q", bad)
		}
	}
	// Nothing that the strangers use up may pass for a fault of an upstream. On a busy machine, the
	// hog's mock can really be too slow for a probe.
	for _, line := range logged(proxy, "message", "upstream is down") {
		if strings.Contains(line.text("upstream"), server.Addr.String()) || !strings.Contains(line.text("cause"), "no reply in time") {
			t.Errorf("%s is down: %s", line.text("upstream"), line.text("cause"))
		}
	}
}
