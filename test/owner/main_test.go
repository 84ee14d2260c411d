// Package owner tests owner-signed records (RFC 2137, mode A) in the built binary, before real servers.
package owner

import (
	"flag"
	"fmt"
	"net/netip"
	"os"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/miekg/dns"

	"github.com/sig0proxy/sig0proxy/internal/command/client"
	"github.com/sig0proxy/sig0proxy/internal/format/rdata"
	"github.com/sig0proxy/sig0proxy/internal/format/wire"
	"github.com/sig0proxy/sig0proxy/internal/testpeer"
	"github.com/sig0proxy/sig0proxy/internal/trust/datasig"
	"github.com/sig0proxy/sig0proxy/sigzero"
)

var (
	seed   = flag.Uint64("seed", 1, "seed of the lies, and of the questions")
	rounds = flag.Int("rounds", 600, "questions to ask through a lying server")
)

func TestMain(m *testing.M) {
	testpeer.Overlap(4)
	os.Exit(testpeer.Main(m))
}

type settings = testpeer.Settings

const (
	zone, domain = "example.test.", "hosts.example.test."
	// waitLimit bounds waits that end sooner unless the test fails.
	waitLimit = 30 * time.Second

	hostKey, zoneKey                = sigzero.FlagsHost, uint16(0x0100)
	general, unique, strong, bitOfB = 1, 2, 4, 8
)

var servers = map[string]func(testing.TB, testpeer.Authority) *testpeer.Server{
	"BIND": testpeer.BIND, "Knot": testpeer.Knot, "PowerDNS": testpeer.PowerDNS,
}

// full returns the whole form of a name that is relative to the zone.
func full(name string) string {
	if dns.IsFqdn(name) {
		return name
	}
	return name + "." + zone
}

func newKey(name string, flags uint16) *sigzero.PrivateKey {
	return testpeer.Must(sigzero.GenerateKey(full(name), flags, sigzero.ED25519))
}

func pinning(t testing.TB, keys ...*sigzero.PrivateKey) settings {
	var text strings.Builder
	for _, key := range keys {
		fmt.Fprintln(&text, key.Public())
	}
	return settings{"TRUSTED_KEYS": testpeer.WriteFile(t, t.TempDir(), "owners.key", text.String())}
}

// reading returns the settings of a proxy that checks the domain's answers.
func reading(upstream netip.AddrPort, more ...settings) settings {
	return testpeer.Merged(settings{
		"UPSTREAM": upstream.String(), "OWNER_SIGNED": domain, "UPSTREAM_TIMEOUT": waitLimit.String(), "UPDATE_TIMEOUT": waitLimit.String(),
		"CRYPTO_RATE": "1000000", "CRYPTO_RATE_PER_SOURCE": "1000000",
	}, testpeer.Merged(more...))
}

// A site is a primary, and a gateway before it.
type site struct {
	primary, gateway *testpeer.Server
	settings         settings
	// operator may change the zone past the gateway.
	operator testpeer.Credential
}

func newSite(t *testing.T, server, records string, more ...settings) *site {
	t.Helper()
	s := &site{operator: testpeer.NewCredential("gateway-key.", wire.TSIG)}
	s.primary = servers[server](t, testpeer.Authority{Keys: []testpeer.TSIGKey{s.operator.TSIG}, Zones: []testpeer.Zone{{Name: zone, Records: records}}})
	s.settings = reading(s.primary.Addr, settings{"UPSTREAM_TSIG_KEY": s.operator.TSIG.File(t)}, testpeer.Merged(more...))
	s.gateway = testpeer.Proxy(t, s.settings)
	return s
}

// as returns a client of the gateway that signs its requests and their data.
func (s *site) as(keys ...*sigzero.PrivateKey) *client.Client {
	return &client.Client{
		Server: testpeer.Must(client.ParseServer("tcp://" + s.gateway.Addr.String())),
		Keys:   keys, Scheme: sigzero.SIGZERO, Timeout: 2 * waitLimit, DataValidity: time.Hour,
	}
}

// plainly returns a client that adds no data signatures.
func (s *site) plainly(keys ...*sigzero.PrivateKey) *client.Client {
	c := s.as(keys...)
	c.DataValidity = 0
	return c
}

// update returns one with changes as [testpeer.Update] takes them, or "clear NAME TYPE" for a whole RRset.
func update(changes ...string) []byte {
	m := new(dns.Msg).SetUpdate(zone).SetEdns0(wire.OwnUDPSize, false)
	for _, change := range changes {
		if words := strings.Fields(change); words[0] == "clear" {
			m.Ns = append(m.Ns, &dns.RFC3597{Hdr: dns.RR_Header{Name: full(words[1]), Rrtype: dns.StringToType[words[2]], Class: dns.ClassANY}})
		} else {
			m.Ns = append(m.Ns, testpeer.Unpack(testpeer.Update(zone, change)).Ns...)
		}
	}
	return testpeer.Must(m.Pack())
}

