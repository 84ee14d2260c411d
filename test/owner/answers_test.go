package owner

import (
	"fmt"
	"math/rand/v2"
	"os"
	"slices"
	"strings"
	"sync"
	"syscall"
	"testing"
	"time"

	"github.com/miekg/dns"

	"github.com/sig0proxy/sig0proxy/internal/format/wire"
	"github.com/sig0proxy/sig0proxy/internal/stage/refusal"
	"github.com/sig0proxy/sig0proxy/internal/testpeer"
	"github.com/sig0proxy/sig0proxy/internal/trust/datasig"
	"github.com/sig0proxy/sig0proxy/sigzero"
)

// signed returns the zone-file lines of an RRset and its signature.
func signed(key *sigzero.PrivateKey, lasts time.Duration, lines ...string) string {
	return strings.Join(lines, "\n") + "\n" + stored(key, lasts, lines...) + "\n"
}

func serving(t *testing.T, records ...string) *testpeer.Server {
	t.Helper()
	return testpeer.Knot(t, testpeer.Authority{Zones: []testpeer.Zone{{Name: zone, Records: strings.Join(records, "\n")}}})
}

// A liar adds, changes, removes, swaps and replays the records of replies.
type liar struct {
	mu     sync.Mutex
	random *rand.Rand
	// pool has true records, old ones, forged ones, and the signatures of them all.
	pool []wire.RR
	// story is what it says of some RRsets for now, so that its data and signatures agree.
	story map[wire.RRset][]wire.RR
}

func pick[T any](r *rand.Rand, from []T) T { return from[r.IntN(len(from))] }

func (l *liar) lie(p *testpeer.Packet) {
	l.mu.Lock()
	defer l.mu.Unlock()
	m := testpeer.Scan(p.Bytes)
	sections := [...][]wire.RR{wire.Answer: nil, wire.Authority: nil, wire.Additional: nil}
	for s := wire.Answer; s <= wire.Additional; s++ {
		sections[s] = slices.DeleteFunc(testpeer.Must(m.RRs(s)), func(r wire.RR) bool { return r.Type == dns.TypeOPT })
	}
	flags := wire.Flags(p.Bytes)
	if told, ok := l.story[wire.RRset{Name: m.QName(), Type: m.QType}]; ok {
		sections[wire.Answer], flags = slices.Clone(told), flags&^0xF
	}
	for l.random.IntN(3) == 0 {
		records := &sections[pick(l.random, []wire.Section{wire.Answer, wire.Answer, wire.Authority, wire.Additional})]
		other, i := pick(l.random, l.pool), l.random.IntN(len(*records)+1)
		switch how := l.random.IntN(7); {
		case how == 0:
			other.Owner = string(m.QName())
			fallthrough
		case i == len(*records):
			*records = append(*records, other)
		case how == 1:
			*records = slices.Delete(*records, i, i+1)
		case how == 2:
			(*records)[i] = other
		case how == 3:
			(*records)[i].Owner = other.Owner
		case how == 4:
			(*records)[i].TTL = 1 << 30
		case how == 5 && (*records)[i].Type != dns.TypeCNAME && (*records)[i].Type != dns.TypeSOA && (*records)[i].Type != dns.TypeMX:
			data := []byte((*records)[i].Data)
			data[len(data)-1] ^= 1
			(*records)[i].Data = string(data)
		default:
			flags ^= pick(l.random, []uint16{wire.FlagAD, wire.FlagAA, dns.RcodeNameError, dns.RcodeYXDomain})
		}
	}
	b := wire.NewBuilder(flags, string(m.RawQName()), m.QType, m.QClass)
	for s := wire.Answer; s <= wire.Additional; s++ {
		b.Add(s, sections[s]...)
	}
	p.Send(testpeer.WithID(testpeer.Must(b.Bytes()), wire.ID(p.Bytes)))
}

