package integration

import (
	"fmt"
	"net"
	"slices"
	"strings"
	"sync"
	"testing"

	"github.com/miekg/dns"

	"github.com/sig0proxy/sig0proxy/internal/format/wire"
	"github.com/sig0proxy/sig0proxy/internal/testpeer"
)

// The scenarios here have strangers' keys take names, under register and claim.

const (
	hour, week = 3600, 604800
	openPolicy = "register 127.0.0.0/8 example.test; claim 127.0.0.1 example.test;"
)

var servers = []authority{bind, knot, {"PowerDNS", testpeer.PowerDNS}}

// startRegistrar starts a gateway with a state file.
func startRegistrar(t *testing.T, server *testpeer.Server, policy string, more ...settings) *testpeer.Server {
	t.Helper()
	return startGateway(t, server.Addr, settings{"POLICY": policy, "STATE_DIR": t.TempDir(), "LEASE_MIN": "1s"}, testpeer.Merged(more...))
}

// claimant returns a new key that signs as a name in the zone.
func claimant(host string) testpeer.Device {
	d := testpeer.NewDevice(host)
	d.Domain = zone
	return d
}

func signedBy(d testpeer.Device, changes ...string) []byte {
	return d.Credential().Sign(testpeer.Update(zone, changes...))
}

// contents returns the whole zone but for its SOA.
func contents(t *testing.T, server *testpeer.Server) (records []string) {
	t.Helper()
	messages, _ := transferOver(t, tcp(t, server), gateway.Sign(axfr()))
	for _, msg := range messages {
		for _, rr := range testpeer.Unpack(msg).Answer {
			if rr.Header().Rrtype != dns.TypeSOA {
				records = append(records, rr.String())
			}
		}
	}
	slices.Sort(records)
	return records
}

func awaitGone(t *testing.T, server *testpeer.Server, name string, qtype uint16) {
	t.Helper()
	l := tcp(t, server)
	testpeer.Eventually(t, name+" to expire", func() bool {
		return len(dataOf(l.Send(testpeer.Query(name+"."+zone, qtype)).Receive())) == 0
	})
}

func TestNsupdateClaimsANameAndKeepsIt(t *testing.T) {
	testpeer.Each(t, servers, func(t *testing.T, a authority) {
		server := a.serve(t)
		proxy, empty := startRegistrar(t, server, "claim 127.0.0.1 example.test A TXT;"), contents(t, server)
		first, second := testpeer.NewKeyPair(t, "laptop."+zone, "ED25519"), testpeer.NewKeyPair(t, "laptop."+zone, "ECDSAP256SHA256")
		run := func(key testpeer.KeyPair, want string, commands ...string) {
			t.Helper()
			script := "ttl 60\nzone " + zone + "\n" + strings.ReplaceAll(strings.Join(commands, "\n"), "@", "laptop."+zone)
			if out := testpeer.Nsupdate(t, proxy.Addr, script, "-k", key.Private); want == "" && out != "" || !strings.Contains(out, want) {
				t.Fatalf("%q: got %q, want %q", commands, out, want)
			}
		}
		addKey := func(key testpeer.KeyPair) string { return "add " + strings.TrimSpace(key.Record) }
		run(first, "REFUSED", "add @ A 192.0.2.1")
		run(first, "", addKey(first), "add @ A 192.0.2.1")
		run(second, "YXDOMAIN", addKey(second), "add @ A 192.0.2.66")
		run(first, "", "local 127.0.0.2", "delete @", "add @ A 192.0.2.2", "add _acme-challenge.@ TXT token")
		holds(t, server, "laptop", dns.TypeA, "192.0.2.2")
		run(first, "REFUSED", "add @ MX 1 mail.test.")
		run(first, "NXRRSET", "prereq yxrrset @ TXT", "add @ A 192.0.2.3")

		run(first, "", "delete @ KEY", addKey(second))
		run(first, "REFUSED", "add @ A 192.0.2.66")
		run(second, "", "add @ TXT mine")
		run(second, "", "delete @ KEY")
		if now := contents(t, server); !slices.Equal(now, empty) {
			t.Errorf("the name has been given up, but the zone has %q", now)
		}
		run(first, "REFUSED", "local 127.0.0.2", addKey(first))
		run(first, "", addKey(first))
	})
}

