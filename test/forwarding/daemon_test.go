package forwarding

import (
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"slices"
	"syscall"
	"testing"
	"time"

	"github.com/miekg/dns"

	"github.com/sig0proxy/sig0proxy/internal/format/wire"
	"github.com/sig0proxy/sig0proxy/internal/testpeer"
)

func TestMetricsFollowTheTraffic(t *testing.T) {
	t.Parallel()
	redis := testpeer.Redis(t)
	d, _ := startMocked(t, nobody.Answers, testpeer.Trusting(t, alice),
		settings{"POLICY": "grant alice.example.test self .;", "CACHE_SIZE": "10", "REPLAY_STORE": "redis://" + redis.Addr.String()})
	d.expect("tcp", query(www), "NOERROR")
	d.expect("tcp", query(www), "NOERROR")
	d.expect("tcp", alice.Sign(update("alice")), "NOERROR")
	d.expect("tcp", alice.Forge(update("alice")), "NOTAUTH BADSIG")
	_, text := testpeer.Get(d.http, "/metrics")
	testpeer.MustRun(t, text, "promtool", "check", "metrics")
	testpeer.Contains(t, text,
		`requests_total{class="unsigned",outcome="forwarded",scheme="none"} 1`,
		`requests_total{class="unsigned",outcome="cached",scheme="none"} 1`,
		`requests_total{class="verified",outcome="forwarded",scheme="sigzero"} 1`,
		`requests_total{class="failed",outcome="rejected",scheme="sigzero"} 1`,
		`rejections_total{reason="bad_signature"} 1`,
		`request_duration_seconds_count{kind="privileged"} 2`,
		"answer_cache_entries 1", "replay_store_up 1", "last_reload_successful 1",
	)

	// Every replica shares the store, so its loss is no reason to take one out of service.
	redis.Kill()
	d.awaitMetric("replay_store_up", 0)
	testpeer.NoError(t, d.staysReady())
}

func TestSIGTERM(t *testing.T) {
	t.Parallel()
	const delay = 4 * time.Second
	script, release := withholding(t)
	d, _ := startMocked(t, script, settings{"SHUTDOWN_DELAY": delay.String(), "SHUTDOWN_TIMEOUT": "1m", "POLICY": "grant 127.0.0.0/8 zonesub;"})
	inFlight := make(chan error, 2*len(schemes))
	for _, scheme := range schemes {
		for _, request := range [][]byte{query("slow.test"), update("slow")} {
			go func() { inFlight <- d.gets(scheme, request, "NOERROR") }()
		}
	}
	d.Await(t, "the requests to arrive", func() bool { return int(d.metric("requests_in_flight")) >= cap(inFlight) })
	idle := d.dial()
	testpeer.NoError(t, d.staysReady())

	signalled := time.Now()
	d.Signal(syscall.SIGTERM)
	d.Await(t, "it to turn unready", func() bool {
		status, _ := testpeer.Get(d.http, "/readyz")
		return status == http.StatusServiceUnavailable
	})
	d.Await(t, "it to stop listening", func() bool { return d.asking("tcp")() != nil })
	if served := time.Since(signalled); served < delay {
		t.Errorf("it served for only %v", served)
	}
	if _, err := io.ReadAll(idle); err != nil {
		t.Errorf("an idle connection: %v", err)
	}
	if status, _ := testpeer.Get(d.http, "/healthz"); status != http.StatusOK {
		t.Errorf("/healthz says %d while requests finish", status)
	}

	release()
	for range cap(inFlight) {
		testpeer.NoError(t, <-inFlight)
	}
	if code := d.Wait(); code != 0 {
		t.Errorf("exit code %d", code)
	}
}

func TestSIGTERMDoesNotWaitForEver(t *testing.T) {
	t.Parallel()
	d, _ := startMocked(t, testpeer.Drop, settings{
		"SHUTDOWN_TIMEOUT": "100ms", "UPSTREAM_TIMEOUT": "1h", "UPDATE_TIMEOUT": "1h", "IDLE_TIMEOUT": "1h",
		"POLICY": "grant 127.0.0.0/8 zonesub; grant 127.0.0.0/8 transfer *;",
	})
	_, _ = d.dial().Write(frames(update("a"), testpeer.Query(zone, dns.TypeAXFR)))
	_, _ = d.dial().Write(frames(slices.Repeat([][]byte{query(www)}, 2000)...)) // More than one connection may have in progress.
	go func() { _, _ = d.exchange("https", query(www)) }()
	d.awaitMetric("requests_in_flight", 2+1024+1)
	if code := d.Stop(); code != 0 {
		t.Errorf("exit code %d", code)
	}
	testpeer.Contains(t, d.Log(), "in progress after SHUTDOWN_TIMEOUT")
}