// tell makes the liar give one RRset and its signature under a name, until it is told otherwise.
func (l *liar) tell(name wire.Name, set []wire.RR) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.story = map[wire.RRset][]wire.RR{}
	for _, r := range set {
		if r.Owner = string(name); r.Type == datasig.TypeStored {
			r.Owner = string(datasig.StoredAt(name))
		}
		l.story[r.RRset()] = append(l.story[r.RRset()], r)
	}
}

func TestALyingServerGetsNoRecordReleased(t *testing.T) {
	t.Parallel()
	a, b, wild := newKey("a.hosts", hostKey), newKey("b.hosts", hostKey), newKey("*.w.hosts", hostKey|general)
	bare, thief := newKey("*.hosts", hostKey), newKey("c.hosts", hostKey)
	filtered := testpeer.Must(sigzero.GenerateKey(full("a.hosts"), hostKey, sigzero.ECDSAP256SHA256))
	current := []string{
		signed(a, time.Hour, "a.hosts 60 A 192.0.2.1", "a.hosts 60 A 192.0.2.2"), signed(a, time.Hour, "a.hosts 60 MX 1 b.hosts"),
		signed(b, time.Hour, "b.hosts 60 A 192.0.2.3"), signed(wild, time.Hour, "alias.w.hosts 60 CNAME a.hosts"),
		signed(wild, time.Hour, "*.w.hosts 60 A 192.0.2.4"), signed(wild, time.Hour, "out.w.hosts 60 CNAME mail"),
	}
	replayed := signed(a, time.Hour, "a.hosts 60 A 192.0.2.5")
	forged := []string{
		signed(a, -time.Minute, "a.hosts 60 A 192.0.2.66"), signed(b, time.Hour, "a.hosts 60 A 192.0.2.67"),
		signed(wild, time.Hour, "a.hosts 60 A 192.0.2.68"), signed(bare, time.Hour, "a.hosts 60 A 192.0.2.69"),
		signed(thief, time.Hour, "c.hosts 60 A 192.0.2.70"), signed(filtered, time.Hour, "a.hosts 60 A 192.0.2.71"),
		signed(newKey(zone, zoneKey|general), time.Hour, "a.hosts 60 A 192.0.2.72"), signed(thief, time.Hour, "a.hosts 60 CNAME mail"),
		signed(thief, time.Hour, "hosts 60 DNAME elsewhere.test."), "a.hosts 60 A 192.0.2.73\n", strings.TrimPrefix(addSIG(b, time.Hour, "a.hosts 60 A 192.0.2.67"), "add "),
	}
	// Its key may sign its own name, but it has no signatory field, so this answers for no other.
	literal := signed(bare, time.Hour, "*.hosts 60 A 192.0.2.74")
	parse := func(lines string) []wire.RR { return recordsOf(strings.Split(strings.TrimSpace(lines), "\n")...) }
	l := &liar{random: rand.New(rand.NewPCG(*seed, 0))}
	var stories, genuine [][]wire.RR
	for _, lines := range slices.Concat(current, []string{replayed, literal}) {
		genuine = append(genuine, parse(lines))
	}
	for _, lines := range forged {
		stories = append(stories, parse(lines))
	}
	stories = append(stories, genuine...)
	l.pool = slices.Concat(stories...)

	outside := "in CNAME alias.w.hosts\nmail MX 1 a.hosts\nmail A 192.0.2.9\nmoved DNAME hosts\n"
	// Only the server vouches for this KEY. That would do for a request's signer.
	planted := thief.Public().String() + "\n" + signed(thief, time.Hour, "c.hosts 60 A 192.0.2.70")
	relay := testpeer.NewRelay(t, serving(t, strings.Join(current, ""), literal, outside, planted).Addr)
	keys := testpeer.Merged(pinning(t, a, b, wild, bare, filtered), settings{"KEY_ZONES": zone, "ALGORITHMS": "15"})
	proxies := []*testpeer.Server{testpeer.Proxy(t, reading(relay.Addr, keys)), testpeer.Proxy(t, reading(relay.Addr, keys, settings{"CACHE_SIZE": "8"}))}
	for name, want := range map[string]string{
		"in": "192.0.2.1 192.0.2.2 a.hosts.example.test. alias.w.hosts.example.test.", "x.y.w.hosts": "192.0.2.4",
		"b.moved": "192.0.2.3 b.hosts.example.test. hosts.example.test.", "out.w.hosts": "192.0.2.9 mail.example.test.",
		"c.hosts": failed(refusal.OwnerNoKey), "d.hosts": failed(refusal.OwnerNoKey),
	} {
		expect(t, proxies[0], name, dns.TypeA, want)
	}

	relay.OnReply(l.lie)
	names := []string{"a.hosts", "A.hosts", "b.hosts", "c.hosts", "d.hosts", "alias.w.hosts", "x.w.hosts", "out.w.hosts", "in", "mail", "a.moved", "_sig.a.hosts"}
	types := []uint16{dns.TypeA, dns.TypeA, dns.TypeA, dns.TypeMX, dns.TypeCNAME, dns.TypeANY, dns.TypeSIG, datasig.TypeStored}
	random, released, failures := rand.New(rand.NewPCG(*seed, 1)), 0, 0
	for range *rounds {
		m, story := query(pick(random, names), pick(random, types)), pick(random, stories)
		m.CheckingDisabled, m.AuthenticatedData = random.IntN(2) == 0, true
		l.tell(pick(random, []wire.Name{story[0].Name(), wire.MustName(m.Question[0].Name), wire.MustName("elsewhere.test")}), story)
		reply := testpeer.Scan(testpeer.Must(testpeer.Exchange("tcp", pick(random, proxies).Addr, testpeer.Must(m.Pack()))))
		if reply.Rcode() == dns.RcodeServerFailure {
			failures++
		}
		released += checkReleased(t, reply, genuine)
	}
	if released < *rounds/10 || failures < *rounds/10 {
		t.Errorf("only %d RRsets were released, and %d answers failed", released, failures)
	}
}

