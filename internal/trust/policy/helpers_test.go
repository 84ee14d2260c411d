package policy

import (
	"context"
	"crypto/ed25519"
	"fmt"
	"net/netip"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/miekg/dns"
	"go.uber.org/goleak"

	"github.com/sig0proxy/sig0proxy/internal/format/wire"
	"github.com/sig0proxy/sig0proxy/sigzero"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

func mustParse(t testing.TB, text string) *Policy {
	t.Helper()
	p, err := Parse("policy", text)
	if err != nil {
		t.Fatal(err)
	}
	return p
}

func pack(t testing.TB, m *dns.Msg) []byte {
	t.Helper()
	m.Compress = true
	b, err := m.Pack()
	if err != nil {
		t.Fatal(err)
	}
	return b
}

func scanBytes(b []byte) (*wire.Message, error) {
	m := new(wire.Message)
	if err := m.Scan(b, wire.TypeSIGZERO); err != nil {
		return nil, err
	}
	return m, m.CheckData()
}

func scan(t testing.TB, m *dns.Msg) *wire.Message {
	t.Helper()
	scanned, err := scanBytes(pack(t, m))
	if err != nil {
		t.Fatal(err)
	}
	return scanned
}

// newUpdate builds an update from commands with semicolons between them. Names
// are relative to the zone.
//
//	add NAME TYPE DATA
//	del NAME [TYPE [DATA]]
//	raw|prereq NAME TTL CLASS TYPE [HEX]
func newUpdate(t testing.TB, zone, script string) *dns.Msg {
	t.Helper()
	zone = dns.Fqdn(zone)
	m := new(dns.Msg).SetUpdate(zone)
	for command := range strings.SplitSeq(script, ";") {
		f := strings.Fields(command)
		switch {
		case len(f) == 0:
		case f[0] == "prereq":
			m.Answer = append(m.Answer, rawRecord(t, zone, f[1:]...))
		case f[0] == "raw":
			m.Ns = append(m.Ns, rawRecord(t, zone, f[1:]...))
		case f[0] == "add":
			m.Insert([]dns.RR{textRecord(t, zone, f[1:])})
		case len(f) > 3:
			m.Remove([]dns.RR{textRecord(t, zone, f[1:])})
		default:
			m.Ns = append(m.Ns, rawRecord(t, zone, f[1], "0", "ANY", append(f, "ANY")[2]))
		}
	}
	return m
}

func textRecord(t testing.TB, zone string, fields []string) dns.RR {
	t.Helper()
	rr, err := dns.NewRR("$ORIGIN " + zone + "\n" + strings.Join(fields, " "))
	if err != nil {
		t.Fatal(err)
	}
	return rr
}

func rawRecord(t testing.TB, zone string, f ...string) dns.RR {
	t.Helper()
	ttl, err := strconv.Atoi(f[1])
	rrtype, known := lookUpType(f[3])
	if err != nil || !known {
		t.Fatalf("bad record %q", f)
	}
	name := textRecord(t, zone, []string{f[0], "TXT", "x"}).Header().Name
	return &dns.RFC3597{
		Hdr:   dns.RR_Header{Name: name, Ttl: uint32(ttl), Class: dns.StringToClass[f[2]], Rrtype: rrtype},
		Rdata: strings.Join(f[4:], ""),
	}
}

// from makes a request. Each word of who is a TSIG key's name, NAME/FLAGS for a
// KEY, or tcp:ADDRESS or udp:ADDRESS.
func from(t testing.TB, who string, m *wire.Message) Request {
	t.Helper()
	req := Request{Message: m, Source: netip.MustParseAddr("127.0.0.1")}
	for word := range strings.FieldsSeq(who) {
		if transport, addr, ok := strings.Cut(word, ":"); ok {
			req.Source, req.Stream = netip.MustParseAddr(addr), transport == "tcp"
			continue
		}
		name, flags, hasKey := strings.Cut(word, "/")
		s := Signer{Name: wire.MustName(name)}
		if hasKey {
			s.Key = newKey(t, name+" IN", flags)
		}
		req.Signers = append(req.Signers, s)
	}
	return req
}

// keyData is the rest of a KEY record after its flags.
var keyData = func() string {
	public := ed25519.NewKeyFromSeed(make([]byte, ed25519.SeedSize)).Public()
	key, err := sigzero.NewPublicKey("k.", 0, sigzero.Algorithm(dns.ED25519), public)
	if err != nil {
		panic(err)
	}
	_, data, _ := strings.Cut(key.String(), "KEY 0")
	return data
}()

func newKey(t testing.TB, nameAndClass, flags string) *sigzero.PublicKey {
	t.Helper()
	key, err := sigzero.ParsePublicKey(nameAndClass + " KEY " + flags + keyData)
	if err != nil {
		t.Fatal(err)
	}
	return key
}

// Flags of KEY records.
const (
	plainHost   = "512"
	generalHost = "513"
	controlHost = "520"
	zoneKey     = "256"
)

func exchange(addr netip.AddrPort, m *dns.Msg, secrets map[string]string) (*dns.Msg, error) {
	client := dns.Client{Timeout: time.Minute, UDPSize: 4096, TsigSecret: secrets}
	reply, _, err := client.Exchange(m, addr.String())
	return reply, err
}

func askServer(t testing.TB, addr netip.AddrPort) Ask {
	return func(_ context.Context, name wire.Name, qtype uint16) (*wire.Message, error) {
		query := new(dns.Msg).SetQuestion(name.String(), qtype).SetEdns0(4096, false)
		query.RecursionDesired = false
		reply, err := exchange(addr, query, nil)
		if err != nil {
			return nil, err
		}
		return scan(t, reply), nil
	}
}

// askEmptyZone answers for a zone that has nothing but its SOA and NS records.
func askEmptyZone(t testing.TB, zone string) Ask {
	zone = dns.Fqdn(zone)
	return func(_ context.Context, name wire.Name, qtype uint16) (*wire.Message, error) {
		reply := new(dns.Msg).SetQuestion(name.String(), qtype)
		reply.Response, reply.Authoritative = true, true
		reply.Ns = []dns.RR{textRecord(t, zone, []string{"@ SOA ns hostmaster 1 1 1 1 1"})}
		if qtype == dns.TypeNS && name.String() == zone {
			reply.Answer, reply.Ns = []dns.RR{textRecord(t, zone, []string{"@ NS ns"})}, nil
		}
		return scan(t, reply), nil
	}
}

// A scenario is an update of example.test, unless its script begins "ZONE:".
type scenario struct {
	who, script string
	// want is the verdict, and after ": " a part of the reason.
	want string
}

func (s scenario) request(t testing.TB) Request {
	t.Helper()
	zone, script, found := strings.Cut(s.script, ": ")
	if !found {
		zone, script = "example.test", s.script
	}
	return from(t, s.who, scan(t, newUpdate(t, zone, script)))
}

func check(t *testing.T, policy string, ask Ask, scenarios []scenario) {
	t.Helper()
	p := mustParse(t, policy)
	for _, s := range scenarios {
		d, err := p.Decide(t.Context(), s.request(t), ask)
		verdict, why, _ := strings.Cut(s.want, ": ")
		got := fmt.Sprintf("%s: %s (%s)", d.Verdict, d.Why, d.Rule)
		if err != nil {
			got = fmt.Sprintf("error: %v", err)
		}
		if !strings.HasPrefix(got, verdict+":") || !strings.Contains(got, why) || err != nil && d.Verdict != Denied {
			t.Errorf("%s, %q:\n got %s\nwant %s", s.who, s.script, got, s.want)
		}
	}
}
