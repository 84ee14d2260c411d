package validation

import (
	"context"
	"crypto/ed25519"
	"encoding/base64"
	"math/rand/v2"
	"slices"
	"sync"
	"testing"
	"time"

	"github.com/miekg/dns"

	"github.com/sig0proxy/sig0proxy/internal/format/wire"
	"github.com/sig0proxy/sig0proxy/internal/testpeer"
	"github.com/sig0proxy/sig0proxy/internal/trust/dnssec"
)

// A meddler is an upstream that has seen every true reply, and has a key of its own.
type meddler struct {
	mu    sync.Mutex
	rng   *rand.Rand
	truth func(dnssec.Question) *dns.Msg
	// seen has the true replies by the zone that they are about, to be replayed.
	seen map[string][]*dns.Msg
	// genuine has the TTL of each record in them.
	genuine map[string]uint32
	// zone is the one that the question in hand is about, and odds is one in how many
	// replies is tampered with, if any.
	zone string
	odds int
}

func (m *meddler) aim(zone string, odds int) {
	m.mu.Lock()
	defer m.mu.Unlock()
	m.zone, m.odds = zone, odds
}

func (m *meddler) reply(q dnssec.Question) *dns.Msg {
	m.mu.Lock()
	defer m.mu.Unlock()
	reply := m.truth(q)
	if !slices.Contains(m.seen[m.zone], reply) {
		m.seen[m.zone] = append(m.seen[m.zone], reply)
	}
	reply = reply.Copy()
	if m.odds > 0 && m.rng.IntN(m.odds) == 0 {
		for range 1 + m.rng.IntN(3) {
			m.tamper(reply)
		}
	}
	return reply
}

func pick[T any](rng *rand.Rand, from []T) T { return from[rng.IntN(len(from))] }

func (m *meddler) tamper(reply *dns.Msg) {
	other, q := pick(m.rng, m.seen[m.zone]).Copy(), reply.Question[0]
	section := pick(m.rng, []*[]dns.RR{&reply.Answer, &reply.Ns})
	forged := testpeer.Must(dns.NewRR(pick(m.rng, []string{q.Name + " A 203.0.113.66", q.Name + " CNAME www.plain.test.", m.zone + " DNAME plain.test."})))
	victim := forged
	if len(*section) > 0 {
		victim = pick(m.rng, *section)
	}
	switch m.rng.IntN(17) {
	case 0: // Remove a record,
		*section = slices.DeleteFunc(*section, func(rr dns.RR) bool { return rr == victim })
	case 1: // an RRset,
		*section = slices.DeleteFunc(*section, func(rr dns.RR) bool {
			return rr.Header().Name == victim.Header().Name && covered(rr) == covered(victim)
		})
	case 2: // or all proof.
		*section = slices.DeleteFunc(*section, isProof)
	case 3:
		spoil(victim)
	case 4:
		reply.Rcode ^= dns.RcodeNameError
	case 5: // Replay another question's reply,
		reply.Rcode, reply.Answer, reply.Ns = other.Rcode, other.Answer, other.Ns
	case 14, 15, 16: // or a wildcard's data where it does not apply,
		other = m.truth(dnssec.Question{Name: wire.MustName("x.wild." + m.zone), Type: dns.TypeA}).Copy()
		fallthrough
	case 6: // or any data under this name,
		for _, rr := range other.Answer {
			rr.Header().Name = q.Name
		}
		reply.Answer, reply.Ns = other.Answer, append(reply.Ns, other.Ns...)
	case 7: // or deny the name with every denial that there is.
		reply.Answer, reply.Ns, reply.Rcode = nil, nil, pick(m.rng, []int{dns.RcodeSuccess, dns.RcodeNameError})
		for range 12 {
			for _, rr := range pick(m.rng, m.seen[m.zone]).Ns {
				reply.Ns = append(reply.Ns, dns.Copy(rr))
			}
		}
	case 8:
		*section = slices.Concat(other.Answer, other.Ns, *section)
	case 9:
		*section, reply.Extra = append(*section, forged), append(reply.Extra, forged)
	case 10:
		reply.Answer, reply.Rcode = m.signed(forged), dns.RcodeSuccess
	case 11:
		reply.Answer, reply.Ns = nil, []dns.RR{testpeer.Must(dns.NewRR(pick(m.rng, []string{q.Name, m.zone}) + " SOA ns. h. 1 1 1 1 1"))}
	case 12:
		for _, rr := range *section {
			rr.Header().Ttl = 1 << 30
		}
	case 13:
		m.rng.Shuffle(len(*section), func(i, j int) { (*section)[i], (*section)[j] = (*section)[j], (*section)[i] })
	}
	reply.AuthenticatedData = true
}

