package simple

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/miekg/dns"

	"github.com/sig0proxy/sig0proxy/internal/format/wire"
	"github.com/sig0proxy/sig0proxy/internal/testpeer"
)

const www, proven = "www A 192.0.2.1\n", "A 192.0.2.1"

func TestMarginsForWrongClocks(t *testing.T) {
	const day, clockError = 24 * time.Hour, 5 * time.Second
	for _, c := range []struct {
		lifetime, age time.Duration
		ttl           uint32
		failure       string
	}{
		{day, 0, 300, ""},
		{day, day*19/20 - clockError - 7*time.Second, 7, ""},
		{day, day - time.Second, 0, ""},
		{day, day, 0, "expired at 2030-01-02T00:00:00Z"},
		{day, -day/10 - clockError + time.Second, 300, ""},
		{day, -day/10 - clockError, 0, "in the future"},
		{30 * day, 6 * day, 300, ""},
		{30 * day, 7 * day, 0, "expired"},
	} {
		w := newWorld()
		w.sign("z.", www, Signer{Lifetime: c.lifetime})
		w.now = epoch.Add(c.age)
		switch step, err := w.step(w.resolver(anchorOf("z.", "z.")), "www.z."); {
		case err != nil && c.failure != "":
			testpeer.Contains(t, err.Error(), c.failure)
		case err != nil || c.failure != "" || step.Answer[0].TTL != c.ttl:
			t.Errorf("%+v: got %+v, %v", c, step.Answer, err)
		}
	}
}

func TestTimestampsWrapAround(t *testing.T) {
	w := newWorld()
	w.now = time.Unix(1<<32-60, 0)
	w.sign("z.", www, Signer{})
	w.now = w.now.Add(time.Hour)
	w.expect(t, w.resolver(anchorOf("z.", "z.")), "www.z.", proven)
}

func TestChangeOfKey(t *testing.T) {
	w, from := newWorld(), epoch.Add(time.Minute)
	old, next := w.resolver(anchorOf("z.", "old")), w.resolver(anchorOf("z.", "next"))
	w.sign("z.", www, Signer{Key: keyOf("old")})
	w.expect(t, old, "www.z.", proven)
	w.expect(t, next, "www.z.", "no ZA of z. matches its anchor")

	both := Signer{Key: keyOf("old"), NextKey: keyOf("next"), From: from}
	before := w.sign("z.", www, both)
	w.expect(t, next, "www.z.", proven)
	w.now = from
	after := w.sign("z.", www, both)
	w.expect(t, old, "www.z.", proven) // It still has the first ZA in its cache.
	w.expect(t, next, "www.z.", proven)
	if !before.sxfr.madeBy(publicHalf(keyOf("old"))) || !after.sxfr.madeBy(publicHalf(keyOf("next"))) {
		t.Error("the next key does not take over at its start")
	}

	w.sign("z.", www, Signer{Key: keyOf("old")}) // As a thief of the old key would.
	w.expect(t, next, "www.z.", "no ZA of z. matches its anchor")
	w.sign("z.", www, Signer{Key: keyOf("next")})
	w.expect(t, next, "www.z.", proven)
	w.now = w.now.Add(keyTTL * time.Second)
	w.expect(t, old, "www.z.", "no ZA of z. matches its anchor")
}

// An anchored key is public, so anyone can put it in a ZA beside their own.
func TestAnAnchoredKeyHasToSignTheZA(t *testing.T) {
	w := newWorld()
	z := w.sign("z.", www, Signer{Key: keyOf("thief"), NextKey: keyOf("z."), From: epoch.Add(time.Hour)})
	zsigs := wire.RRset{Name: z.Name(), Type: TypeZSIG}
	z.others[zsigs] = z.others[zsigs][:1]
	w.expect(t, w.resolver(anchorOf("z.", "z.")), "www.z.", "is not by an anchored key")
}

func TestChainToChildren(t *testing.T) {
	w := newWorld()
	grandchild := w.sign("g.kid.z.", www, Signer{})
	child := w.sign("kid.z.", www+"g NS ns\n", Signer{Children: []KeySet{grandchild.keys}})
	w.sign("stray.z.", www, Signer{})
	w.sign("z.", "kid NS ns\nstray NS ns\nplain NS ns\n", Signer{Children: []KeySet{child.keys}, Lifetime: 100 * time.Second})
	r := w.resolver(anchorOf("z.", "z."))
	if step, err := w.step(r, "www.g.kid.z."); err != nil || step.Answer[0].TTL != 90 {
		t.Errorf("got %+v, %v; want the TTL that the top of the chain allows", step.Answer, err)
	}
	w.expect(t, r, "www.stray.z.", "no ZSIG by a zone above stray.z.")
	w.expect(t, r, "www.plain.z.", "z. delegates plain.z.")
	// The nearest anchor decides, and a parent cannot overrule it.
	w.expect(t, w.resolver(anchorOf("z.", "z.")+anchorOf("kid.z.", "other")), "www.kid.z.", "no ZA of kid.z. matches")
	w.now = w.now.Add(100 * time.Second)
	w.expect(t, r, "www.g.kid.z.", "expired")
	w.expect(t, w.resolver(anchorOf("kid.z.", "kid.z.")), "www.g.kid.z.", proven)
}