// checkReleased fails the test unless each RRset of the domain in a reply is one that its owner has signed, and whole.
func checkReleased(t *testing.T, reply *wire.Message, genuine [][]wire.RR) (released int) {
	t.Helper()
	sets := map[wire.RRset][]wire.RR{}
	for s := wire.Answer; s <= wire.Additional; s++ {
		for _, r := range testpeer.Must(reply.RRs(s)) {
			if r.Type == dns.TypeSIG && r.Name().Within(wire.MustName(domain)) {
				r = testpeer.Must(datasig.Parse(r.Data)).Stored(r.Name())
			}
			if r.Name().Within(wire.MustName(domain)) && !slices.Contains([]uint16{dns.TypeSOA, dns.TypeNS, dns.TypeKEY}, r.Type) {
				sets[r.RRset()] = append(sets[r.RRset()], r)
			}
		}
	}
	for set, records := range sets {
		within := func(these, those []wire.RR) bool {
			return !slices.ContainsFunc(these, func(r wire.RR) bool { return r.TTL > 60 || !slices.ContainsFunc(those, r.Same) })
		}
		isIt := func(candidate []wire.RR) bool {
			data := slices.Clone(candidate[:len(candidate)-1])
			for i := range data {
				if data[i].Name() == wire.MustName(full("*.w.hosts")) && set.Name.Parent().Within(data[i].Name().Parent()) {
					data[i].Owner = string(set.Name)
				}
			}
			return within(records, data) && within(data, records)
		}
		ok := slices.ContainsFunc(genuine, isIt) || set.Type == datasig.TypeStored && within(records, slices.Concat(genuine...))
		if !ok || wire.Has(reply.Bytes, wire.FlagAD) {
			t.Fatalf("seed %d: %s was released in:\n%s", *seed, datasig.Describe(set), testpeer.Unpack(reply.Bytes))
		}
	}
	return len(sets)
}

