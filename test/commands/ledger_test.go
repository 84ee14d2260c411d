package commands

import (
	"fmt"
	"strings"
	"testing"

	"github.com/miekg/dns"

	"github.com/sig0proxy/sig0proxy/internal/format/wire"
	"github.com/sig0proxy/sig0proxy/internal/state/redistest"
	"github.com/sig0proxy/sig0proxy/internal/testpeer"
)

const (
	ledgerKey     = "{sig0proxy}:update:ledger"
	sharedWarning = "a gateway with other upstreams uses the same ledger"
)

func inRedis(redis *testpeer.Server) settings {
	return settings{"REPLAY_STORE": "redis://" + redis.Addr.String() + redistest.LongTimeouts, "LEASE_MIN": "1s", "SHUTDOWN_DELAY": "0"}
}

func tellRedis(t *testing.T, redis *testpeer.Server, args ...string) {
	testpeer.MustRun(t, "", "redis-cli", append([]string{"-h", "127.0.0.1", "-p", redis.Port()}, args...)...)
}

func holderOf(label string) testpeer.Credential {
	return testpeer.NewCredential(label+".dyn.example.test.", wire.SIG0)
}

// claimOf returns an update that claims or renews a holder's name, for good if seconds is 0.
func claimOf(holder testpeer.Credential, seconds uint32, changes ...string) []byte {
	update := testpeer.Update("example.test", append([]string{"add " + holder.Key.Public().String()}, changes...)...)
	if seconds > 0 {
		update = testpeer.WithLease(update, seconds, seconds)
	}
	return holder.Sign(update)
}

func sendUpdate(t *testing.T, proxy *testpeer.Server, update []byte, status string) {
	t.Helper()
	line := testpeer.Dial(t, "tcp", proxy.Addr)
	defer line.Close()
	line.Send(update).Expect(update, status)
}

func answersOf(server *testpeer.Server, name string, qtype uint16) []dns.RR {
	return testpeer.Unpack(testpeer.Must(testpeer.Exchange("tcp", server.Addr, testpeer.Query(name, qtype)))).Answer
}

func awaitNoKey(t *testing.T, server *testpeer.Server, name string) {
	t.Helper()
	testpeer.Eventually(t, name+" to go", func() bool { return len(answersOf(server, name, dns.TypeKEY)) == 0 })
}

// examined waits until a proxy has examined its store afresh, as each scrape makes it do.
func examined(gateway settings) testpeer.Metrics {
	return testpeer.Must(testpeer.Scrape(gateway["HTTP_LISTEN"]))
}

func withMetrics(t *testing.T, all ...settings) settings {
	return testpeer.Merged(append(all, settings{"HTTP_LISTEN": testpeer.FreeAddr(t).String()})...)
}

func TestEachExpiryReachesItsOwnPrimary(t *testing.T) {
	t.Parallel()
	redis := testpeer.Redis(t)
	eastPrimary, east := claimSite(t)
	westPrimary, west := claimSite(t)
	namespace := func(name string) settings { return settings{"REPLAY_STORE_NAMESPACE": name} }
	forwarder := testpeer.Proxy(t, testpeer.Merged(west, inRedis(redis), settings{"POLICY": ""}))
	east, west = testpeer.Merged(east, inRedis(redis), namespace("east")), testpeer.Merged(west, inRedis(redis), namespace("west"))
	eastProxy, westProxy := testpeer.Proxy(t, east), testpeer.Proxy(t, west)

	// The name is the same on both primaries, and only one of its leases is short.
	both, later := holderOf("both"), holderOf("later")
	sendUpdate(t, westProxy, claimOf(both, 3600), "NOERROR")
	short := claimOf(both, 2)
	sendUpdate(t, eastProxy, short, "NOERROR")
	eastProxy.Stop()
	sendUpdate(t, westProxy, short, "NOERROR") // The marks are shared, so this is a repeat.
	sendUpdate(t, westProxy, claimOf(later, 3), "NOERROR")
	awaitNoKey(t, westPrimary, later.Name)
	eastProxy = testpeer.Proxy(t, east)
	awaitNoKey(t, eastPrimary, both.Name)
	if len(answersOf(westPrimary, both.Name, dns.TypeKEY)) != 1 || strings.Contains(forwarder.Log(), "EXPIRE") {
		t.Errorf("an expiry has reached the wrong primary:\n%s%s", westProxy.Log(), forwarder.Log())
	}

	wantReport(t, inRedis(redis).Command(t, "leases", "--replay-store-namespace", "west"), 0, both.Name)
	if out := wantReport(t, inRedis(redis).Command(t, "leases", "--json"), 0); out != "" {
		t.Errorf("without a namespace: %s", out)
	}
	for _, proxy := range []*testpeer.Server{eastProxy, westProxy, forwarder} {
		if strings.Contains(proxy.Log(), sharedWarning) {
			t.Errorf("a false warning:\n%s", proxy.Log())
		}
	}
}