func TestEnrollingLeadsToNoOtherAuthority(t *testing.T) {
	testpeer.Each(t, servers, func(t *testing.T, a authority) {
		server := a.serve(t, "www A 192.0.2.1", "a.branch A 192.0.2.1", "*.starred A 192.0.2.1", "alias CNAME elsewhere.test.",
			"child NS ns.elsewhere.test.", "_far._udp NS ns.elsewhere.test.", "* TXT wild")
		proxy := startRegistrar(t, server, `deny * name vault.example.test A; deny * subdomain secret.mine.example.test ANY;`+openPolicy+`
			grant *.example.test zonesub; grant * transfer *; grant ops.staff.example.test zonesub; grant dhcp name printer.example.test A;
			grant dhcp name db.prod.example.test A; grant dhcp wildcard *.lab.example.test A;`,
			settings{"KEY_ZONES": zone, "CRYPTO_RATE_PER_SOURCE": "1000000"})
		neighbour, mine := claimant("neighbour"), claimant("mine")
		l := tcp(t, proxy)
		l.Expect(neighbour.Register(hour, week, neighbour.Service("Theirs._hap._udp")...), "NOERROR")
		l.Expect(signedBy(mine, mine.AddKey()), "NOERROR")
		before := contents(t, server)

		for status, hosts := range map[string][]string{
			"YXDOMAIN": {"www", "branch", "starred", "alias", "child", "ns", "neighbour"},
			"REFUSED":  {"vault", "staff", "printer", "prod", "lab", "alice", "gateway", "*", "_acme-challenge", "_udp", "wpad", "WPAD", "two.labels"},
		} {
			for _, host := range hosts {
				d := claimant(host)
				for _, request := range [][]byte{d.Register(hour, week), signedBy(d, d.AddKey())} {
					if got := testpeer.Status(l.Send(request).Receive()); got != status {
						t.Errorf("taking %s: got %s, want %s", host, got, status)
					}
				}
			}
		}
		for _, change := range []string{
			"add www A 192.0.2.66", "delete neighbour", "add free A 192.0.2.66", "add _acme-challenge TXT x", "add @ TXT x",
			"add mine NS ns.test.", "add x.mine NS ns.test.", "add mine DNAME test.", "add x.mine DS 1 15 2 " + strings.Repeat("00", 32),
			claimant("x.mine").AddKey(), "add secret.mine TXT x", "add _hap._udp PTR mine",
		} {
			if got := testpeer.Status(l.Send(signedBy(mine, change)).Receive()); got != "REFUSED" {
				t.Errorf("%s: got %s", change, got)
			}
		}
		l.Expect(mine.Credential().Sign(axfr()), "REFUSED")
		for status, attempts := range map[string][][]string{
			"YXDOMAIN": {mine.Service("Theirs._hap._udp"), {"delete Theirs._hap._udp"}, mine.Service("Mine._far._udp")},
			"REFUSED": {
				{"add _hap._udp PTR Theirs._hap._udp"}, {"delete _hap._udp PTR Theirs._hap._udp"}, {"delete _hap._udp"},
				neighbour.Service("Mine._hap._udp"), mine.Service("b._dns-sd._udp"), mine.Service("*._hap._udp"), mine.Service("_sub._hap._udp"),
				mine.Service("Mine._hap._udp", "*"), append(mine.Service("Mine._hap._udp"), "add www PTR Mine._hap._udp"),
			},
		} {
			for _, changes := range attempts {
				if got := testpeer.Status(l.Send(mine.Register(hour, week, changes...)).Receive()); got != status {
					t.Errorf("%q: got %s, want %s", changes, got, status)
				}
			}
		}
		if after := contents(t, server); !slices.Equal(after, before) {
			t.Errorf("the zone went from\n%s\nto\n%s", strings.Join(before, "\n"), strings.Join(after, "\n"))
		}
	})
}

