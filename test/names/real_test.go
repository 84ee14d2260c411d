package names

import (
	"cmp"
	"fmt"
	"math/rand/v2"
	"net"
	"os"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/miekg/dns"

	"github.com/sig0proxy/sig0proxy/internal/daemon/control"
	"github.com/sig0proxy/sig0proxy/internal/format/wire"
	"github.com/sig0proxy/sig0proxy/internal/format/xfr"
	"github.com/sig0proxy/sig0proxy/internal/state/statefile"
	"github.com/sig0proxy/sig0proxy/internal/testpeer"
)

var gatewayKey = testpeer.NewCredential("gateway", wire.TSIG)

// A primary is a real server.
type primary struct {
	name  string
	start func(testing.TB, testpeer.Authority) *testpeer.Server
}

func (p primary) String() string { return p.name }

var (
	bind, knot, powerDNS = primary{"BIND", testpeer.BIND}, primary{"Knot", testpeer.Knot}, primary{"PowerDNS", testpeer.PowerDNS}
	primaries            = []primary{bind, knot, powerDNS}
)

// A realSite is the built binary with a state file, in front of a real server.
type realSite struct {
	testing.TB
	layout
	server, proxy *testpeer.Server
	settings      testpeer.Settings
	// near and far stand before the server, for the two routes.
	near, far *testpeer.Relay

	cutNext, killNext, struck atomic.Bool
}

func newRealSite(t testing.TB, p primary, l layout, more ...testpeer.Settings) *realSite {
	t.Helper()
	s := &realSite{TB: t, layout: l, server: p.start(t, l.authority(p))}
	s.near, s.far = testpeer.NewRelay(t, s.server.Addr), testpeer.NewRelay(t, s.server.Addr)
	s.near.OnRequest(s.interfere)
	options, keyFile := l.options(), gatewayKey.TSIG.File(t)
	s.settings = testpeer.Merged(testpeer.Trusting(t, trusted...), testpeer.Settings{
		"LISTEN": testpeer.FreeAddr(t).String(), "POLICY": cmp.Or(l.rules, rules), "STATE_DIR": t.TempDir(), "CRYPTO_RATE_PER_SOURCE": "1000000",
		"UPSTREAM": s.near.Addr.String(), "UPSTREAM_TSIG_KEY": keyFile,
		"ROUTES_0_ZONES": farZone.String(), "ROUTES_0_UPSTREAM": s.far.Addr.String(), "ROUTES_0_UPSTREAM_TSIG_KEY": keyFile,
		"LEASES": "true", "LEASE_MIN": "1s", "CLAIM_LEASE": l.claimLease.String(), "MAX_RECORDS_PER_TYPE": fmt.Sprint(cmp.Or(l.perRRset, 100)),
		"MAX_NAMES": fmt.Sprint(options.MaxNames), "MAX_NAMES_PER_SOURCE": fmt.Sprint(options.MaxNamesPerSource), "MAX_NAMES_PER_KEY": fmt.Sprint(options.MaxNamesPerKey),
	}, testpeer.Merged(more...))
	s.proxy = testpeer.Proxy(t, s.settings)
	return s
}

func (l layout) authority(p primary) testpeer.Authority {
	a := testpeer.Authority{Keys: []testpeer.TSIGKey{gatewayKey.TSIG}}
	for _, zone := range l.zones() {
		a.Zones = append(a.Zones, testpeer.Zone{Name: zone.String()})
	}
	switch {
	case p.name == bind.name:
		a.Options, a.Quiet = "max-records-per-type 0;", true
	case p.name == knot.name && l.signed:
		a.Extra = "template:\n  - id: default\n    dnssec-signing: on\n"
	}
	return a
}

// interfere has a fault befall an update that changes anything, once the server has it.
func (s *realSite) interfere(p *testpeer.Packet) {
	testpeer.Pass(p)
	if wire.Opcode(p.Bytes) == dns.OpcodeUpdate && wire.Count(p.Bytes, wire.Update) > 0 && s.cutNext.Swap(false) {
		s.struck.Store(true)
		p.HangUp()
	}
}

func (s *realSite) send(update []byte) outcome {
	if s.killNext.Swap(false) {
		killed := make(chan struct{})
		time.AfterFunc(time.Duration(wire.ID(update)%16)*time.Millisecond, func() {
			s.proxy.Kill()
			close(killed)
		})
		defer func() {
			<-killed
			s.restart()
		}()
	}
	reply, err := testpeer.Exchange("tcp", s.proxy.Addr, update)
	if err != nil {
		s.struck.Store(true)
		return outcome{rcode: dns.RcodeServerFailure, why: err.Error(), open: true}
	}
	why := testpeer.Why(reply)
	return outcome{rcode: wire.Rcode(reply), why: why, open: strings.Contains(why, "may or may not")}
}

func (s *realSite) restart() {
	s.struck.Store(true)
	s.proxy = testpeer.Proxy(s, s.settings)
}

func (s *realSite) operate(zone wire.Name, changes ...wire.RR) {
	s.Helper()
	if status := testpeer.Status(testpeer.Must(testpeer.Exchange("tcp", s.server.Addr, gatewayKey.Sign(update(zone, changes))))); status != "NOERROR" {
		s.Fatalf("the server answers %s to %s", status, describeAll(changes))
	}
}

func (s *realSite) transfer(zone wire.Name) zoneData {
	s.Helper()
	return transferFrom(s, s.server, zone)
}

