package datasig_test

import (
	"context"
	"fmt"
	"slices"
	"testing"
	"time"

	"github.com/miekg/dns"

	"github.com/sig0proxy/sig0proxy/internal/format/wire"
	"github.com/sig0proxy/sig0proxy/internal/testpeer"
	"github.com/sig0proxy/sig0proxy/internal/trust/datasig"
	"github.com/sig0proxy/sig0proxy/sigzero"
)

// A server has records, and returns them all whatever it is asked.
type server struct {
	records []wire.RR
	queries int
}

func (s *server) add(key *sigzero.PrivateKey, lines ...string) {
	set := records(lines...)
	s.records = append(append(s.records, set...), sign(key, set).Stored(set[0].Name()))
}

func reply(q wire.RRset, records []wire.RR) *wire.Message {
	b := wire.NewBuilder(wire.FlagQR, string(q.Name), q.Type, dns.ClassINET)
	b.Add(wire.Answer, records...)
	return testpeer.Scan(testpeer.Must(b.Bytes()))
}

func (s *server) reader(keys ...*sigzero.PublicKey) *datasig.Reader {
	return &datasig.Reader{
		Checker: *checker(now, keys...), Domains: datasig.Domains{wire.MustName("example.")},
		Fetch: func(_ context.Context, q wire.RRset, check func(*wire.Message) error) error {
			s.queries++
			return check(reply(q, s.records))
		},
	}
}

func TestAWildcardAnswersOnlyWhereItsKeyCouldSign(t *testing.T) {
	made := records("b.a.example. 60 A 192.0.2.1")
	for _, c := range []struct {
		flags  uint16
		pinned string
		passes bool
	}{{host | general, "", true}, {host, "", false}, {host | general, "b.a.example.", false}, {host | general, "a.example.", false}} {
		key, s := newKey("*.example.", c.flags), new(server)
		s.add(key, "*.example. 60 A 192.0.2.1")
		r := s.reader(key.Public())
		r.HasOwner = func(name wire.Name) bool { return name.String() == c.pinned }
		if _, err := r.Prove(t.Context(), made); (err == nil) != c.passes {
			t.Errorf("%+v: got %v", c, err)
		}
	}
}

func TestWorkIsBoundedAndCharged(t *testing.T) {
	key, s := newKey("example.", zone), new(server)
	var chain []wire.RR
	for i := range datasig.MaxAliases {
		alias := records(fmt.Sprintf("n%d.example. 60 CNAME n%d.example.", i, i+1))
		good := sign(key, alias)
		for j := range 8 {
			bad := good
			bad.TTL += uint32(j + 1)
			s.records = append(s.records, bad.Stored(alias[0].Name()))
		}
		s.records, chain = append(s.records, good.Stored(alias[0].Name())), append(chain, alias...)
	}
	r, checks, units := s.reader(key.Public()), 0, 0
	r.Work = func(n int, do func()) error {
		if units += n; do != nil {
			checks++
			do()
		}
		return nil
	}
	q := wire.RRset{Name: chain[0].Name(), Type: dns.TypeA}
	_, err := r.Answer(t.Context(), q, reply(q, chain), nil)
	expectFault(t, "many wrong signatures", err, datasig.TooCostly)
	if checks != datasig.MaxChecks || units < checks+s.queries {
		t.Errorf("%d checks and %d queries cost %d units", checks, s.queries, units)
	}

	deep, s := "example.", new(server)
	for range 115 {
		deep = "a." + deep
	}
	_, err = s.reader().Prove(t.Context(), records(deep+" 60 A 192.0.2.1"))
	expectFault(t, "a search for wildcards", err, datasig.TooCostly)
}

func TestTTLsEndWithTheSignature(t *testing.T) {
	key, s := newKey("a.example.", host), new(server)
	s.add(key, "a.example. 600 A 192.0.2.1")
	for _, qtype := range []uint16{dns.TypeA, dns.TypeSIG} {
		for age, want := range map[time.Duration]uint32{0: 600, time.Hour - 1500*time.Millisecond: 1, 2 * time.Hour: 0} {
			q := wire.RRset{Name: wire.MustName("a.example."), Type: qtype}
			a := testpeer.Must(s.reader(key.Public()).Answer(t.Context(), q, reply(q, records("a.example. 86400 A 192.0.2.1")), nil))
			if a.CapTTLs(now.Add(age)); len(a.Answer) != 1 || a.Answer[0].TTL != want {
				t.Errorf("type %d after %s: got %v, want TTL %d", qtype, age, a.Answer, want)
			}
		}
	}
}

// The fuzzer writes the server's reply, which then answers every query.
func FuzzAnswer(f *testing.F) {
	// The key must be the same in each of the fuzzer's processes.
	key, s := fixedKey("example.", zone), new(server)
	s.add(key, "a.example. 60 CNAME b.example.")
	s.add(key, "b.example. 60 A 192.0.2.1", "b.example. 60 A 192.0.2.2")
	for _, qtype := range []uint16{dns.TypeA, dns.TypeSIG, dns.TypeANY} {
		f.Add(reply(wire.RRset{Name: wire.MustName("a.example."), Type: qtype}, s.records).Bytes)
	}
	f.Fuzz(func(t *testing.T, msg []byte) {
		var m wire.Message
		if m.Scan(msg, wire.TypeSIGZERO) != nil {
			return
		}
		r := s.reader(key.Public())
		r.Fetch = func(_ context.Context, _ wire.RRset, check func(*wire.Message) error) error { return check(&m) }
		a, err := r.Answer(t.Context(), wire.RRset{Name: m.QName(), Type: m.QType}, &m, func(wire.Name) bool { return true })
		if err != nil {
			return
		}
		for _, rr := range slices.Concat(a.Answer, a.Authority, a.Additional) {
			if rr.Type == dns.TypeSIG && r.Domains.Contain(rr.Name()) {
				rr = testpeer.Must(datasig.Parse(rr.Data)).Stored(rr.Name())
			}
			if r.Domains.Contain(rr.Name()) && !datasig.Exempt(rr.Type) && !slices.ContainsFunc(s.records, rr.Same) {
				t.Errorf("it released %v", rr)
			}
		}
	})
}