func TestGatewaysThatShareALedgerAreWarned(t *testing.T) {
	t.Parallel()
	redis := testpeer.Redis(t)
	_, first := claimSite(t)
	_, second := claimSite(t)
	first, second = withMetrics(t, first, inRedis(redis)), withMetrics(t, second, inRedis(redis), settings{"POLICY": ""})
	checkWarns := func(gateway settings, want bool) {
		t.Helper()
		if out := wantReport(t, gateway.Command(t, "check"), 0); strings.Contains(out, "warn  replay store: "+sharedWarning) != want {
			t.Errorf("check says:\n%s", out)
		}
	}
	awaitLog := func(proxy *testpeer.Server, gateway settings, text string) {
		t.Helper()
		proxy.Await(t, text, func() bool {
			examined(gateway)
			return strings.Contains(proxy.Log(), text)
		})
	}
	replica := withMetrics(t, first, settings{"ROUTES_0_ONLY": "queries", "ROUTES_0_UPSTREAM": second["UPSTREAM"]})
	proxy, twin := testpeer.Proxy(t, first), testpeer.Proxy(t, replica)
	examined(first)
	examined(replica)
	checkWarns(first, false)
	if logs := proxy.Log() + twin.Log(); strings.Contains(logs, sharedWarning) {
		t.Errorf("replicas are warned:\n%s", logs)
	}
	twin.Stop()

	// The second keeps no names, which is harmless only while the ledger is empty.
	forwarder := testpeer.Proxy(t, second)
	awaitLog(proxy, first, sharedWarning)
	checkWarns(first, true)
	checkWarns(second, false)
	sendUpdate(t, proxy, claimOf(holderOf("a"), 0), "NOERROR")
	awaitLog(forwarder, second, sharedWarning)
	checkWarns(second, true)

	forwarder.Stop()
	tellRedis(t, redis, "del", ledgerKey+":upstreams", ledgerKey+":upstreams:other") // As half a minute would.
	awaitLog(proxy, first, "shares our leases any more")
	checkWarns(first, false)
}

func TestAnUnknownEntryStopsNoOther(t *testing.T) {
	t.Parallel()
	redis := testpeer.Redis(t)
	bind, gateway := claimSite(t)
	gateway = withMetrics(t, gateway, inRedis(redis))
	proxy := testpeer.Proxy(t, gateway)
	kept, short := holderOf("kept"), holderOf("short")
	sendUpdate(t, proxy, claimOf(kept, 0), "NOERROR")
	const plant = `local name = '\6future\3dyn\7example\4test\0'
		redis.call('HSET', KEYS[1], 'e' .. name, '\2 of a later release')
		return redis.call('ZADD', KEYS[2], ARGV[1], name)`
	tellRedis(t, redis, "eval", plant, "2", ledgerKey, ledgerKey+":due", "1")

	sendUpdate(t, proxy, claimOf(short, 1), "NOERROR")
	awaitNoKey(t, bind, short.Name)
	proxy.AwaitLog(t, "future.dyn.example.test.: it is damaged, or of an unknown version")
	proxy.Await(t, "the metrics", func() bool {
		m := examined(gateway)
		return m.Sum("sig0proxy_lease_expiry_failures_total") > 0 && m.Sum("sig0proxy_replay_store_up") == 1
	})
	sendUpdate(t, proxy, claimOf(holderOf("future"), 0), "SERVFAIL")
	wantReport(t, gateway.Command(t, "leases"), 1, kept.Name, "1 left out", "future.dyn.example.test.")
}

func TestHoldersWorkInACrowdedStateFile(t *testing.T) {
	t.Parallel()
	bind, gateway := claimSite(t)
	gateway = withMetrics(t, gateway, settings{"STATE_DIR": t.TempDir(), "STATE_MAX_SIZE": "1MiB", "SHUTDOWN_DELAY": "0"})
	proxy, holder := testpeer.Proxy(t, gateway), holderOf("holder")
	sendUpdate(t, proxy, claimOf(holder, 0, "add holder.dyn A 192.0.2.1"), "NOERROR")
	line := testpeer.Dial(t, "tcp", proxy.Addr)
	for n := 0; ; n++ {
		filler := holderOf(fmt.Sprint("filler", n))
		reply := line.Send(claimOf(filler, 0, manyTexts(filler.Name, 0, 28)...)).Receive()
		if testpeer.Status(reply) != "NOERROR" {
			break
		} else if n > 200 {
			t.Fatal("the file does not fill")
		}
	}

	sendUpdate(t, proxy, claimOf(holderOf("new"), 0), "SERVFAIL")
	sendUpdate(t, proxy, claimOf(holder, 0, "delete holder.dyn A 192.0.2.1", "add holder.dyn AAAA 2001:db8::1"), "NOERROR")
	if len(answersOf(bind, holder.Name, dns.TypeAAAA)) != 1 || len(answersOf(bind, "new.dyn.example.test.", dns.TypeKEY)) != 0 {
		t.Error("the zone is not as the replies say")
	}
	const warning = "the state file has no more room for leases and owners"
	proxy.Await(t, "a warning", func() bool {
		return examined(gateway).Sum("sig0proxy_replay_store_up") == 1 && strings.Contains(proxy.Log(), warning)
	})
	wantCheck(t, gateway, 0, "warn  replay store: "+warning)
	if strings.Contains(proxy.Log(), "updates will fail") {
		t.Errorf("the log says too much:\n%s", proxy.Log())
	}
}

// manyTexts adds records of 250 bytes.
func manyTexts(name string, from, to int) (changes []string) {
	for n := from; n < to; n++ {
		changes = append(changes, fmt.Sprintf("add %s TXT %0249d", name, n))
	}
	return changes
}