func TestTheCacheEndsWithTheSignatureAndTheKey(t *testing.T) {
	t.Parallel()
	a, b := newKey("a.hosts", hostKey), newKey("b.hosts", hostKey)
	c, state := newKey("c.hosts", hostKey), t.TempDir()
	keys, records := pinning(t, a, b, c), signed(b, time.Hour, "b.hosts 600 A 192.0.2.2")+signed(c, time.Hour, "c.hosts 600 A 192.0.2.3")
	s := newSite(t, "Knot", records, keys, settings{"CACHE_SIZE": "100", "STATE_DIR": state})
	const short = "a.hosts 600 A 192.0.2.1"
	var ends time.Time
	testpeer.Eventually(t, "an answer comes in time", func() bool {
		brief := signature(a, 3*time.Second, short)
		ends = brief.Ends(time.Now()).Add(time.Second)
		s.behind(t, "add "+short, "delete _sig.a.hosts", "add "+text(brief.Stored(wire.MustName(full("a.hosts")))))
		return answer(t, s.gateway, "a.hosts", dns.TypeA) == "192.0.2.1"
	})
	testpeer.Eventually(t, "the answer ends", func() bool {
		late, got := time.Now().After(ends), answer(t, s.gateway, "a.hosts", dns.TypeA)
		if late && got != failed(refusal.OwnerOutOfTime) {
			t.Fatalf("after its signature's end: %s", got)
		}
		return late
	})

	expect(t, s.gateway, "c.hosts", dns.TypeA, "192.0.2.3")
	testpeer.MustRun(t, "", testpeer.Binary(t), "keys", "--state-dir", state, "revoke", pinning(t, c)["TRUSTED_KEYS"])
	testpeer.Eventually(t, "the key is revoked", func() bool { return answer(t, s.gateway, "c.hosts", dns.TypeA) == failed(refusal.OwnerNoKey) })

	expect(t, s.gateway, "b.hosts", dns.TypeA, "192.0.2.2")
	testpeer.NoError(t, os.WriteFile(keys["TRUSTED_KEYS"], fmt.Appendln(nil, a.Public()), 0o600))
	s.gateway.Signal(syscall.SIGHUP)
	s.gateway.AwaitLog(t, "reloaded")
	expect(t, s.gateway, "b.hosts", dns.TypeA, failed(refusal.OwnerNoKey))
}

func TestOnlyOtherAnswersAreServedExpired(t *testing.T) {
	t.Parallel()
	key := newKey("a.hosts", hostKey)
	relay := testpeer.NewRelay(t, serving(t, signed(key, time.Hour, "a.hosts 1 A 192.0.2.1"), "in 1 CNAME a.hosts", "other 1 A 192.0.2.2").Addr)
	proxy := testpeer.Proxy(t, reading(relay.Addr, pinning(t, key), settings{"CACHE_SIZE": "100", "SERVE_EXPIRED": "1h"}))
	expect(t, proxy, "other", dns.TypeA, "192.0.2.2")
	expect(t, proxy, "in", dns.TypeA, "192.0.2.1 a.hosts.example.test.")
	relay.OnReply(func(p *testpeer.Packet) {
		m := testpeer.Unpack(p.Bytes)
		m.Rcode, m.Answer = dns.RcodeServerFailure, nil
		p.Send(testpeer.Must(m.Pack()))
	})
	testpeer.Eventually(t, "the answer expires", func() bool { return ask(t, proxy, query("in", dns.TypeA)).Rcode == dns.RcodeServerFailure })
	expect(t, proxy, "other", dns.TypeA, "192.0.2.2")
}