func TestADeviceKeepsTheTTLOfASharedSet(t *testing.T) {
	t.Parallel()
	server, d := bind.serve(t, "_ssh._tcp 77 PTR theirs._ssh._tcp"), testpeer.NewDevice("lamp")
	udp(t, startRegistrar(t, server, openPolicy)).Expect(d.Register(hour, week, d.Service("lamp._ssh._tcp")...), "NOERROR")
	set := testpeer.Unpack(tcp(t, server).Expect(testpeer.Query("_ssh._tcp."+zone, dns.TypePTR), "NOERROR")).Answer
	if len(set) != 2 || set[0].Header().Ttl != 77 || set[1].Header().Ttl != 77 {
		t.Errorf("the set is %v", set)
	}
}

func TestADeviceLeavesTheZoneAsItFoundIt(t *testing.T) {
	testpeer.Each(t, servers, func(t *testing.T, a authority) {
		server := a.serve(t, "_ssh._tcp PTR lamp._ssh._tcp", "*._udp CNAME elsewhere.test.")
		proxy, before, d := startRegistrar(t, server, openPolicy), contents(t, server), testpeer.NewDevice("")
		var serials []uint32
		for _, name := range []string{"Lamp", "lamp"} {
			d.Host = name
			udp(t, proxy).Expect(d.Register(hour, week, slices.Concat(d.Service(name+"._ssh._tcp"), d.Service(name+"._http._udp"))...), "NOERROR")
			serials = append(serials, serialOf(t, server))
		}
		udp(t, proxy).Expect(d.Register(0, 0), "NOERROR")
		if after := contents(t, server); !slices.Equal(after, before) || serials[0] != serials[1] {
			t.Errorf("the serials are %v, and the zone has\n%s", serials, strings.Join(after, "\n"))
		}
	})
}

func TestNamingAnEnrolledKeyOpensNoWildcardGrant(t *testing.T) {
	t.Parallel()
	d := claimant("evil")
	server := bind.serve(t, d.Credential().Key.Public().String())
	for rule, own := range map[string]string{"deny evil.example.test selfsub . ANY;": "REFUSED", "grant evil.example.test self . TXT;": "NOERROR"} {
		proxy := startRegistrar(t, server, rule+openPolicy+"grant *.example.test zonesub ANY;", settings{"KEY_ZONES": zone})
		tcp(t, proxy).Expect(signedBy(d, "add www A 192.0.2.66"), "REFUSED")
		tcp(t, proxy).Expect(signedBy(d, "add evil TXT mine"), own)
	}
	holds(t, server, "www", dns.TypeA)
}

func TestRegisteringIsNoClaim(t *testing.T) {
	t.Parallel()
	server := bind.serve(t)
	proxy, d := startRegistrar(t, server, "register 127.0.0.0/8 example.test; claim 10.0.0.0/8 example.test;"), claimant("lamp")
	tcp(t, proxy).Expect(d.Register(hour, week), "NOERROR")
	tcp(t, proxy).Expect(signedBy(d, d.AddKey(), "add lamp MX 1 mail.test."), "REFUSED")
	holds(t, server, "lamp", dns.TypeMX)
}

func TestAnOwnersFailedPrerequisitesAreItsOwn(t *testing.T) {
	t.Parallel()
	proxy, d := startRegistrar(t, bind.serve(t), openPolicy), claimant("mine")
	tcp(t, proxy).Expect(signedBy(d, d.AddKey(), claimant("mine").AddKey()), "NOERROR")
	var clients sync.WaitGroup
	for range 4 {
		clients.Go(func() {
			for range 10 {
				m := testpeer.Unpack(testpeer.Update(zone, "add mine A 192.0.2.1"))
				m.NameUsed([]dns.RR{&dns.ANY{Hdr: dns.RR_Header{Name: "absent." + zone}}})
				if reply, err := testpeer.Exchange("tcp", proxy.Addr, d.Credential().Sign(testpeer.Must(m.Pack()))); err != nil || testpeer.Status(reply) != "NXDOMAIN" {
					t.Errorf("got %x, %v", reply, err)
				}
			}
		})
	}
	clients.Wait()
}

