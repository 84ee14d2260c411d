package register

import (
	"errors"
	"fmt"
	"math"
	"math/rand/v2"
	"net"
	"net/netip"
	"slices"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/miekg/dns"

	"github.com/sig0proxy/sig0proxy/internal/command/client"
	"github.com/sig0proxy/sig0proxy/internal/command/renew"
	"github.com/sig0proxy/sig0proxy/internal/format/wire"
	"github.com/sig0proxy/sig0proxy/internal/testpeer"
)

const (
	overTCP       = "_dnssd-srp._tcp"
	overTLS       = "_dnssd-srp-tls._tcp"
	defaultRecord = "dr._dns-sd._udp PTR iot"
)

// A site is a host that discovers, and its resolver, which has the zone example.test.
type site struct {
	*rig
	t         *testing.T
	discovery *Discovery
	resolver  *testpeer.Mock
}

func newSite(t *testing.T, records ...string) *site {
	s := &site{rig: newRig(t, nil), t: t, resolver: testpeer.NewMock(t, testpeer.Drop)}
	s.publish(records...)
	s.discovery = &Discovery{Client: &client.Client{Timeout: time.Minute}, Warnings: &s.warnings, Network: func() (Network, error) {
		resolver := testpeer.Must(client.ParseServer(s.resolver.Addr.String()))
		return Network{Resolvers: []client.Server{resolver}, Domains: []wire.Name{wire.MustName("other.test"), wire.MustName("example.test")}}, nil
	}}
	s.Send, s.FindDomain = s.discovery.Send, s.discovery.FindDomain
	return s
}

// publish replaces the zone. A name with a NULL record gets SERVFAIL.
func (s *site) publish(records ...string) {
	var zone []dns.RR
	for _, text := range append(records, "registrar A 127.0.0.1") {
		zone = append(zone, testpeer.Must(dns.NewRR("$ORIGIN example.test.\n"+text)))
	}
	s.resolver.Follow(func(p *testpeer.Packet) {
		query := testpeer.Unpack(p.Bytes)
		q, reply := query.Question[0], new(dns.Msg).SetReply(query)
		reply.Ns = []dns.RR{testpeer.Must(dns.NewRR(testpeer.SOA("example.test.", 1)))}
		for _, rr := range zone {
			switch alias, isAlias := rr.(*dns.CNAME); {
			case !sameName(rr.Header().Name, q.Name):
			case rr.Header().Rrtype == dns.TypeNULL:
				reply.Rcode = dns.RcodeServerFailure
			case isAlias:
				reply.Answer, q.Name = append(reply.Answer, rr), alias.Target
			case rr.Header().Rrtype == q.Qtype:
				reply.Answer = append(reply.Answer, rr)
			}
		}
		if !p.Stream {
			reply.Truncate(wire.OwnUDPSize)
		}
		p.Send(testpeer.Must(reply.Pack()))
	})
}

func broken(name string) string { return name + ` NULL \# 0` }

// register checks the class of the error, and parts of it or of the warnings.
func (s *site) register(want error, parts ...string) {
	s.t.Helper()
	err := s.Register(s.t.Context())
	if !errors.Is(err, want) {
		s.t.Fatalf("got %v, want %v\n%s", err, want, &s.warnings)
	}
	testpeer.Contains(s.t, fmt.Sprint(err, &s.warnings), parts...)
}

// A fakeRegistrar counts the updates that it answers.
type fakeRegistrar struct {
	addr           netip.AddrPort
	rcode, updates atomic.Int32
}

func (f *fakeRegistrar) handle(request []byte, _ bool) [][]byte {
	f.updates.Add(1)
	return [][]byte{testpeer.Reply(request, int(f.rcode.Load()))}
}

func plainRegistrar(t *testing.T, rcode int32) *fakeRegistrar {
	f := new(fakeRegistrar)
	f.rcode.Store(rcode)
	f.addr = testpeer.Serve(t, f.handle)
	return f
}

func tlsRegistrar(t *testing.T, certificate testpeer.Certificate) *fakeRegistrar {
	f := new(fakeRegistrar)
	f.addr = testpeer.ServeTLS(t, certificate.TLS, f.handle)
	return f
}

func srv(name string, priority int, to netip.AddrPort) string {
	return fmt.Sprintf("%s SRV %d 0 %d registrar", name, priority, to.Port())
}

func wantUpdates(t *testing.T, want []int32, registrars ...*fakeRegistrar) {
	t.Helper()
	var got []int32
	for _, f := range registrars {
		got = append(got, f.updates.Load())
	}
	if !slices.Equal(got, want) {
		t.Errorf("the registrars got %v updates, want %v", got, want)
	}
}

