package simple

import (
	"bytes"
	"context"
	"crypto/ed25519"
	"crypto/sha256"
	"fmt"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/miekg/dns"

	"github.com/sig0proxy/sig0proxy/internal/format/rdata"
	"github.com/sig0proxy/sig0proxy/internal/format/wire"
	"github.com/sig0proxy/sig0proxy/internal/testpeer"
)

var epoch = time.Date(2030, 1, 1, 0, 0, 0, 0, time.UTC)

func keyOf(word string) ed25519.PrivateKey {
	seed := sha256.Sum256([]byte(word))
	return ed25519.NewKeyFromSeed(seed[:])
}

func anchorOf(zone, key string) string {
	return AnchorLine(wire.MustName(zone), publicHalf(keyOf(key))) + "\n"
}

// parseZone adds an SOA and an NS to some lines of a zone file.
func parseZone(apex, text string) *Zone {
	parser := dns.NewZoneParser(strings.NewReader("$TTL 300\n@ SOA ns h 1 2 3 4 60\n@ NS ns\n"+text), apex, "")
	var records []wire.RR
	buf := make([]byte, 4096)
	for rr, ok := parser.Next(); ok; rr, ok = parser.Next() {
		records = append(records, testpeer.Must(fromText(rr, buf)))
	}
	return testpeer.Must(NewZone(wire.MustName(apex), testpeer.Must(records, parser.Err())))
}

// A world is a server with some zones, and their proofs.
type world struct {
	zones  map[wire.Name]*Zone
	proofs *Proofs
	now    time.Time
	// queries counts those that lookups have sent.
	queries int
}

func newWorld() *world {
	return &world{zones: map[wire.Name]*Zone{}, proofs: &Proofs{zones: map[wire.Name]*SignedZone{}}, now: epoch}
}

// sign serves a zone. Its key is by default that of its name, and its proofs are for a day from now.
func (w *world) sign(apex, text string, s Signer) *SignedZone {
	if s.Key == nil {
		s.Key = keyOf(apex)
	}
	if s.Now.IsZero() {
		s.Now = w.now
	}
	if s.Lifetime == 0 {
		s.Lifetime = 24 * time.Hour
	}
	z := parseZone(apex, text)
	signed := testpeer.Must(parseProofs("proofs", proofsText(s, z)))[0]
	w.zones[z.apex], w.proofs.zones[z.apex] = z, signed
	return signed
}

func proofsText(s Signer, z *Zone) string {
	var out bytes.Buffer
	return testpeer.Must(&out, WriteProofs(&out, testpeer.Must(s.Sign(z)))).String()
}

// lookUp is RFC 1034, 4.3.2 and RFC 4592 for one name, on the bare records. It shares nothing with
// the signer. Its RCODE is SERVFAIL for a name in a child that is not served.
func (w *world) lookUp(name wire.Name, qtype uint16) (rcode int, answer []wire.RR) {
	apex := home(name, qtype)
	for ; w.zones[apex] == nil; apex = apex.Parent() {
		if apex == "" {
			return dns.RcodeServerFailure, nil
		}
	}
	records := w.zones[apex].records
	exists := func(n wire.Name) bool {
		return slices.ContainsFunc(records, func(r wire.RR) bool { return r.Name().Within(n) })
	}
	var path []wire.Name
	for n := name; n.Within(apex); n = n.Parent() {
		path = append(path, n)
	}
	source := name
	for _, n := range slices.Backward(path) {
		if !exists(n) {
			if source = n.Parent().Wildcard(); !exists(source) {
				return dns.RcodeNameError, nil
			}
			n = source
		}
		if n != apex && pick(records, n, dns.TypeNS) != nil && (n != name || qtype != dns.TypeDS) {
			return dns.RcodeServerFailure, nil
		}
		if n == source {
			break
		}
		if dname := pick(records, n, dns.TypeDNAME); dname != nil {
			return dns.RcodeSuccess, append(dname, record(name, dns.TypeCNAME, dname[0].TTL, string(name[:len(name)-len(n)])+dname[0].Data))
		}
	}
	if i := slices.IndexFunc(records, func(r wire.RR) bool { return r.Name() == source }); i >= 0 && qtype == dns.TypeANY {
		qtype = records[i].Type
	}
	if answer = pick(records, source, qtype); answer == nil {
		answer = pick(records, source, dns.TypeCNAME)
	}
	for i := range answer {
		answer[i].Owner = string(name)
	}
	return dns.RcodeSuccess, answer
}

// reply returns what an honest name server sends.
func (w *world) reply(q Question) []wire.RR {
	var answer []wire.RR
	if !IsProof(q.Type) {
		_, answer = w.lookUp(q.Name, q.Type)
	}
	return append(answer, w.proofs.For(q.Name, q.Type).Records...)
}

func (w *world) resolver(anchors string) *Resolver {
	return NewResolver(testpeer.Must(ParseAnchors("anchors", anchors)), 5*time.Second, func() time.Time { return w.now })
}

func (w *world) source(reply func(Question) []wire.RR) Source {
	return Source{Fetch: func(_ context.Context, q Question, judge func([]wire.RR) error) error {
		w.queries++
		return judge(reply(q))
	}}
}

func (w *world) step(r *Resolver, name string) (Step, error) {
	return r.Begin(w.source(w.reply)).Step(context.Background(), wire.MustName(name), dns.TypeA)
}

// expect wants the answer to a query for an address, or its failure, to contain a text.
func (w *world) expect(t *testing.T, r *Resolver, name, want string) {
	t.Helper()
	step, err := w.step(r, name)
	got := describe(step.Rcode, step.Answer)
	if err != nil {
		got = err.Error()
	}
	testpeer.Contains(t, got, want)
}

// describe spells an answer without its TTLs, order and letter case.
func describe(rcode int, answer []wire.RR) string {
	words := []string{wire.RcodeName(rcode)}
	for _, r := range answer {
		r.Data = string(r.CanonicalData())
		words = append(words, fmt.Sprintf("%s %s %s", r.Name(), TypeName(r.Type), rdata.Summary(r)))
	}
	slices.Sort(words[1:])
	return strings.Join(words, "; ")
}
