package answercache

import (
	"bytes"
	"errors"
	"fmt"
	"net"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/miekg/dns"
	"go.uber.org/goleak"

	"github.com/sig0proxy/sig0proxy/internal/format/wire"
	"github.com/sig0proxy/sig0proxy/internal/testpeer"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

var (
	start  = time.Unix(1e9, 0)
	cookie = &dns.EDNS0_COOKIE{Code: dns.EDNS0COOKIE, Cookie: "0123456789abcdef"}
	subnet = &dns.EDNS0_SUBNET{Code: dns.EDNS0SUBNET, Family: 1, SourceNetmask: 24, Address: net.IP{192, 0, 2, 0}}
)

const (
	address = "a.zone.test. 300 A 192.0.2.1"
	soa     = "zone.test. 300 SOA ns. host. 1 1 1 1 60"
)

func query(name string, options ...dns.EDNS0) *dns.Msg {
	m := new(dns.Msg).SetQuestion(name, dns.TypeA).SetEdns0(1232, false)
	m.IsEdns0().Option = options
	return m
}

// reply puts SOA and NS records in the authority section.
func reply(q *dns.Msg, rcode int, records ...string) *dns.Msg {
	m := new(dns.Msg).SetRcode(q, rcode).SetEdns0(1232, false)
	m.Compress = true
	for _, text := range records {
		if rr := testpeer.Must(dns.NewRR(text)); rr.Header().Rrtype == dns.TypeSOA || rr.Header().Rrtype == dns.TypeNS {
			m.Ns = append(m.Ns, rr)
		} else {
			m.Answer = append(m.Answer, rr)
		}
	}
	return m
}

func scan(m *dns.Msg) *wire.Message {
	scanned := new(wire.Message)
	return testpeer.Must(scanned, scanned.Scan(testpeer.Must(m.Pack()), wire.TypeSIGZERO))
}

func unpack(b []byte) *dns.Msg {
	m := new(dns.Msg)
	return testpeer.Must(m, m.Unpack(b))
}

type waiter struct {
	resumed int
	answer  *Answer
	err     error
}

func (w *waiter) Resume(a *Answer, err error) { w.resumed, w.answer, w.err = w.resumed+1, a, err }

func fill(c *Cache, q, r *dns.Msg) *Cache {
	_, flight := c.Get(scan(q), nil, start)
	c.Land(flight, scan(r), true, start)
	return c
}

// recall returns nil for a miss.
func recall(c *Cache, q *dns.Msg, age time.Duration) *dns.Msg {
	a, flight := c.Get(scan(q), nil, start.Add(age))
	if a == nil {
		c.Fail(flight, nil)
		return nil
	}
	return unpack(a.For(nil, scan(q), start.Add(age)))
}

func TestCacheable(t *testing.T) {
	withRecord := query("a.")
	withRecord.Ns = []dns.RR{testpeer.Must(dns.NewRR(soa))}
	for q, want := range map[*dns.Msg]bool{
		new(dns.Msg).SetQuestion("a.", dns.TypeA):                             true,
		query("a.", cookie, &dns.EDNS0_PADDING{}, &dns.EDNS0_TCP_KEEPALIVE{}): true,
		query("a.", cookie, subnet):                                           false,
		query("a.", &dns.EDNS0_LOCAL{Code: 65001}):                            false,
		new(dns.Msg).SetQuestion("a.", dns.TypeSOA):                           false,
		new(dns.Msg).SetQuestion("a.", dns.TypeKEY):                           false,
		new(dns.Msg).SetQuestion("a.", dns.TypeANY):                           false,
		withRecord:   false,
		new(dns.Msg): false,
	} {
		if Cacheable(scan(q)) != want {
			t.Errorf("want %v for\n%v", want, q)
		}
	}
}

func TestHitIsTheAskersOwn(t *testing.T) {
	q := query("a.zone.test.", cookie)
	r := reply(q, dns.RcodeSuccess, address, "a.zone.test. 100 A 192.0.2.2")
	r.IsEdns0().Option = []dns.EDNS0{cookie, &dns.EDNS0_EDE{InfoCode: 3, ExtraText: "stale"}, &dns.EDNS0_PADDING{Padding: make([]byte, 9)}}
	c := fill(testpeer.Must(New(10)), q, r)

	other := query("A.zOnE.Test.")
	want := reply(other, dns.RcodeSuccess, "A.zOnE.Test. 260 A 192.0.2.1", "A.zOnE.Test. 60 A 192.0.2.2")
	want.IsEdns0().Option = r.IsEdns0().Option[1:2]
	if got := recall(c, other, 40500*time.Millisecond); got.String() != want.String() {
		t.Errorf("got\n%v\nwant\n%v", got, want)
	}
	if got, want := c.Stats(), (Stats{Entries: 1, Hits: 1, Misses: 1}); got != want {
		t.Errorf("%+v, want %+v", got, want)
	}
}

func TestKey(t *testing.T) {
	q := query("a.zone.test.")
	c := fill(testpeer.Must(New(10)), q, reply(q, dns.RcodeSuccess, address))
	for name, change := range map[string]func(*dns.Msg){
		"name":         func(m *dns.Msg) { m.Question[0].Name = `a\.zone.test.` },
		"type":         func(m *dns.Msg) { m.Question[0].Qtype = dns.TypeAAAA },
		"class":        func(m *dns.Msg) { m.Question[0].Qclass = dns.ClassCHAOS },
		"RD":           func(m *dns.Msg) { m.RecursionDesired = false },
		"CD":           func(m *dns.Msg) { m.CheckingDisabled = true },
		"AD":           func(m *dns.Msg) { m.AuthenticatedData = true },
		"DO":           func(m *dns.Msg) { m.IsEdns0().SetDo() },
		"EDNS version": func(m *dns.Msg) { m.IsEdns0().SetVersion(1) },
		"no EDNS":      func(m *dns.Msg) { m.Extra = nil },
	} {
		other := q.Copy()
		change(other)
		if recall(c, other, 0) != nil {
			t.Errorf("a query that differs in %s got the answer", name)
		}
	}
	if recall(c, q, 0) == nil {
		t.Error("the query itself did not")
	}
}

func many(format string, n int) (records []string) {
	for i := range n {
		records = append(records, fmt.Sprintf(format, i))
	}
	return records
}

func TestWhatIsKeptAndShared(t *testing.T) {
	q := query("a.zone.test.")
	changed := func(change func(*dns.Msg)) *dns.Msg {
		r := reply(q, dns.RcodeSuccess, address)
		change(r)
		return r
	}
	const private = -1
	for name, c := range map[string]struct {
		reply   *dns.Msg
		seconds time.Duration
	}{
		"the least TTL":            {reply(q, dns.RcodeSuccess, address, "zone.test. 20 NS ns."), 20},
		"at most a day":            {reply(q, dns.RcodeSuccess, "a.zone.test. 999999 A 192.0.2.1"), 86400},
		"TTL 0":                    {reply(q, dns.RcodeSuccess, "a.zone.test. 0 A 192.0.2.1"), 0},
		"TTL with the sign bit":    {reply(q, dns.RcodeSuccess, "a.zone.test. 2147483648 A 192.0.2.1"), 0},
		"NXDOMAIN, by MINIMUM":     {reply(q, dns.RcodeNameError, soa), 60},
		"no data, by the TTL":      {reply(q, dns.RcodeSuccess, "zone.test. 5 SOA ns. host. 1 1 1 1 60"), 5},
		"absence, at most an hour": {reply(q, dns.RcodeNameError, "zone.test. 9999 SOA ns. host. 1 1 1 1 9999"), 3600},
		"NXDOMAIN without SOA":     {reply(q, dns.RcodeNameError, "a.zone.test. 300 CNAME b."), 0},
		"a CNAME to nothing":       {reply(q, dns.RcodeSuccess, "a.zone.test. 86400 CNAME b."), 0},
		"a CNAME to another type":  {reply(q, dns.RcodeSuccess, "a.zone.test. 86400 CNAME b.", "b. 300 TXT x"), 0},
		"a CNAME to no data":       {reply(q, dns.RcodeSuccess, "a.zone.test. 86400 CNAME b.", soa), 60},
		"a CNAME to data":          {reply(q, dns.RcodeSuccess, "a.zone.test. 200 CNAME b.", "b. 300 A 192.0.2.1"), 200},
		"no question":              {changed(func(r *dns.Msg) { r.Question = nil }), private},
		"no data without SOA":      {reply(q, dns.RcodeSuccess), 0},
		"referral":                 {reply(q, dns.RcodeSuccess, "zone.test. 300 NS ns."), 0},
		"SERVFAIL":                 {reply(q, dns.RcodeServerFailure, soa), 0},
		"REFUSED":                  {reply(q, dns.RcodeRefused), 0},
		"too many names":           {reply(q, dns.RcodeSuccess, many("n%d.a.zone.test. 300 A 192.0.2.1", maxNames)...), 0},
		"too long":                 {reply(q, dns.RcodeSuccess, many("a.zone.test. 300 AAAA ::%d", 200)...), private},
		"FORMERR":                  {reply(q, dns.RcodeFormatError), private},
		"BADCOOKIE":                {reply(q, dns.RcodeBadCookie), private},
		"truncated":                {changed(func(r *dns.Msg) { r.Truncated = true }), private},
		"for a subnet":             {changed(func(r *dns.Msg) { r.IsEdns0().Option = []dns.EDNS0{subnet} }), private},
		"a cookie before a record": {changed(func(r *dns.Msg) {
			r.IsEdns0().Option, r.Extra = []dns.EDNS0{cookie}, append(r.Extra, r.Answer...)
		}), private},
	} {
		cache, w := testpeer.Must(New(10)), new(waiter)
		_, flight := cache.Get(scan(q), nil, start)
		cache.Get(scan(q), w, start)
		cache.Land(flight, scan(c.reply), false, start)
		if w.resumed != 1 || w.err != nil || (w.answer == nil) != (c.seconds == private) {
			t.Errorf("%s: the waiter got %+v", name, w)
		}
		if c.seconds > 0 {
			last := recall(cache, q, c.seconds*time.Second-1)
			if last == nil || !slices.ContainsFunc(append(last.Answer, last.Ns...), func(rr dns.RR) bool { return rr.Header().Ttl == 1 }) {
				t.Errorf("%s: in its last second:\n%v", name, last)
			}
		}
		if recall(cache, q, max(0, c.seconds)*time.Second) != nil {
			t.Errorf("%s: kept for more than %d s", name, c.seconds)
		}
	}
}

func TestWaitersShareAFailure(t *testing.T) {
	c, q, cause := testpeer.Must(New(10)), scan(query("a.")), errors.New("no reply")
	_, flight := c.Get(q, nil, start)
	waiters := make([]waiter, 3)
	for i := range waiters {
		if a, f := c.Get(q, &waiters[i], start); a != nil || f != nil {
			t.Fatal("an equal query did not wait")
		}
	}
	c.Fail(flight, cause)
	if want := slices.Repeat([]waiter{{1, nil, cause}}, 3); !slices.Equal(waiters, want) || c.Stats().Shared != 3 {
		t.Errorf("%v, %+v", waiters, c.Stats())
	}
	if _, flight = c.Get(q, nil, start); flight == nil {
		t.Error("the failure was kept")
	}
}

func TestDrop(t *testing.T) {
	q := query("Alias.one.test.")
	for zone, dropped := range map[string]bool{
		"one.test": true, "alias.one.test": true, "two.test": true, ".": true,
		"three.test": false, "below.alias.one.test": false,
	} {
		// Any two zones hash alike in one cache of thousands, so this takes three.
		gone := true
		for range 3 {
			c := fill(testpeer.Must(New(10)), q, reply(q, dns.RcodeSuccess, "alias.one.test. 300 CNAME Target.TWO.test.", "target.two.test. 300 A 192.0.2.1"))
			c.Drop(wire.MustName(zone))
			gone = gone && recall(c, q, 0) == nil
		}
		if gone != dropped {
			t.Errorf("dropping %s drops the answer: %v", zone, gone)
		}
	}
}

func TestAnswerOnItsWayDuringAnUpdate(t *testing.T) {
	c, q := testpeer.Must(New(10)), query("a.zone.test.")
	_, before := c.Get(scan(q), nil, start)
	c.Drop(wire.MustName("zone.test"))
	_, after := c.Get(scan(q), nil, start)
	if after == nil {
		t.Fatal("a query after the update joined one from before it")
	}
	c.Land(after, scan(reply(q, dns.RcodeSuccess, address)), false, start)
	c.Land(before, scan(reply(q, dns.RcodeNameError, soa)), false, start)
	if got := recall(c, q, 0); got != nil && got.Rcode != dns.RcodeSuccess {
		t.Errorf("the answer from before the update is served:\n%v", got)
	}
}

func TestLeastRecentlyUsedGoes(t *testing.T) {
	c := testpeer.Must(New(2))
	for _, name := range []string{"a.", "b.", "c."} {
		fill(c, query(name), reply(query(name), dns.RcodeNameError, soa))
		recall(c, query("a."), 0)
	}
	if recall(c, query("a."), 0) == nil || recall(c, query("b."), 0) != nil || c.Stats().Entries != 2 {
		t.Errorf("%+v", c.Stats())
	}
}

func TestShardsActAsOneCache(t *testing.T) {
	const size, recent = 3*minShardSize + 2, 100
	c, nth := testpeer.Must(New(size)), func(i int) *dns.Msg { return query(fmt.Sprintf("%d.zone.test.", i)) }
	for i := range 2 * size {
		fill(c, nth(i), reply(nth(i), dns.RcodeNameError, soa))
	}
	for range 2 {
		for i := range recent {
			recall(c, nth(2*size-1-i), 0)
		}
		c.Drop(wire.MustName("zone.test"))
	}
	if got, want := c.Stats(), (Stats{Entries: size - recent, Hits: recent, Misses: 2*size + recent}); got != want {
		t.Errorf("%+v, want %+v", got, want)
	}
}

func TestHitDoesNotAllocate(t *testing.T) {
	q := query(strings.Repeat("long.", 20), cookie)
	c, asked, buf := fill(testpeer.Must(New(1)), q, reply(q, dns.RcodeNameError, soa)), scan(q), make([]byte, 512)
	if n := testing.AllocsPerRun(100, func() {
		a, _ := c.Get(asked, nil, start)
		if !Cacheable(asked) || !a.Protected || len(a.For(buf, asked, start.Add(time.Second))) == 0 {
			t.Fatal("no answer")
		}
	}); n != 0 {
		t.Errorf("%v allocations", n)
	}
}

// Whatever an upstream says, what is served for it is well formed, answers the query,
// has no TTL longer than it had, and has no option but an extended error.
func FuzzAnswer(f *testing.F) {
	q := query("a.zone.test.", cookie)
	withOptions := reply(q, dns.RcodeSuccess, "a.zone.test. 60 CNAME b.zone.test.", "b.zone.test. 9 A 192.0.2.1")
	withOptions.IsEdns0().Option = []dns.EDNS0{cookie, &dns.EDNS0_EDE{ExtraText: "why"}}
	for _, seed := range []*dns.Msg{withOptions, reply(q, dns.RcodeNameError, soa), reply(q, dns.RcodeRefused)} {
		f.Add(testpeer.Must(seed.Pack()), uint16(7))
	}
	asked := scan(q)
	f.Fuzz(func(t *testing.T, b []byte, age uint16) {
		var r, served wire.Message
		if r.Scan(bytes.Clone(b), wire.TypeSIGZERO) != nil || !wire.Answers(b, asked.Bytes) {
			return
		}
		c, w := testpeer.Must(New(1)), new(waiter)
		_, flight := c.Get(asked, nil, start)
		c.Get(asked, w, start)
		c.Land(flight, &r, false, start)
		if !bytes.Equal(r.Bytes, b) {
			t.Fatal("the reply was changed")
		}
		if w.answer == nil {
			return
		}
		out := w.answer.For(nil, asked, start.Add(time.Duration(age)*time.Second))
		if err := served.Scan(out, wire.TypeSIGZERO); err != nil || !wire.Answers(out, asked.Bytes) || wire.ID(out) != q.Id {
			t.Fatalf("served %x: %v", out, err)
		}
		for code := range served.Options() {
			if code != dns.EDNS0EDE {
				t.Errorf("option %d was kept", code)
			}
		}
		given := slices.Collect(r.Records())
		for i, record := range slices.Collect(served.Records()) {
			if record.Type != dns.TypeOPT && record.TTL > given[i].TTL-min(given[i].TTL, uint32(age)) {
				t.Errorf("TTL %d became %d after %d s", given[i].TTL, record.TTL, age)
			}
		}
	})
}