// send fails the test unless the update's status begins with NOERROR, or has the text wanted.
func send(t *testing.T, c *client.Client, request []byte, want string) {
	t.Helper()
	reply, err := c.Update(t.Context(), request)
	if err != nil {
		t.Fatal(err)
	}
	if !strings.Contains(reply.Status(), want) {
		t.Fatalf("got %s, want %s, for:\n%s", reply.Status(), want, testpeer.Unpack(request))
	}
}

func apply(t *testing.T, c *client.Client, changes ...string) {
	t.Helper()
	send(t, c, update(changes...), "NOERROR")
}

// behind changes the zone past the gateway.
func (s *site) behind(t *testing.T, changes ...string) {
	t.Helper()
	testpeer.Dial(t, "tcp", s.primary.Addr).Expect(s.operator.Sign(update(changes...)), "NOERROR")
}

func recordsOf(lines ...string) []wire.RR {
	changes := make([]string, len(lines))
	for i, line := range lines {
		changes[i] = "add " + line
	}
	return testpeer.Must(testpeer.Scan(update(changes...)).RRs(wire.Update))
}

func text(r wire.RR) string {
	return fmt.Sprintf(`%s %d TYPE%d \# %d %x`, r.Name(), r.TTL, r.Type, len(r.Data), r.Data)
}

// signature returns a key's for an RRset, whether or not it has authority. It ends after a time, which may be negative.
func signature(key *sigzero.PrivateKey, lasts time.Duration, lines ...string) datasig.Signature {
	return testpeer.Must(datasig.Sign(key, recordsOf(lines...), time.Now().Add(-2*time.Hour), time.Now().Add(lasts)))
}

// addSIG returns the change that adds a signature.
func addSIG(key *sigzero.PrivateKey, lasts time.Duration, lines ...string) string {
	return "add " + text(signature(key, lasts, lines...).Record(recordsOf(lines...)[0].Name(), 60))
}

// stored returns the zone-file line that stores a signature.
func stored(key *sigzero.PrivateKey, lasts time.Duration, lines ...string) string {
	return text(signature(key, lasts, lines...).Stored(recordsOf(lines...)[0].Name()))
}

func ask(t *testing.T, server *testpeer.Server, m *dns.Msg) *dns.Msg {
	t.Helper()
	return testpeer.Unpack(testpeer.Must(testpeer.Exchange("tcp", server.Addr, testpeer.Must(m.Pack()))))
}

func query(name string, qtype uint16) *dns.Msg {
	return new(dns.Msg).SetQuestion(full(name), qtype).SetEdns0(wire.OwnUDPSize, false)
}

// answer returns the data of a reply's answers in order, or for a failure its RCODE and reason.
func answer(t *testing.T, server *testpeer.Server, name string, qtype uint16) string {
	t.Helper()
	reply := ask(t, server, query(name, qtype))
	if reply.Rcode != dns.RcodeSuccess && reply.Rcode != dns.RcodeNameError {
		return dns.RcodeToString[reply.Rcode] + " " + testpeer.Why(testpeer.Must(reply.Pack()))
	}
	var data []string
	for _, rr := range reply.Answer {
		data = append(data, rdata.Text(rr))
	}
	slices.Sort(data)
	return strings.Join(data, " ")
}

func expect(t *testing.T, server *testpeer.Server, name string, qtype uint16, want string) {
	t.Helper()
	if got := answer(t, server, name, qtype); got != want {
		t.Errorf("%s %s: got %q, want %q", name, dns.Type(qtype), got, want)
	}
}

// storedAt returns the signatures that the primary has for a name.
func (s *site) storedAt(t *testing.T, name string) []datasig.Signature {
	t.Helper()
	reply := testpeer.Must(ask(t, s.primary, query("_sig."+name, datasig.TypeStored)).Pack())
	return datasig.ReadStored(testpeer.Must(testpeer.Scan(reply).RRs(wire.Answer)))
}

// expectStored checks the types that a name's stored signatures cover.
func (s *site) expectStored(t *testing.T, name, want string) {
	t.Helper()
	var types []string
	for _, signature := range s.storedAt(t, name) {
		types = append(types, rdata.TypeName(signature.Covered))
	}
	slices.Sort(types)
	if got := strings.Join(types, " "); got != want {
		t.Errorf("%s has signatures for %q, want %q", name, got, want)
	}
}