func TestCrossAuthentication(t *testing.T) {
	links := func(text string) Signer { return Signer{Cross: testpeer.Must(ParseAnchors("cross", text))} }
	w := newWorld()
	w.sign("lab.a.", "", links(anchorOf("a.", "a.")))
	w.sign("a.", "", links(anchorOf("b.", "b.")+anchorOf("d.", "other")))
	top := links(anchorOf("c.", "c."))
	top.Children = []KeySet{w.sign("kid.b.", www, Signer{}).keys}
	w.sign("b.", www+"kid NS ns\n", top)
	for _, zone := range []string{"c.", "d.", "lone."} {
		w.sign(zone, www, Signer{})
	}
	r := w.resolver("b. VIA lone.\nb. VIA lab.a.\nc. via lab.a\nd. VIA lab.a.\n" + anchorOf("lab.a.", "lab.a.") + anchorOf("lone.", "lone."))
	w.expect(t, r, "www.b.", proven)
	w.expect(t, r, "www.kid.b.", proven)                        // Up, across and down.
	w.expect(t, r, "www.c.", "a. has no XSIG for a zone above") // Across only once.
	w.expect(t, r, "www.d.", "no ZA of d. matches")
	w.queries = 0
	if w.expect(t, r, "www.b.", proven); w.queries != 1 {
		t.Errorf("%d queries for a zone whose chain is known", w.queries)
	}
}

// Each reply is made of records that the zone's key did sign, and that are still valid.
func TestTrueProofsThatDoNotProveTheAnswer(t *testing.T) {
	old, w := newWorld(), newWorld()
	old.sign("z.", "* A 192.0.2.7\n", Signer{Now: epoch.Add(-time.Hour)})
	child := w.sign("kid.z.", "@ A 192.0.2.1\n"+www, Signer{})
	z := w.sign("z.", www+"* A 192.0.2.8\nkid NS ns\nkid DS 1 15 9 abcd\nd DNAME out.\n", Signer{Children: []KeySet{child.keys}})
	ask := func(name string, qtype uint16) Question { return Question{Name: wire.MustName(name), Type: qtype} }
	wildcard, list := renamed(w.reply(ask("*.z.", dns.TypeA)), wire.MustName("www.z.")), []wire.RR{z.lists[0].RR}
	for _, c := range []struct {
		q       Question
		reply   []wire.RR
		failure string
	}{
		{ask("www.z.", dns.TypeA), slices.Concat(wildcard, old.reply(ask("www.z.", TypeRRD))[:1]), "were not made together"},
		{ask("www.z.", dns.TypeA), slices.Concat(wildcard, list), "its NSIG did not come"},
		{ask("www.z.", dns.TypeA), wildcard, "do not show whether www.z. exists"},
		{ask("www.z.", dns.TypeANY), wildcard, "do not show whether www.z. exists"},
		{ask("kid.z.", dns.TypeA), w.reply(ask("kid.z.", dns.TypeDS)), "z. delegates kid.z."},
		{ask("www.kid.z.", dns.TypeA), list, "z. delegates kid.z."},
		{ask("kid.z.", dns.TypeDS), w.reply(ask("kid.z.", dns.TypeTXT)), "are those of kid.z."},
		{ask("a.d.z.", dns.TypeA), list, "its NSIG did not come"},
	} {
		source := w.source(func(q Question) []wire.RR {
			if q.Type == TypeZSIG {
				return w.reply(q)
			}
			return c.reply
		})
		_, err := w.resolver(anchorOf("z.", "z.")).Begin(source).Step(context.Background(), c.q.Name, c.q.Type)
		testpeer.Contains(t, fmt.Sprint(err), c.failure)
	}
}

func TestDenialsHaveAProvenSOA(t *testing.T) {
	w := newWorld()
	z := w.sign("z.", www, Signer{})
	step := testpeer.Must(w.step(w.resolver(anchorOf("z.", "z.")), "no.z."))
	if len(step.Authority) != 1 || step.Authority[0].TTL != 60 {
		t.Errorf("got %+v; want the SOA with its negative TTL", step.Authority)
	}
	soa := &w.zones[z.Name()].records[1]
	soa.Data = soa.Data[:len(soa.Data)-1] + "\xff"
	step = testpeer.Must(w.step(w.resolver(anchorOf("z.", "z.")), "no.z."))
	if step.Rcode != dns.RcodeNameError || step.Authority != nil {
		t.Errorf("got %+v; want a name error without the changed SOA", step)
	}
}

func TestDNAMEAtTheApex(t *testing.T) {
	w := newWorld()
	w.sign("z.", "@ DNAME "+strings.Repeat(strings.Repeat("t", 60)+".", 4), Signer{})
	r := w.resolver(anchorOf("z.", "z."))
	w.expect(t, r, "a.z.", "a.z. CNAME a.ttt")
	w.expect(t, r, "much-too-long.z.", "YXDOMAIN")
}