// signed returns rr with the meddler's signature, in the name of a zone.
func (m *meddler) signed(rr dns.RR) []dns.RR {
	private := ed25519.NewKeyFromSeed(make([]byte, ed25519.SeedSize))
	key := dns.DNSKEY{Flags: 257, Protocol: 3, Algorithm: dns.ED25519, PublicKey: base64.StdEncoding.EncodeToString(private[ed25519.SeedSize:])}
	sig := &dns.RRSIG{
		Algorithm: dns.ED25519, KeyTag: key.KeyTag(), Expiration: uint32(time.Now().Unix() + 9999), Inception: uint32(time.Now().Unix() - 9999),
		SignerName: pick(m.rng, []string{m.zone, "plain.test.", "test.", rr.Header().Name}),
	}
	if err := sig.Sign(private, []dns.RR{rr}); err != nil {
		panic(err)
	}
	return []dns.RR{rr, sig}
}

// A trial is a question, and what validation makes of the true replies.
type trial struct {
	zone  string
	query *dns.Msg
	want  *dns.Msg
}

// breach says how a reply is neither the true answer nor SERVFAIL, or returns "".
func (c trial) breach(got *dns.Msg, genuine map[string]uint32) string {
	switch {
	case got.Rcode == dns.RcodeServerFailure:
		return ""
	case !c.want.AuthenticatedData && got.AuthenticatedData:
		return "it has AD"
	case !c.want.AuthenticatedData: // An alias has led out of the signed tree, or opt-out has.
		return ""
	case gist(got) != gist(c.want):
		return "the truth is " + gist(c.want)
	}
	for _, rr := range slices.Concat(got.Answer, got.Ns, got.Extra) {
		if ttl, ok := genuine[identity(rr)]; rr.Header().Rrtype != dns.TypeOPT && (!ok || rr.Header().Ttl > ttl) {
			return "this has ridden along: " + rr.String()
		}
	}
	return ""
}

// inProcess validates as the proxy does. With a new validator, the chain is open to
// tampering too.
func inProcess(ctx context.Context, v *dnssec.Validator, m *meddler, request *dns.Msg) *dns.Msg {
	fetch := dnssec.QueryFunc(func(_ context.Context, name wire.Name, rrtype uint16) (*dnssec.Reply, error) {
		var scanned wire.Message
		if err := scanned.Scan(testpeer.Must(m.reply(dnssec.Question{Name: name, Type: rrtype}).Pack()), wire.TypeSIGZERO); err != nil {
			return nil, err
		}
		return dnssec.ReadAnswer(&scanned)
	}).Fetch
	q, got := questionOf(request), &dns.Msg{MsgHdr: dns.MsgHdr{Rcode: dns.RcodeServerFailure}}
	_ = fetch(ctx, q, func(reply *dnssec.Reply) error { // An error leaves the SERVFAIL.
		verdict, err := v.ForQuery(dnssec.Resolver{Fetch: fetch}, q, dnssec.Options{Proofs: request.IsEdns0().Do()}).Validate(ctx, reply)
		if err == nil {
			c := wire.NewBuilder(uint16(verdict.Rcode), string(q.Name), q.Type, dns.ClassINET)
			c.Add(wire.Answer, verdict.Answer...)
			c.Add(wire.Authority, verdict.Authority...)
			c.Add(wire.Additional, verdict.Additional...)
			got = testpeer.Unpack(testpeer.Must(c.Bytes()))
			got.AuthenticatedData = verdict.Secure
		}
		return err
	})
	return got
}

