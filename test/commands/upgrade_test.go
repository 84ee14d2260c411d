package commands

import (
	"fmt"
	"maps"
	"os/exec"
	"strings"
	"testing"

	"github.com/miekg/dns"

	"github.com/sig0proxy/sig0proxy/internal/format/wire"
	"github.com/sig0proxy/sig0proxy/internal/state/ledger"
	"github.com/sig0proxy/sig0proxy/internal/state/redisconn"
	"github.com/sig0proxy/sig0proxy/internal/testpeer"
)

// A build is the last release, or today's code.
type build struct {
	proxy   func(testing.TB, settings) *testpeer.Server
	command func(t testing.TB, s settings, args ...string) *exec.Cmd
}

// An upgrade is one gateway, whose replicas are of both builds.
type upgrade struct {
	*testing.T
	bind    *testpeer.Server
	gateway settings
	conn    *redisconn.Conn
}

func TestReplicasOfTheLastReleaseTakeTurnsWithOurs(t *testing.T) {
	t.Parallel()
	released := build{testpeer.SecondRelease.Proxy, testpeer.SecondRelease.Command}
	ours := build{testpeer.Proxy, func(t testing.TB, s settings, args ...string) *exec.Cmd { return s.Command(t, args...) }}
	t.Run("the release begins", func(t *testing.T) { takeTurns(t, released, ours) })
	t.Run("we begin", func(t *testing.T) { takeTurns(t, ours, released) })
}

func takeTurns(t *testing.T, first, second build) {
	t.Parallel()
	const long, short = 3600, 2
	admin := testpeer.NewCredential("admin.test", wire.SIG0)
	bind, gateway := claimSite(t)
	gateway = testpeer.Merged(gateway, inRedis(testpeer.Redis(t)), testpeer.Trusting(t, admin), settings{
		"LEASES": "true", "POLICY": "claim 127.0.0.0/8 dyn.example.test; register 127.0.0.0/8 iot.example.test; grant admin.test zonesub A;",
	})
	u := upgrade{t, bind, gateway, testpeer.Must(redisconn.Open(gateway["REPLAY_STORE"], redisconn.Options{}, nil))}
	defer u.conn.Close()
	a, b := first.proxy(t, gateway), second.proxy(t, gateway)

	plain, large, lamp, fan := holderOf("plain"), holderOf("large"), testpeer.NewDevice("lamp"), testpeer.NewDevice("fan")
	register := func(d testpeer.Device, seconds uint32, address string) []byte {
		return d.Register(seconds, seconds, append(d.Service(d.Host+"._hap._udp"), "add "+d.Host+" A "+address)...)
	}
	lease := func(name string, seconds uint32) []byte {
		return admin.Sign(testpeer.WithLease(testpeer.Update("example.test", "add "+name+" A 192.0.2.9"), seconds))
	}
	u.send(a, claimOf(plain, 0, "add plain.dyn A 192.0.2.1"), claimOf(large, long, manyTexts(large.Name, 0, 20)...),
		register(lamp, long, "192.0.2.2"), lease("printer", long))
	u.send(b, claimOf(plain, 0, "delete plain.dyn A 192.0.2.1", "add plain.dyn A 192.0.2.3"), claimOf(large, long, manyTexts(large.Name, 20, 60)...),
		register(lamp, long, "192.0.2.4"), register(fan, long, "192.0.2.5"), lease("printer", long))
	u.send(a, claimOf(large, long, manyTexts(large.Name, 60, 70)...), register(fan, long, "192.0.2.6"))
	for _, proxy := range []*testpeer.Server{a, b} {
		sendUpdate(t, proxy, register(testpeer.NewDevice("fan"), long, "192.0.2.7"), "YXDOMAIN")
	}
	u.holds("plain.dyn", dns.TypeA, 1, "192.0.2.3")
	u.holds("large.dyn", dns.TypeTXT, 70, "")
	u.holds("lamp.iot", dns.TypeA, 1, "192.0.2.4")
	u.holds("fan.iot", dns.TypeA, 1, "192.0.2.6")
	u.holds("_hap._udp.iot", dns.TypePTR, 2, "")
	u.holds("printer", dns.TypeA, 1, "")
	listing := u.leases(first)
	if other := u.leases(second); other != listing {
		t.Errorf("the listings differ:\n%s%s", listing, other)
	}
	testpeer.Contains(t, listing, plain.Name, large.Name, "lamp._hap._udp.iot.example.test.", "fan.iot.example.test.", "printer.example.test.")

	// With both running, either may carry out a release.
	u.leases(second, "release", plain.Name)
	u.awaitGone("plain.dyn")

	// What one has granted or ordered, only the other is left to end.
	u.send(a, claimOf(large, short), register(fan, short, "192.0.2.6"), lease("printer", short))
	a.Stop()
	u.leases(first, "release", "lamp.iot.example.test")
	u.awaitGone("lamp.iot", "lamp._hap._udp.iot", "large.dyn", "fan.iot", "fan._hap._udp.iot", "_hap._udp.iot", "printer")

	// The release leaves a type of service listed, until our code ends the last of that type.
	b.Stop()
	u.send(testpeer.Proxy(t, gateway), register(lamp, 1, "192.0.2.2"))
	u.awaitGone("iot", "dyn")
	testpeer.Eventually(t, "an empty ledger", func() bool {
		return testpeer.Must(u.conn.Client().Exists(t.Context(), ledgerKey, ledgerKey+":due").Result()) == 0
	})
}