// The zone is signed off line. The primary serves that with records of its own added.
func TestKeysAreProvenFromAnAnchor(t *testing.T) {
	t.Parallel()
	a, thief := newKey("a.hosts", hostKey), newKey("b.hosts", hostKey)
	static := signed(a, time.Hour, "a.hosts 60 TXT static")
	z, anchor := testpeer.Zone{Name: zone, Records: a.Public().String() + "\n" + static + "a.hosts 60 MX 1 ."}.Signed(t, "ED25519")
	added := "$ORIGIN " + zone + "\n" + signed(a, time.Hour, "a.hosts 60 A 192.0.2.1") + signed(thief, time.Hour, "b.hosts 60 A 192.0.2.66") + thief.Public().String() + "\n"
	z.File = testpeer.WriteFile(t, t.TempDir(), "zone", testpeer.ReadFile(t, z.File)+added)
	primary := testpeer.Knot(t, testpeer.Authority{Zones: []testpeer.Zone{z}})
	anchored := settings{"KEY_ZONES": domain, "TRUST_ANCHORS": anchor}
	proxy := testpeer.Proxy(t, reading(primary.Addr, anchored))
	expect(t, proxy, "a.hosts", dns.TypeA, "192.0.2.1")
	expect(t, proxy, "b.hosts", dns.TypeA, failed(refusal.LookupFailed))

	// Both checks must pass, and only DNSSEC's sets AD.
	both, m := testpeer.Proxy(t, reading(primary.Addr, anchored, settings{"DNSSEC": "validate"})), query("a.hosts", dns.TypeTXT)
	m.AuthenticatedData = true
	if ask(t, proxy, m).AuthenticatedData || !ask(t, both, m).AuthenticatedData {
		t.Error("AD does not follow DNSSEC")
	}
	expect(t, both, "a.hosts", dns.TypeA, failed(refusal.BogusUnsigned))
	expect(t, both, "a.hosts", dns.TypeMX, failed(refusal.OwnerUnsigned))

	validate := func(name string) (string, error) {
		return testpeer.Run(t, "", testpeer.Binary(t), "query", "@"+primary.Addr.String(), full(name), "--validate", "--owner-signed", domain, "--anchors", anchor)
	}
	testpeer.Contains(t, testpeer.Must(validate("a.hosts")), "(proven from an anchor)", "OWNER: signed")
	if out, err := validate("b.hosts"); err == nil || strings.Contains(out, "192.0.2.66") {
		t.Errorf("%v:\n%s", err, out)
	}
}

func TestAnotherUpstreamOrRouteAnswersInPlaceOfALiar(t *testing.T) {
	t.Parallel()
	key := newKey("*.hosts", hostKey|general)
	const address, alias = "a.hosts 60 A 192.0.2.1", "out.hosts 60 CNAME www"
	broken := serving(t, "a.hosts A 192.0.2.66", stored(key, time.Hour, address), signed(key, time.Hour, alias), "www A 192.0.2.66")
	honest := serving(t, signed(key, time.Hour, address), "www A 192.0.2.2")
	proxy := testpeer.Proxy(t, reading(honest.Addr, pinning(t, key), settings{
		"ROUTES_0_ZONES": domain, "ROUTES_0_UPSTREAM": broken.Addr.String() + "," + honest.Addr.String(), "ROUTES_0_UPSTREAM_SELECT": "order",
	}))
	expect(t, proxy, "out.hosts", dns.TypeA, "192.0.2.2 www.example.test.")
	expect(t, proxy, "a.hosts", dns.TypeA, "192.0.2.1")
}

func TestChecksAreChargedToTheSource(t *testing.T) {
	t.Parallel()
	key := newKey("a.hosts", hostKey)
	primary := serving(t, signed(key, time.Hour, "a.hosts 60 A 192.0.2.1"))
	proxy := testpeer.Proxy(t, reading(primary.Addr, pinning(t, key), settings{"CRYPTO_RATE_PER_SOURCE": "1"}))
	testpeer.Eventually(t, "the budget runs out", func() bool {
		return answer(t, proxy, "a.hosts", dns.TypeA) == "REFUSED "+refusal.OverBudget.Error()
	})
	expect(t, proxy, "ns", dns.TypeA, "127.0.0.1")
}
