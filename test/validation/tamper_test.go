package validation

import (
	"context"
	"crypto/ed25519"
	"encoding/base64"
	"math/rand/v2"
	"slices"
	"strings"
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
	// told has the lies of this round, if the meddler repeats them when it is asked again.
	told map[dnssec.Question]*dns.Msg
	// forging means that every answer is forged and unsigned, so that only the chain is left to chance.
	forging bool
}

func (m *meddler) aim(zone string, odds int) {
	m.mu.Lock()
	defer m.mu.Unlock()
	m.zone, m.odds, m.told = zone, odds, nil
	if m.rng.IntN(3) > 0 {
		m.told = map[dnssec.Question]*dns.Msg{}
	}
}

func (m *meddler) reply(q dnssec.Question) *dns.Msg {
	m.mu.Lock()
	defer m.mu.Unlock()
	if reply := m.told[q]; reply != nil {
		return reply.Copy()
	}
	reply := m.truth(q)
	if !slices.Contains(m.seen[m.zone], reply) {
		m.seen[m.zone] = append(m.seen[m.zone], reply)
	}
	reply = reply.Copy()
	switch {
	case m.forging && q.Type == dns.TypeA:
		reply.Rcode, reply.Answer, reply.Ns = dns.RcodeSuccess, []dns.RR{testpeer.Must(dns.NewRR(q.Name.String() + " A 203.0.113.66"))}, nil
	case m.odds == 0 || m.rng.IntN(m.odds) > 0:
	case m.forging:
		m.downgrade(reply)
	default:
		for range 1 + m.rng.IntN(3) {
			m.tamper(reply)
		}
	}
	if m.told != nil {
		m.told[q] = reply.Copy()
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
	switch m.rng.IntN(19) {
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
	case 17, 18:
		m.downgrade(reply)
	}
	reply.AuthenticatedData = true
}

// downgrade makes a signed zone look like one that is not validated, or only weakly.
func (m *meddler) downgrade(reply *dns.Msg) {
	switch m.rng.IntN(6) {
	case 0: // Leave only SHA-1,
		reply.Answer = slices.DeleteFunc(reply.Answer, func(rr dns.RR) bool { return algorithmOf(rr) > dns.RSASHA1NSEC3SHA1 })
	case 1: // or only its signatures.
		reply.Answer = slices.DeleteFunc(reply.Answer, func(rr dns.RR) bool { return isProof(rr) && algorithmOf(rr) > dns.RSASHA1NSEC3SHA1 })
	case 2:
		reply.Rcode = dns.RcodeNameError
	case 3: // Answer as a resolver does for a zone of its own,
		reply.Rcode, reply.Answer = dns.RcodeNameError, nil
		reply.Ns = []dns.RR{testpeer.Must(dns.NewRR(reply.Question[0].Name + " SOA localhost. nobody.invalid. 1 1 1 1 1"))}
	default: // or with the root's denial of another name, as it is or stretched over every name.
		denial, stretch := m.truth(dnssec.Question{Name: wire.MustName(pick(m.rng, []string{"home", "onion", "zzz"})), Type: dns.TypeDS}).Copy(), m.rng.IntN(2) == 0
		for _, rr := range denial.Ns {
			if nsec, ok := rr.(*dns.NSEC); ok && stretch {
				nsec.NextDomain = "zzzz."
			}
		}
		reply.Rcode, reply.Answer, reply.Ns = denial.Rcode, nil, denial.Ns
	}
}

func algorithmOf(rr dns.RR) uint8 {
	switch rr := rr.(type) {
	case *dns.RRSIG:
		return rr.Algorithm
	case *dns.DNSKEY:
		return rr.Algorithm
	case *dns.DS:
		return rr.Algorithm
	}
	return 0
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
	// exact means that no lie may pass, even though the true answer has no AD.
	exact bool
}

// breach says how a reply is neither the true answer nor SERVFAIL, or returns "".
func (c trial) breach(got *dns.Msg, genuine map[string]uint32) string {
	switch {
	case got.Rcode == dns.RcodeServerFailure:
		return ""
	case c.zone == "local." && got.Rcode == dns.RcodeNameError && len(got.Answer) == 0:
		return "" // It has AD if the root's own denial has come through.
	case !c.want.AuthenticatedData && got.AuthenticatedData:
		return "it has AD"
	case !c.want.AuthenticatedData && !c.exact: // An alias has led out of the signed tree, or opt-out has.
		for _, rr := range slices.Concat(got.Answer, got.Extra) {
			name := strings.ToLower(rr.Header().Name)
			guarded := dns.IsSubDomain("nsec.test.", name) && !dns.IsSubDomain("open.nsec.test.", name) || dns.IsSubDomain("local.", name)
			if _, ok := genuine[identity(rr)]; guarded && !ok {
				return "this is forged: " + rr.String()
			}
		}
		return ""
	case gist(got) != gist(c.want):
		return "the truth is " + gist(c.want)
	}
	for _, rr := range slices.Concat(got.Answer, got.Ns, got.Extra) {
		if c.zone == "localhost." || c.zone == "invalid." {
			break // These records are our own.
		}
		if ttl, ok := genuine[identity(rr)]; rr.Header().Rrtype != dns.TypeOPT && (!ok || rr.Header().Ttl > ttl) {
			return "this has ridden along: " + rr.String()
		}
	}
	return ""
}

// resolver asks the meddler. A forwarded query is taken to have no DO.
func (m *meddler) resolver() dnssec.Resolver {
	ask := func(q dnssec.Question, forwarded bool, check func(*dnssec.Reply) error) error {
		msg := m.reply(q)
		if forwarded {
			msg.Answer, msg.Ns = slices.DeleteFunc(msg.Answer, isProof), slices.DeleteFunc(msg.Ns, isProof)
		}
		var scanned wire.Message
		if err := scanned.Scan(testpeer.Must(msg.Pack()), wire.TypeSIGZERO); err != nil {
			return err
		}
		reply, err := dnssec.ReadAnswer(&scanned)
		if err != nil {
			return err
		}
		if forwarded {
			reply.Flags = dnssec.ClientsFlags
		}
		return check(reply)
	}
	return dnssec.Resolver{
		Fetch: func(_ context.Context, q dnssec.Question, check func(*dnssec.Reply) error) error {
			return ask(q, false, check)
		},
		Forward: func(_ context.Context, q, _ dnssec.Question, check func(*dnssec.Reply) error) error {
			return ask(q, true, check)
		},
	}
}

// inProcess validates as the proxy does. With a new validator, the chain is open to
// tampering too.
func inProcess(ctx context.Context, v *dnssec.Validator, m *meddler, request *dns.Msg) *dns.Msg {
	q, r := questionOf(request), m.resolver()
	qv := v.ForQuery(r, q, dnssec.Options{Proofs: request.IsEdns0().Do()})
	var verdict dnssec.ValidatedReply
	check := func(reply *dnssec.Reply) (err error) {
		verdict, err = qv.Validate(ctx, reply)
		return err
	}
	err := qv.Retry(func() error {
		if qv.Unvalidated() {
			return r.Forward(ctx, q, q, check)
		}
		return r.Fetch(ctx, q, check)
	})
	if err != nil {
		return &dns.Msg{MsgHdr: dns.MsgHdr{Rcode: dns.RcodeServerFailure}}
	}
	c := wire.NewBuilder(uint16(verdict.Rcode), string(q.Name), q.Type, dns.ClassINET)
	c.Add(wire.Answer, verdict.Answer...)
	c.Add(wire.Authority, verdict.Authority...)
	c.Add(wire.Additional, verdict.Additional...)
	got := testpeer.Unpack(testpeer.Must(c.Bytes()))
	got.AuthenticatedData = verdict.Secure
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
	add := func(zone, prefix string, qtype uint16, exact bool) {
		m.aim(zone, 0)
		c := trial{zone: zone, query: query(under(prefix, zone), qtype, rng.IntN(2) == 0), exact: exact}
		if c.want = inProcess(t.Context(), honest, m, c.query); c.want.Rcode != dns.RcodeServerFailure {
			trials = append(trials, c)
		} else if exact {
			t.Fatalf("%s fails without tampering", c.query.Question[0].String())
		}
	}
	for _, zone := range []string{"nsec.test.", "nsec3.test.", "optout.test.", "knot.test."} {
		for _, prefix := range prefixes {
			add(zone, prefix, dns.TypeA, false)
			add(zone, prefix, pick(rng, qtypes), false)
		}
	}
	unusual := strings.Fields(`exponent.test. longexponent.test. short.test. spare.test. sparedigest.test. both.test. mldsa.test.
		ed448.deep.test. corp.internal. localhost. invalid.`)
	for _, zone := range unusual {
		for prefix := range strings.FieldsSeq("www alias nothing x.wild empty www.moved") {
			add(zone, prefix, dns.TypeA, true)
		}
	}
	for prefix := range strings.FieldsSeq("far gone www.moved x.away") { // These lead from an unsigned zone into a signed one.
		add("plain.test.", prefix, dns.TypeA, false)
		add("plain.test.", prefix, dns.TypeAAAA, false)
		add("local.", prefix, dns.TypeA, false)
	}

	// Whatever is done to a chain, it must not let an unsigned answer through.
	m.forging = true
	for round := range 500 {
		zone := append(unusual, "local.")[round%(len(unusual)+1)]
		m.aim(zone, 2+round%5)
		if got := inProcess(t.Context(), newValidator(), m, query("www."+zone, dns.TypeA, false)); strings.Contains(got.String(), "203.0.113.66") {
			t.Fatalf("round %d: validation is off for %s:\n%s", round, zone, got)
		}
	}
	m.forging = false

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
		if opt := request.IsEdns0(); opt == nil || !opt.Do() {
			reply.Answer, reply.Ns = slices.DeleteFunc(reply.Answer, isProof), slices.DeleteFunc(reply.Ns, isProof)
		}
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