func (u upgrade) send(proxy *testpeer.Server, updates ...[]byte) {
	u.Helper()
	for _, update := range updates {
		sendUpdate(u.T, proxy, update, "NOERROR")
		u.awaitRightCounts()
	}
}

func (u upgrade) leases(b build, args ...string) string {
	u.Helper()
	return wantReport(u.T, b.command(u, u.gateway, append([]string{"leases"}, args...)...), 0)
}

func (u upgrade) holds(name string, qtype uint16, count int, data string) {
	u.Helper()
	if got := answersOf(u.bind, name+".example.test.", qtype); len(got) != count || !strings.HasSuffix(got[0].String(), data) {
		u.Errorf("%s has %.500v", name, got)
	}
}

// awaitGone waits until nothing is at or below the names.
func (u upgrade) awaitGone(names ...string) {
	u.Helper()
	for _, name := range names {
		testpeer.Eventually(u, name+" to go", func() bool {
			return testpeer.Status(testpeer.Must(testpeer.Exchange("tcp", u.bind.Addr, testpeer.Query(name+".example.test.", dns.TypeA)))) == "NXDOMAIN"
		})
	}
	u.awaitRightCounts()
}

// awaitRightCounts compares the ledger's counts with its entries. The two are read at different
// moments, but a count that is wrong stays wrong.
func (u upgrade) awaitRightCounts() {
	u.Helper()
	testpeer.Eventually(u, "the counts to match the entries", func() bool {
		accounts, entries, total := map[string]int{}, 0, 0
		for e, err := range ledger.InRedis(u.conn, "").Entries(u.Context()) {
			testpeer.NoError(u, err)
			entries, total = entries+1, total+ledger.Units(len(e.Value))
			for account, weight := range e.Accounts {
				accounts[account] += weight
			}
		}
		want := map[string]string{}
		for account, weight := range accounts {
			want["a"+account] = fmt.Sprint(weight)
		}
		if entries > 0 {
			want["held"] = fmt.Sprint("1 ", entries, total)
		}
		got := testpeer.Must(u.conn.Client().HGetAll(u.Context(), ledgerKey).Result())
		maps.DeleteFunc(got, func(field, _ string) bool { return field[0] == 'e' })
		return maps.Equal(got, want)
	})
}