func TestTheRegistrationDomainIsDiscovered(t *testing.T) {
	const offered = "r._dns-sd._udp PTR "
	for name, c := range map[string]struct {
		records []string
		want    string
	}{
		"the default wins":      {[]string{"r._dns-sd._udp.other.test. PTR lab", defaultRecord}, "lamp.iot.example.test."},
		"the only one":          {[]string{offered + "lab", offered + "local.", offered + "."}, "lamp.lab.example.test."},
		"through an alias":      {[]string{"dr._dns-sd._udp CNAME shared", "shared PTR iot"}, "lamp.iot.example.test."},
		"past a broken domain":  {[]string{broken("dr._dns-sd._udp.other.test."), defaultRecord}, "lamp.iot.example.test."},
		"several":               {[]string{offered + "b", offered + "a"}, "one of them: [a.example.test. b.example.test.]"},
		"none":                  {nil, "PTR record in any of [other.test. example.test.]"},
		"a resolver's error":    {[]string{broken("dr._dns-sd._udp")}, "no usable reply to the query for dr._dns-sd._udp.example.test. PTR: the server answered SERVFAIL"},
		"control characters":    {[]string{offered + `a\010\027b`}, `lamp.a\010\027b.example.test.`},
		"no room for the label": {[]string{offered + strings.Repeat(strings.Repeat("x", 58)+".", 4) + "y"}, "is not a host name"},
	} {
		t.Run(name, func(t *testing.T) {
			s := newSite(t, append(c.records, srv(overTCP, 0, plainRegistrar(t, 0).addr))...)
			err := s.Register(t.Context())
			testpeer.Contains(t, fmt.Sprint(s.registered, err), c.want)
		})
	}
}

func TestOnlyTheApexNamesTheRegistrar(t *testing.T) {
	below := plainRegistrar(t, 0)
	newSite(t, defaultRecord, srv(overTCP+".iot", 0, below.addr)).register(client.ErrNoReply, "or _dnssd-srp._tcp.example.test. names a registrar")
	newSite(t, defaultRecord, overTCP+" SRV 0 0 0 .").register(client.ErrNoReply, "names a registrar")
	wantUpdates(t, []int32{0}, below)
}

func TestTargetsAreTriedInTurn(t *testing.T) {
	refusing, failing, good, spare := plainRegistrar(t, dns.RcodeRefused), plainRegistrar(t, dns.RcodeServerFailure), plainRegistrar(t, 0), plainRegistrar(t, 0)
	s := newSite(t, defaultRecord, srv(overTCP, 5, spare.addr), srv(overTCP, 4, good.addr), srv(overTCP, 3, failing.addr),
		srv(overTCP, 2, refusing.addr), srv(overTCP, 1, testpeer.FreeAddr(t)))
	s.register(nil, "REFUSED; trying", "at tcp://"+good.addr.String()+", without TLS")
	s.register(nil)
	wantUpdates(t, []int32{1, 1, 2, 0}, refusing, failing, good, spare)

	good.rcode.Store(dns.RcodeYXDomain)
	s.register(renew.ErrTaken)
	wantUpdates(t, []int32{1, 1, 3, 0}, refusing, failing, good, spare)
}

func TestOneRefusalDoesNotEndTheWaitForASilentTarget(t *testing.T) {
	s := newSite(t, defaultRecord, srv(overTCP, 1, testpeer.FreeAddr(t)), srv(overTCP, 2, plainRegistrar(t, dns.RcodeRefused).addr))
	s.register(client.ErrNoReply)
}

func TestAMovedRegistrarIsFollowed(t *testing.T) {
	old, moved := plainRegistrar(t, 0), plainRegistrar(t, 0)
	s := newSite(t, defaultRecord, srv(overTCP, 0, old.addr))
	s.register(nil)
	s.publish("dr._dns-sd._udp PTR elsewhere", srv(overTCP, 0, moved.addr))
	s.register(nil)
	s.publish(broken("iot"))
	s.register(nil, "keeping the registrar that was found before")
	wantUpdates(t, []int32{1, 2}, old, moved)
	testpeer.Contains(t, s.registered, "lamp.iot.")
}

