package answercache

import (
	"fmt"
	"testing"
	"time"

	"github.com/miekg/dns"

	"github.com/sig0proxy/sig0proxy/internal/format/wire"
	"github.com/sig0proxy/sig0proxy/internal/testpeer"
)

// filled returns a cache that serves expired answers for an hour, and has had one reply at start.
func filled(q, r *dns.Msg, prove func(*Flight)) *Cache {
	c := testpeer.Must(New(10))
	c.ServeExpired(time.Hour)
	_, f := c.Get(scan(q), nil, start)
	if prove != nil {
		prove(f)
	}
	r.AuthenticatedData = true
	c.Land(f, scan(r), false, start)
	return c
}

// duringOutage describes what a query gets if the upstream fails it.
func duringOutage(c *Cache, q *dns.Msg, at time.Duration) string {
	now := start.Add(at)
	a, f := c.Get(scan(q), nil, now)
	if a == nil {
		if a = c.LandExpired(f, now); a == nil {
			c.Fail(f, nil)
			return "nothing"
		}
	}
	m := unpack(a.For(nil, scan(q), now))
	text := fmt.Sprintf("TTL %d AD=%t", append(m.Answer, m.Ns...)[0].Header().Ttl, m.AuthenticatedData)
	if opt := m.IsEdns0(); opt != nil {
		for _, option := range opt.Option {
			text += fmt.Sprint(" EDE ", option.(*dns.EDNS0_EDE).InfoCode)
		}
	}
	return text
}

func TestWhichExpiredAnswersAreServed(t *testing.T) {
	q, iterative, old := query("a.zone.test."), query("a.zone.test."), new(dns.Msg).SetQuestion("a.zone.test.", dns.TypeA)
	iterative.RecursionDesired = false
	withoutEDNS := func(m *dns.Msg) *dns.Msg {
		m.Extra = nil
		return m
	}
	until := func(d time.Duration) func(*Flight) { return func(f *Flight) { f.Proven(start.Add(d)) } }
	rrsig := fmt.Sprintf("a.zone.test. 300 RRSIG A 15 3 300 %s 20010101000000 1 zone.test. AAAA", dns.TimeToString(uint32(start.Unix()+1000)))
	for name, c := range map[string]struct {
		query, reply *dns.Msg
		prove        func(*Flight)
		at           int
		want         string
	}{
		"fresh":                       {q, reply(q, 0, address), nil, 299, "TTL 1 AD=true"},
		"expired":                     {q, reply(q, 0, address), nil, 300, "TTL 30 AD=false EDE 3"},
		"nearly too old":              {q, reply(q, 0, address), nil, 3890, "TTL 10 AD=false EDE 3"},
		"too old":                     {q, reply(q, 0, address), nil, 3900, "nothing"},
		"NXDOMAIN":                    {q, reply(q, 3, soa), nil, 60, "TTL 30 AD=false EDE 19"},
		"a client without EDNS":       {old, withoutEDNS(reply(old, 0, address)), nil, 300, "TTL 30 AD=false"},
		"an upstream without EDNS":    {q, withoutEDNS(reply(q, 0, address)), nil, 300, "TTL 30 AD=false EDE 3"},
		"without RD":                  {iterative, reply(iterative, 0, address), nil, 300, "nothing"},
		"TTL 0":                       {q, reply(q, 0, "a.zone.test. 0 A 192.0.2.1"), nil, 1, "nothing"},
		"its RRSIG ends soon":         {q, reply(q, 0, address, rrsig), nil, 993, "TTL 7 AD=false EDE 3"},
		"its RRSIG has ended":         {q, reply(q, 0, address, rrsig), nil, 1000, "nothing"},
		"its proof ends soon":         {q, reply(q, 0, address), until(500 * time.Second), 498, "TTL 2 AD=true EDE 3"},
		"its proof has ended":         {q, reply(q, 0, address), until(500 * time.Second), 500, "nothing"},
		"its prover has given no end": {q, reply(q, 0, address), func(f *Flight) { f.Proven(time.Time{}) }, 300, "nothing"},
	} {
		cache, at := filled(c.query, c.reply, c.prove), time.Duration(c.at)*time.Second
		if got := duringOutage(cache, c.query, at); got != c.want {
			t.Errorf("%s: got %s, want %s", name, got, c.want)
		}
		if got := duringOutage(cache, c.query, 3900*time.Second); got != "nothing" {
			t.Errorf("%s: serving it has made it last longer: %s", name, got)
		}
	}
}

func TestAnOutageAndItsEnd(t *testing.T) {
	q := query("a.zone.test.")
	c, now, w := filled(q, reply(q, 0, address), nil), start.Add(400*time.Second), new(waiter)
	_, f := c.Get(scan(q), nil, now)
	c.Get(scan(q), w, now)
	if a := c.LandExpired(f, now); a == nil || w.resumed != 1 || w.answer != a {
		t.Fatalf("the query that waited got %+v", w)
	}
	if a, _ := c.Get(scan(q), nil, now.Add(recheckAfter-1)); a == nil {
		t.Fatal("the upstream is asked again at once")
	}
	now = now.Add(recheckAfter)
	if _, f = c.Get(scan(q), nil, now); f == nil {
		t.Fatal("the upstream is not asked again")
	}
	if a, _ := c.Get(scan(q), w, now); a == nil || c.Stats().Expired != 4 {
		t.Fatalf("a second query has to wait for it too, or is not counted: %+v", c.Stats())
	}
	c.Land(f, scan(reply(q, dns.RcodeNameError)), false, now) // Without an SOA, this is not kept.
	if got := duringOutage(c, q, 500*time.Second); got != "nothing" {
		t.Errorf("an answer that was withdrawn has come back: %s", got)
	}
}

func TestAnUpdateEndsAnExpiredAnswerEvenInFlight(t *testing.T) {
	q := query("a.zone.test.")
	c, now := filled(q, reply(q, 0, address), nil), start.Add(400*time.Second)
	_, f := c.Get(scan(q), nil, now)
	c.Drop(wire.MustName("zone.test"))
	if c.LandExpired(f, now) != nil {
		t.Error("it was served")
	}
}