func TestChosenFlagsGainNothing(t *testing.T) {
	t.Parallel()
	server := bind.serve(t)
	proxy := startRegistrar(t, server, openPolicy+"grant *.example.test keyscope; grant * selfsub . ANY;", settings{"KEY_ZONES": zone})
	testpeer.Contains(t, proxy.Log(), "does not match looked-up KEYs")
	for i, flags := range []uint16{256, 527} {
		d := claimant(fmt.Sprint("host", i))
		d.Key = withFlags(d.Credential(), flags).Key
		tcp(t, proxy).Expect(d.Register(hour, week), "NOERROR")
		tcp(t, proxy).Expect(signedBy(d, "add "+d.Host+" NS ns.test."), "REFUSED")
		if keys := dataOf(tcp(t, server).Expect(testpeer.Query(d.Host+"."+zone, dns.TypeKEY), "NOERROR")); !strings.HasPrefix(keys[0], fmt.Sprint(flags)) {
			t.Errorf("the KEY is %q", keys)
		}
	}
}

func TestABadRegistrationCostsTheUpstreamNothing(t *testing.T) {
	t.Parallel()
	upstream := testpeer.NewMock(t, gateway.Answers)
	proxy := startGateway(t, upstream.Addr, settings{"POLICY": "register 127.0.0.1 example.test;", "STATE_DIR": t.TempDir()})
	d := testpeer.NewDevice("lamp")
	body := func(changes ...string) []byte {
		return testpeer.Update("default.service.arpa", append([]string{"delete lamp", d.AddKey()}, changes...)...)
	}
	brokenTXT := &dns.RFC3597{Hdr: dns.RR_Header{Name: "lamp.default.service.arpa.", Rrtype: dns.TypeTXT, Class: dns.ClassINET}, Rdata: "0561"}
	for cause, c := range map[string]struct {
		request []byte
		status  string
	}{
		"wrong signature":           {d.Credential().Forge(testpeer.WithLease(body(), hour)), "REFUSED"},
		"cannot have made":          {testpeer.NewDevice("lamp").Credential().Sign(testpeer.WithLease(body(), hour)), "REFUSED"},
		"not by its host":           {d.Named("other").Credential().Sign(testpeer.WithLease(body(), hour)), "REFUSED"},
		"no Update Lease":           {d.Credential().Sign(body()), "REFUSED"},
		"neither 4 nor 8":           {d.Credential().Sign(testpeer.WithLease(body(), 1, 2, 3)), "REFUSED"},
		"shorter than its lease":    {d.Register(week, hour), "REFUSED"},
		"differ in their TTLs":      {d.Register(hour, week, "add lamp 60 A 192.0.2.1", "add lamp 61 A 192.0.2.2"), "REFUSED"},
		"more than 1000 changes":    {d.Register(hour, week, slices.Repeat([]string{"delete a._b._udp"}, 1000)...), "REFUSED"},
		"more than one host":        {d.Register(hour, week, "delete other"), "REFUSED"},
		"no such record":            {d.Register(hour, week, "add lamp MX 1 lamp"), "REFUSED"},
		"both an SRV and a TXT":     {d.Register(hour, week, d.Service("a._b._udp")[:3]...), "REFUSED"},
		"does not follow":           {d.Register(hour, week, d.Service("a._b._udp")[2:]...), "REFUSED"},
		"its KEY is not the host's": {d.Register(hour, week, append(d.Service("a._b._udp"), testpeer.NewDevice("a._b._udp").AddKey())...), "REFUSED"},
		"is malformed":              {d.Credential().Sign(testpeer.WithLease(testpeer.WithRecord(body(), wire.Update, brokenTXT), hour)), "FORMERR"},
	} {
		tcp(t, proxy).Expect(c.request, c.status)
		proxy.AwaitLog(t, cause)
	}
	outside := net.Dialer{LocalAddr: &net.UDPAddr{IP: net.IPv4(127, 0, 0, 2)}}
	testpeer.NewLine(t, testpeer.Must(outside.Dial("udp", proxy.Addr.String()))).Expect(d.Register(hour, week), "REFUSED")
	if n := len(upstream.Requests()); n > 0 {
		t.Errorf("the upstream got %d requests", n)
	}
}