func TestIdleConnectionsDoNotShutOutANewClient(t *testing.T) {
	t.Parallel()
	d, _ := startMocked(t, nobody.Answers, settings{"IDLE_TIMEOUT": "1h"})
	for i := range 1500 {
		defer testpeer.Must(net.Dial("tcp", d.at[schemes[1+i%3]].String())).Close()
	}
	d.Await(t, "connections to be shed", func() bool { return d.metric("connections_shed_total") > 900 })
	for _, scheme := range schemes {
		d.expect(scheme, query(www), "NOERROR")
	}
}

func TestSlowSendersAndReadersAreCutOff(t *testing.T) {
	t.Parallel()
	d, _ := startMocked(t, answersBig, settings{"IDLE_TIMEOUT": "2s"})
	load := steadily(t, d.asking("udp"))
	sender, reader := d.dial(), d.dial()
	_, _ = reader.Write(frames(slices.Repeat([][]byte{query("big.test")}, 50)...))
	for name, conn := range map[string]net.Conn{"sender": sender, "reader": reader} {
		more := map[string][]byte{"sender": {0xFF}, "reader": frames(query(www))}[name]
		d.Await(t, "the slow "+name+" to be cut off", func() bool {
			_, err := conn.Write(more)
			return errors.Is(err, syscall.EPIPE) || errors.Is(err, syscall.ECONNRESET)
		})
	}
	d.awaitMetric("connections", 0)
	load.flow(1)
}

// answersBig gives the longest reply to a query for "big" that comes over a stream.
func answersBig(p *testpeer.Packet) {
	reply := testpeer.Answer(p.Bytes)
	if p.Stream && string(p.Bytes[wire.HeaderSize:][:4]) == "\x03big" {
		reply = testpeer.WithSize(reply, wire.Answer, wire.MaxSize-200) // There is room to sign it.
	}
	p.Send(reply)
}

func TestMaxInFlight(t *testing.T) {
	t.Parallel()
	script, release := withholding(t)
	d, _ := startMocked(t, script, settings{"MAX_IN_FLIGHT": "8"})
	conn := d.dial()
	hold := func(total, more int) {
		_, _ = conn.Write(frames(slices.Repeat([][]byte{query("slow.test")}, more)...))
		d.awaitMetric("requests_in_flight", float64(total))
	}
	hold(6, 6) // The last quarter is kept from UDP.
	testpeer.Contains(t, testpeer.Dig(t, d.Addr, www), "SERVFAIL", "too many requests in progress")
	resolves(t, d.Addr, "+tcp")
	hold(8, 2)
	testpeer.Contains(t, testpeer.Dig(t, d.Addr, "+tcp", www), "SERVFAIL", "too many requests in progress")
	d.awaitMetric("load_shed_total", 2)

	release()
	d.awaitMetric("requests_in_flight", 0)
	resolves(t, d.Addr)
}

func TestMaxTransfersAndTransferTimeout(t *testing.T) {
	t.Parallel()
	policy := settings{"POLICY": "grant 127.0.0.0/8 transfer *;", "MAX_TRANSFERS": "2", "IDLE_TIMEOUT": "1h"}
	script, release := withholding(t)
	d, mock := startMocked(t, script, policy)
	slow, wanted := testpeer.Query("slow.test", dns.TypeAXFR), testpeer.WithEDNS(testpeer.Query(zone, dns.TypeAXFR), 1232)
	_, _ = d.dial().Write(frames(slow, slow))
	d.Await(t, "the transfers to begin", func() bool { return len(mock.Requests()) == 2 })
	reply := testpeer.Must(d.exchange("tcp", wanted))
	testpeer.Contains(t, fmt.Sprint(testpeer.Status(reply), ": ", testpeer.Why(reply)), "SERVFAIL: too many zone transfers in progress")
	release()
	d.Await(t, "a transfer to be served", func() bool { return d.gets("tcp", wanted, "NOERROR") == nil })

	hasty, _ := startMocked(t, testpeer.Drop, policy, settings{"TRANSFER_TIMEOUT": "100ms"})
	hasty.expect("tcp", wanted, "SERVFAIL")
}