func TestDiscoveryNeverFallsBackFromTLS(t *testing.T) {
	ca := testpeer.NewCA(t)
	plain, secure := plainRegistrar(t, 0), tlsRegistrar(t, ca.Issue(t, "registrar.example.test"))
	site := func(more ...string) *site {
		return newSite(t, append(more, defaultRecord, srv(overTCP, 0, plain.addr))...)
	}

	site(srv(overTLS, 0, testpeer.FreeAddr(t))).register(client.ErrNoReply, "tls://")
	site(broken(overTLS)).register(client.ErrNoReply, "SERVFAIL")
	site(overTLS+" SRV 0 0 853 nowhere").register(client.ErrNoReply, "no usable address")

	s := site(srv(overTLS, 0, secure.addr))
	s.register(nil, "at tls://")
	s.publish(srv(overTCP, 0, plain.addr))
	s.register(nil, "TLS is required")

	s = site()
	s.discovery.Client.RootCAs = ca.Pool
	s.register(client.ErrNoReply, "TLS is required")
	s.publish(srv(overTLS, 0, tlsRegistrar(t, ca.Issue(t, "other.example.test")).addr))
	s.register(client.ErrUntrusted)
	s.publish(srv(overTLS, 0, secure.addr))
	s.register(nil)
	wantUpdates(t, []int32{0, 3}, plain, secure)
}

func TestManyRecordsCauseLittleWork(t *testing.T) {
	records, refusing := []string{defaultRecord}, plainRegistrar(t, dns.RcodeRefused)
	for i := range 200 {
		records = append(records, fmt.Sprintf("%s SRV 0 0 %d r%d", overTCP, refusing.addr.Port(), i), fmt.Sprintf("r%d A 127.0.0.1", i))
	}
	s := newSite(t, records...)
	s.register(client.ErrRefused)
	wantUpdates(t, []int32{1}, refusing)
	// Two PTR, one SOA, and three SRV queries, since one is truncated.
	if n := len(s.resolver.Requests()); n != 6+2*maxTargets {
		t.Errorf("%d queries", n)
	}
}

func TestTheNextResolverIsAsked(t *testing.T) {
	s, refusing := newSite(t, defaultRecord), plainRegistrar(t, dns.RcodeRefused)
	l := lookup{testpeer.Must(s.discovery.Network()), time.Minute}
	l.Resolvers = slices.Insert(l.Resolvers, 0, testpeer.Must(client.ParseServer(refusing.addr.String())))
	testpeer.Contains(t, testpeer.Must(l.registrationDomain(t.Context())).String(), "iot.example.test.")
	wantUpdates(t, []int32{1}, refusing)
}

func TestWeightsShareTheLoad(t *testing.T) {
	const rounds = 10000
	random, firsts := rand.New(rand.NewPCG(1, 2)), map[uint16]float64{}
	for range rounds {
		records := []*dns.SRV{{Priority: 2, Weight: 1000}, {Priority: 1}, {Priority: 1, Weight: 10}, {Priority: 1, Weight: 30}}
		shuffle(records, random.ExpFloat64)
		firsts[records[0].Weight] += 1.0 / rounds
	}
	for weight, want := range map[uint16]float64{1000: 0, 0: 0, 10: 0.25, 30: 0.75} {
		if math.Abs(firsts[weight]-want) > 0.02 {
			t.Errorf("weight %d came first in %.3f of the rounds", weight, firsts[weight])
		}
	}
}

func TestAddressesThatNoRegistrarHasAreLeftOut(t *testing.T) {
	var records []dns.RR
	for _, data := range []string{"A 0.0.0.0", "A 224.0.0.251", "A 169.254.1.1", "AAAA fe80::1", "AAAA ::ffff:169.254.1.1", "A 192.0.2.2", "A 10.0.0.1"} {
		records = append(records, testpeer.Must(dns.NewRR("x. "+data)))
	}
	if got := fmt.Sprint(usableAddresses(records)); got != "[10.0.0.1 192.0.2.2]" {
		t.Error(got)
	}
}

func TestResolvConfAndSubnets(t *testing.T) {
	var addresses []net.Addr
	for _, text := range []string{"127.0.0.1/8", "fe80::1/64", "192.168.12.34/16", "192.168.1.1/16", "2001:db8::7/64"} {
		ip, subnet, _ := net.ParseCIDR(text)
		addresses = append(addresses, &net.IPNet{IP: ip, Mask: subnet.Mask})
	}
	if got := fmt.Sprint(SubnetDomains(addresses)); got != "[0.0.168.192.in-addr.arpa. "+strings.Repeat("0.", 24)+"8.b.d.0.1.0.0.2.ip6.arpa.]" {
		t.Error(got)
	}
	for text, want := range map[string]string{
		"nameserver ::1\nsearch a.test B.test. # c.test\n": "{[udp://[::1]:53] [a.test. b.test.]} <nil>",
		"nameserver 127.0.0.1\nsearch .\n":                 "{[udp://127.0.0.1:53] []} <nil>",
		"domain a.test\n":                                  "has no nameserver line",
	} {
		testpeer.Contains(t, fmt.Sprintln(ReadResolvConf(testpeer.WriteFile(t, t.TempDir(), "resolv.conf", text))), want)
	}
}