func questionOf(m *dns.Msg) dnssec.Question {
	return dnssec.Question{Name: wire.MustName(m.Question[0].Name), Type: m.Question[0].Qtype}
}

// try puts the trials to answer in turn, with more or less meddling.
func (m *meddler) try(t *testing.T, trials []trial, rounds int, answer func(*dns.Msg) *dns.Msg) {
	t.Helper()
	failed := 0
	if *long {
		rounds *= 30
	}
	for round := range rounds {
		c := trials[round*7919%len(trials)]
		m.aim(c.zone, 1+round%4)
		got := answer(c.query)
		m.mu.Lock()
		breach := c.breach(got, m.genuine)
		m.mu.Unlock()
		if breach != "" {
			t.Fatalf("round %d, %s: %s\n%s", round, c.query.Question[0].String(), breach, got)
		}
		if got.Rcode == dns.RcodeServerFailure {
			failed++
		}
	}
	if t.Logf("%d of %d got SERVFAIL", failed, rounds); failed < rounds/10 || failed > rounds*9/10 {
		t.Error("that shows too little")
	}
}

func TestTamperingGivesTheTruthOrSERVFAIL(t *testing.T) {
	t.Parallel()
	tr := signedTree(t)
	server, rng := tr.serve(t), rand.New(rand.NewPCG(*seed, 2))
	replies, genuine := map[dnssec.Question]*dns.Msg{}, map[string]uint32{}
	m := &meddler{rng: rng, genuine: genuine, seen: map[string][]*dns.Msg{}, truth: func(q dnssec.Question) *dns.Msg {
		if replies[q] == nil {
			replies[q] = ask(t, server.Addr, query(q.Name.String(), q.Type, true))
			for _, rr := range slices.Concat(replies[q].Answer, replies[q].Ns) {
				genuine[identity(rr)] = max(genuine[identity(rr)], rr.Header().Ttl)
			}
		}
		return replies[q]
	}}
	newValidator := func() *dnssec.Validator { return testpeer.Must(dnssec.New([]dns.RR{tr.anchor}, time.Now)) }

	var trials []trial
	honest := newValidator()
	for _, zone := range []string{"nsec.test.", "nsec3.test.", "optout.test.", "knot.test."} {
		m.aim(zone, 0)
		for _, prefix := range prefixes {
			for _, qtype := range []uint16{dns.TypeA, pick(rng, qtypes)} {
				c := trial{zone: zone, query: query(under(prefix, zone), qtype, rng.IntN(2) == 0)}
				if c.want = inProcess(t.Context(), honest, m, c.query); c.want.Rcode != dns.RcodeServerFailure {
					trials = append(trials, c)
				}
			}
		}
	}

	// A validator serves several questions, in case a lie could stay in its cache.
	var v *dnssec.Validator
	asked := 0
	m.try(t, trials, 1500, func(request *dns.Msg) *dns.Msg {
		if asked++; asked%10 == 1 {
			v = newValidator()
		}
		return inProcess(t.Context(), v, m, request)
	})

	upstream := testpeer.NewMock(t, func(p *testpeer.Packet) {
		request := testpeer.Unpack(p.Bytes)
		reply := m.reply(questionOf(request))
		reply.Id, reply.Question, reply.Compress = request.Id, request.Question, true
		if !p.Stream {
			reply.Truncate(wire.OwnUDPSize)
		}
		p.Send(testpeer.Must(reply.Pack()))
	})
	proxy := testpeer.Proxy(t, tr.validating(t, upstream.Addr))
	m.try(t, trials, 200, func(request *dns.Msg) *dns.Msg {
		request = request.Copy() // With an option of its own, no failure is remembered.
		request.IsEdns0().Option = []dns.EDNS0{&dns.EDNS0_LOCAL{Code: dns.EDNS0LOCALSTART}}
		return ask(t, proxy.Addr, request)
	})
}