func TestTransfer(t *testing.T) {
	w := newWorld()
	apex := w.sign("z.", www+"kid NS ns.kid\nns.kid A 192.0.2.2\n", Signer{}).Name()
	r, zone := w.resolver(anchorOf("z.", "z.")), w.zones[apex].records
	transfer := func(records []wire.RR) error {
		return r.Begin(w.source(w.reply)).Transfer(context.Background(), apex, records)
	}
	shuffled := append(slices.Clone(zone), zone[1])
	slices.Reverse(shuffled)
	shuffled[1].Owner = strings.ToUpper(shuffled[1].Owner)
	testpeer.NoError(t, transfer(shuffled))
	for i, rr := range zone {
		longer, outside := rr, rr
		longer.TTL, outside.Owner = rr.TTL+1, "\x01y\x00"
		for _, in := range [][]wire.RR{nil, {longer}, {rr, longer}, {rr, outside}} {
			if transfer(slices.Concat(zone[:i], in, zone[i+1:])) == nil {
				t.Errorf("the zone passes with %v in place of %v", in, rr)
			}
		}
	}
}

func TestWorkIsBoundedAndCharged(t *testing.T) {
	w := newWorld()
	w.sign("z.", www, Signer{})
	name, units, overBudget := wire.MustName("www.z."), 0, errors.New("over budget")
	source := w.source(func(q Question) []wire.RR {
		records := w.reply(q)
		if q.Type == TypeZSIG {
			forged := pick(records, q.Name, TypeZSIG)[0]
			forged.Data = forged.Data[:len(forged.Data)-4] + "junk"
			records = append(slices.Repeat([]wire.RR{forged}, 500), records...)
		}
		return records
	})
	source.Work = func(n int, do func()) error {
		units += n
		do()
		return nil
	}
	_, err := w.resolver(anchorOf("z.", "z.")).Begin(source).Step(context.Background(), name, dns.TypeA)
	if f, ok := errors.AsType[*Failure](err); !ok || f.Fault != TooCostly || units != maxSignatures {
		t.Errorf("got %v after %d units", err, units)
	}
	source.Work = func(int, func()) error { return overBudget }
	if _, err = w.resolver(anchorOf("z.", "z.")).Begin(source).Step(context.Background(), name, dns.TypeA); !errors.Is(err, overBudget) {
		t.Errorf("got %v without a budget", err)
	}
}

// FuzzReply gives a resolver any message as the first reply, and any as the reply about keys.
func FuzzReply(f *testing.F) {
	w := newWorld()
	w.sign("z.", www+"*.w A 192.0.2.2\nd DNAME out.\n", Signer{})
	names := []wire.Name{wire.MustName("www.z."), wire.MustName("a.w.z."), wire.MustName("no.z."), wire.MustName("a.d.z.")}
	pack := func(q Question) []byte {
		b := wire.NewBuilder(wire.FlagQR, string(q.Name), q.Type, dns.ClassINET)
		b.AddCompressed(wire.Answer, w.reply(q)...)
		return testpeer.Must(b.Bytes())
	}
	for i, name := range names {
		f.Add(uint8(i), pack(Question{Name: name, Type: dns.TypeA}), pack(Question{Name: wire.MustName("z."), Type: TypeZSIG}))
	}
	f.Fuzz(func(t *testing.T, i uint8, data, keys []byte) {
		name := names[int(i)%len(names)]
		source := w.source(func(q Question) []wire.RR {
			var m wire.Message
			if m.Scan(map[bool][]byte{false: data, true: keys}[q.Type == TypeZSIG], wire.TypeSIGZERO) != nil {
				return nil
			}
			records, _, _ := Records(&m)
			return records
		})
		step, err := w.resolver(anchorOf("z.", "z.")).Begin(source).Step(context.Background(), name, dns.TypeA)
		if got := describe(step.Rcode, step.Answer); err == nil && got != describe(w.lookUp(name, dns.TypeA)) {
			t.Fatalf("%s: %s got through", name, got)
		}
	})
}

// FuzzRecords reaches the readers of records that a zone's own key could have signed.
func FuzzRecords(f *testing.F) {
	s := Signer{Key: keyOf("z."), Cross: testpeer.Must(ParseAnchors("cross", anchorOf("b.", "b.")))}
	for _, r := range testpeer.Must(s.Sign(parseZone("z.", www+"a.b.c TXT t\n"))) {
		f.Add(r.Data)
	}
	zone, name := wire.MustName("z."), wire.MustName("x.b.c.z.")
	f.Fuzz(func(t *testing.T, data string) {
		for rrtype := TypeRRD; rrtype <= TypeSXFR; rrtype++ {
			r := record(zone, rrtype, 0, data)
			_, _ = readSignature(r)
			_, _ = readKeySet(zone, []wire.RR{r})
			_, _ = readLinks([]wire.RR{r})
			if p, _ := readProof([]wire.RR{r}); p != nil {
				if m, err := p.locate(name, dns.TypeA); err == nil && !m.name.Within(zone) {
					t.Fatalf("%s is outside the zone", m.name)
				}
			}
		}
	})
}