func transferFrom(t testing.TB, server *testpeer.Server, zone wire.Name) (all zoneData) {
	t.Helper()
	request := gatewayKey.Sign(testpeer.Query(zone.String(), dns.TypeAXFR))
	line := testpeer.Dial(t, "tcp", server.Addr).Send(request)
	defer line.Close()
	for progress := xfr.Follow(testpeer.Scan(request)); !progress.Done(); {
		m := testpeer.Scan(line.Receive())
		if err := progress.Add(m); err != nil || m.Rcode() != dns.RcodeSuccess {
			t.Fatalf("%s cannot be transferred: %s, %v", zone, wire.RcodeName(m.Rcode()), err)
		}
		all = append(all, testpeer.Must(m.RRs(wire.Answer))...)
	}
	return all.where(func(r wire.RR) bool {
		return r.Name() != zone && r.Name() != "\x02ns"+zone && r.Type != dns.TypeRRSIG && r.Type != dns.TypeNSEC
	})
}

func (s *realSite) admin() control.Admin  { return control.Remote{StateDir: s.settings["STATE_DIR"]} }
func (s *realSite) sleep(d time.Duration) { time.Sleep(d) }
func (s *realSite) loseReply()            { s.cutNext.Store(true) }
func (s *realSite) kill()                 { s.killNext.Store(true) }

// stepClock does nothing, since the machine's clock is not ours to set.
func (s *realSite) stepClock(time.Duration) {}

func (s *realSite) loseStore() {
	s.proxy.Kill()
	testpeer.NoError(s, os.Remove(statefile.Path(s.settings["STATE_DIR"])))
	s.restart()
}

func (s *realSite) silence(on bool) {
	if s.far.OnRequest(testpeer.Pass); on {
		s.far.OnRequest(testpeer.Drop)
	}
}

func (s *realSite) mend() bool {
	s.cutNext.Store(false)
	s.killNext.Store(false)
	return s.struck.Swap(false)
}

// A secondary is a BIND with its default limits, which follows a site's zones.
type secondary struct {
	*testpeer.Server
	site *realSite
}

func (s *realSite) startSecondary() secondary {
	var zones strings.Builder
	for _, zone := range s.zones() {
		fmt.Fprintf(&zones, "zone %q { type secondary; primaries { %s port %s key %q; }; allow-transfer { key %[4]q; }; };\n",
			zone, s.server.Addr.Addr(), s.server.Port(), gatewayKey.TSIG.Name)
	}
	a := testpeer.Authority{Keys: []testpeer.TSIGKey{gatewayKey.TSIG}, Options: "allow-notify { any; };", Extra: zones.String()}
	return secondary{testpeer.BIND(s, a), s}
}

// awaitZones waits until the secondary has loaded what the primary has now, or something later.
func (s secondary) awaitZones() {
	s.site.Helper()
	serial := func(server *testpeer.Server, zone wire.Name) (n uint32) {
		for _, rr := range testpeer.Unpack(testpeer.Must(testpeer.Exchange("tcp", server.Addr, testpeer.Query(zone.String(), dns.TypeSOA)))).Answer {
			n = rr.(*dns.SOA).Serial
		}
		return n
	}
	for _, zone := range s.site.zones() {
		want, notified := serial(s.site.server, zone), time.Time{}
		s.Await(s.site, "the secondary to load "+zone.String(), func() bool {
			if time.Since(notified) > time.Second {
				_, _ = testpeer.Exchange("tcp", s.Addr, testpeer.Notify(zone.String())) // Its serial tells.
				notified = time.Now()
			}
			return serial(s.Server, zone) >= want
		})
	}
}

// realPace allows for a machine that is busy. A lock lasts nine seconds.
var realPace = pace{unit: time.Second, punctual: 10 * time.Second, recovery: 20 * time.Second}

// The short run has no faults, which take long to recover from, and does not wait for leases to end.
func TestSoakOfTheModel(t *testing.T) {
	const leastSteps, roundTime, loadEvery = 40, 150 * time.Second, 50
	testpeer.Each(t, []primary{bind, knot}, func(t *testing.T, p primary) {
		for seed, began := *firstSeed+map[string]uint64{knot.name: 3}[p.name], time.Now(); !t.Failed(); seed++ {
			t.Run(fmt.Sprint("seed", seed), func(t *testing.T) {
				l := layoutFor(seed, realPace.unit)
				s := newRealSite(t, p, l, testpeer.Settings{"UPDATE_TIMEOUT": "2s", "UPSTREAM_TIMEOUT": "2s"})
				follower, m := s.startSecondary(), newModel(t, s, l, realPace, rand.New(rand.NewPCG(seed, 9664)))
				end, steps := first(began.Add(*length), time.Now().Add(roundTime)), 0
				for ; steps < leastSteps || time.Now().Before(end); steps++ {
					// Trouble comes seldom, or the site would never be calm enough to check.
					m.untroubled = *length == 0 || time.Since(m.troubled) < 2*m.recovery
					if m.step(); steps%loadEvery == loadEvery-1 {
						follower.awaitZones()
					}
				}
				if *length > 0 {
					m.drain()
				}
				follower.awaitZones()
				if t.Logf("%d steps: %v", steps, m.seen); m.seen["claim NOERROR"] == 0 || m.seen["register NOERROR"] == 0 {
					t.Error("too little happened for that to prove anything")
				}
			})
			if time.Since(began) >= *length {
				break
			}
		}
	})
}

// from dials from another loopback address.
func from(host int) *net.Dialer {
	return &net.Dialer{LocalAddr: &net.TCPAddr{IP: net.IPv4(127, 0, 0, byte(host))}}
}