func TestWhatBINDRefusesLeavesNothingBehind(t *testing.T) {
	t.Parallel()
	var hundred []string
	for i := range 100 {
		hundred = append(hundred, fmt.Sprintf("_hap._udp PTR %d._hap._udp", i))
	}
	server := bind.serve(t, hundred...)
	proxy, before := startRegistrar(t, server, openPolicy, settings{"MAX_NAMES": "2"}), contents(t, server)
	d := testpeer.NewDevice("lamp")
	udp(t, proxy).Expect(d.Register(hour, week, d.Service("Lamp._hap._udp")...), "SERVFAIL")
	proxy.AwaitLog(t, "max-records-per-type")
	udp(t, proxy).Expect(d.Named(`lamp\0321`).Register(hour, week, `add lamp\0321 A 192.0.2.1`), "REFUSED")
	proxy.AwaitLog(t, "check-names")
	if !slices.Equal(contents(t, server), before) {
		t.Error("the zone has changed")
	}
	udp(t, proxy).Expect(d.Named("other").Register(hour, week, d.Named("other").Service("Other._ipp._tcp")...), "NOERROR") // Neither counts.
}

func TestPastAQuotaHoldersStillRenew(t *testing.T) {
	t.Parallel()
	server := bind.serve(t)
	for i, quota := range []string{"MAX_NAMES", "MAX_NAMES_PER_SOURCE", "MAX_NAMES_PER_KEY"} {
		proxy, d := startRegistrar(t, server, openPolicy, settings{quota: "2"}), testpeer.NewDevice("")
		host := func(n int) testpeer.Device { return d.Named(fmt.Sprintf("q%d-%d", i, n)) }
		for n, status := range []string{"NOERROR", "NOERROR", "REFUSED"} {
			udp(t, proxy).Expect(host(n).Register(hour, week), status)
		}
		proxy.AwaitLog(t, quota+" allows 2")
		holds(t, server, host(2).Host, dns.TypeKEY)
		udp(t, proxy).Expect(host(0).Register(hour, week, "add "+host(0).Host+" A 192.0.2.1"), "NOERROR")
		udp(t, proxy).Expect(host(1).Register(0, 0), "NOERROR")
		udp(t, proxy).Expect(host(2).Register(hour, week), "NOERROR")
	}
}

// With a state file each, the replicas have nothing in common but the zone.
func TestOneOfTwoKeysWinsEachRace(t *testing.T) {
	const races, atOnce = 500, 10
	testpeer.Each(t, []string{"Redis", "state files"}, func(t *testing.T, store string) {
		server, config := bind.serve(t), settings{"CRYPTO_RATE_PER_SOURCE": "1000000", "MAX_NAMES_PER_KEY": "1000"}
		if store == "Redis" {
			config = testpeer.Merged(config, sharing(testpeer.Redis(t)))
		}
		replicas := []*testpeer.Server{startRegistrar(t, server, openPolicy, config), startRegistrar(t, server, openPolicy, config)}
		keys, statuses := []testpeer.Device{claimant(""), claimant("")}, [races][2]string{}
		for first := 0; first < races; first += atOnce {
			var wg sync.WaitGroup
			for i := range 2 * atOnce {
				race, side := first+i/2, i%2
				d := keys[side].Named(fmt.Sprint("race", race))
				request := d.Register(hour, week, fmt.Sprintf("add %s A 192.0.2.%d", d.Host, side))
				wg.Go(func() {
					if reply, err := testpeer.Exchange("tcp", replicas[side].Addr, request); err == nil {
						statuses[race][side] = testpeer.Status(reply)
					}
				})
			}
			wg.Wait()
		}
		l := tcp(t, server)
		for race, both := range statuses {
			winner := slices.Index(both[:], "NOERROR")
			got := dataOf(l.Send(testpeer.Query(fmt.Sprintf("race%d.%s", race, zone), dns.TypeA)).Receive())
			if winner < 0 || both[1-winner] != "YXDOMAIN" || !slices.Equal(got, []string{fmt.Sprint("192.0.2.", winner)}) {
				t.Fatalf("race %d: the keys got %q, and the zone has %q", race, both, got)
			}
		}
	})
}
