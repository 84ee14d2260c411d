package owner

import (
	"fmt"
	"maps"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/miekg/dns"

	"github.com/sig0proxy/sig0proxy/internal/format/wire"
	"github.com/sig0proxy/sig0proxy/internal/stage/refusal"
	"github.com/sig0proxy/sig0proxy/internal/testpeer"
	"github.com/sig0proxy/sig0proxy/sigzero"
)

func refused(why refusal.Reason) string { return why.Error() }
func failed(why refusal.Reason) string  { return "SERVFAIL " + why.Error() }

// A world has keys of every kind. wild may sign and change any name in the domain.
type world struct {
	*site
	laptop, wild, old, next, lab, guest *sigzero.PrivateKey
}

func TestUpdates(t *testing.T) {
	testpeer.Each(t, slices.Sorted(maps.Keys(servers)), func(t *testing.T, server string) {
		w := world{
			laptop: newKey("laptop.hosts", hostKey), wild: newKey("*.hosts", hostKey|general), lab: newKey("*.lab.hosts", hostKey|general),
			old: newKey("roll.hosts", hostKey), next: newKey("roll.hosts", hostKey), guest: newKey("guest", hostKey),
		}
		w.site = newSite(t, server, w.old.Public().String(), pinning(t, w.laptop, w.wild, w.old, w.next, w.lab, w.guest), settings{
			"CACHE_SIZE": "100", "LEASES": "true", "LEASE_MIN": "1s", "STATE_DIR": t.TempDir(),
			"POLICY": `claim 127.0.0.0/8 claimed.hosts.example.test; grant *.lab.hosts.example.test keyowner;
				grant laptop.hosts.example.test self . A AAAA TXT; grant roll.hosts.example.test self . ANY;
				grant *.hosts.example.test subdomain example.test ANY; grant guest.example.test subdomain example.test TXT;`,
		})
		for name, test := range map[string]func(*testing.T){
			"RRsets": w.rrsets, "refusals": w.refusals, "aliases": w.aliases, "wildcards": w.wildcards, "leases": w.leases,
			"key change": w.keyChange, "claims": w.claims, "keyowner": w.keyowner, "races": w.races, "prerequisites": w.prerequisites,
		} {
			t.Run(name, func(t *testing.T) { t.Parallel(); test(t) })
		}
	})
}

func (w world) rrsets(t *testing.T) {
	c := w.as(w.laptop)
	apply(t, c, "add laptop.hosts 60 A 192.0.2.1", "add laptop.hosts 60 TXT one")
	expect(t, w.gateway, "laptop.hosts", dns.TypeA, "192.0.2.1")
	apply(t, c, "add laptop.hosts 60 A 192.0.2.2", "add laptop.hosts 60 A 192.0.2.3")
	apply(t, c, "delete laptop.hosts A 192.0.2.1")
	expect(t, w.gateway, "laptop.hosts", dns.TypeA, "192.0.2.2 192.0.2.3")
	w.expectStored(t, "laptop.hosts", "A TXT")
	testpeer.Contains(t, answer(t, w.gateway, "laptop.hosts", dns.TypeSIG), "A 15 4 60 ", " TXT 15 4 60 ")

	// A signature alone renews the one before it.
	apply(t, w.plainly(w.laptop), addSIG(w.laptop, 9*time.Hour, "laptop.hosts 60 TXT one"))
	w.expectStored(t, "laptop.hosts", "A TXT")
	apply(t, w.plainly(w.laptop), "clear laptop.hosts A")
	w.expectStored(t, "laptop.hosts", "TXT")
	if left := time.Until(w.storedAt(t, "laptop.hosts")[0].Ends(time.Now())); left < 8*time.Hour {
		t.Errorf("the signature ends in %s", left)
	}

	// The owner does not sign what the server has slipped in.
	w.behind(t, "add laptop.hosts 60 TXT forged")
	send(t, c, update("add laptop.hosts 60 TXT two"), refused(refusal.DataWrong))
	apply(t, c, "clear laptop.hosts TXT", "add laptop.hosts 60 TXT two")
	expect(t, w.gateway, "laptop.hosts", dns.TypeTXT, `"two"`)
	apply(t, c, "delete laptop.hosts", "add laptop.hosts 60 AAAA 2001:db8::1")
	w.expectStored(t, "laptop.hosts", "AAAA")
	apply(t, c, "delete laptop.hosts")
	w.expectStored(t, "laptop.hosts", "")
}

func (w world) refusals(t *testing.T) {
	const one, two = "r.hosts 60 A 192.0.2.1", "r.hosts 60 A 192.0.2.2"
	c := w.plainly(w.wild)
	apply(t, w.as(w.wild), "add "+one, "add "+two)
	before := w.storedAt(t, "r.hosts")
	long := strings.Repeat(strings.Repeat("x", 57)+".", 4) + "hosts"
	for _, test := range []struct {
		why     refusal.Reason
		changes []string
	}{
		{refusal.DataUnsigned, []string{"add r.hosts 60 TXT x"}},
		{refusal.DataUnsigned, []string{"delete " + two}},
		{refusal.DataUnsigned, []string{"clear r.hosts SIG"}},
		{refusal.DataUnsigned, []string{"delete " + two, addSIG(w.wild, time.Hour, one), "add r.hosts 60 TXT x"}},
		{refusal.DataWrong, []string{"delete " + two, addSIG(w.wild, time.Hour, two)}},
		{refusal.DataOutOfTime, []string{"delete " + two, addSIG(w.wild, -time.Minute, one)}},
		{refusal.DataNoKey, []string{"delete " + two, addSIG(w.laptop, time.Hour, one)}},
		{refusal.DataNoKey, []string{"delete " + two, addSIG(newKey("r.hosts", hostKey), time.Hour, one)}},
		{refusal.DataStoredForm, []string{"add " + stored(w.wild, time.Hour, two)}},
		{refusal.DataStoredForm, []string{"delete _sig.r.hosts"}},
		{refusal.DataStoredForm, []string{"add _SIG.r.hosts 60 NS ns"}},
		{refusal.DataStoredForm, []string{"add *.r.hosts 60 CERT 65330 0 0 AAAA"}},
		{refusal.DataUnsupported, []string{"add r.hosts 60 DNAME elsewhere.test."}},
		{refusal.DataUnsupported, []string{"add " + long + " 60 TXT x"}},
	} {
		send(t, c, update(test.changes...), refused(test.why))
	}
	send(t, w.plainly(w.guest), update(addSIG(w.wild, time.Minute, one, two)), refused(refusal.Denied))
	var many, ofNoRecords []string
	for i := range 33 {
		record := fmt.Sprintf(`r.hosts 60 TYPE%d \# 1 00`, 65280+i)
		many, ofNoRecords = append(many, "add "+record), append(ofNoRecords, addSIG(w.wild, time.Minute, record))
	}
	send(t, w.as(w.wild), update(many...), refused(refusal.DataTooLarge))
	send(t, c, update(ofNoRecords...), refused(refusal.DataTooLarge))
	expect(t, w.gateway, "r.hosts", dns.TypeA, "192.0.2.1 192.0.2.2")
	if after := w.storedAt(t, "r.hosts"); !slices.Equal(before, after) {
		t.Errorf("the signatures have become %v", after)
	}

	apply(t, c, "add outside 60 A 192.0.2.9", "add sub.hosts 60 NS ns.sub.hosts", "add r.hosts 60 KEY 512 3 15 "+strings.Repeat("A", 43)+"=")
	apply(t, c, "add ns.sub.hosts 60 A 192.0.2.53")
	expect(t, w.gateway, "outside", dns.TypeA, "192.0.2.9")
}

func (w world) aliases(t *testing.T) {
	c := w.as(w.wild)
	apply(t, c, "add alias.hosts 60 CNAME first.hosts", "add target.hosts 60 A 192.0.2.4")
	apply(t, c, "add alias.hosts 60 CNAME TARGET.hosts")
	expect(t, w.gateway, "alias.hosts", dns.TypeCNAME, ask(t, w.primary, query("alias.hosts", dns.TypeCNAME)).Answer[0].(*dns.CNAME).Target)
	testpeer.Contains(t, answer(t, w.gateway, "alias.hosts", dns.TypeA), "192.0.2.4")
	testpeer.Contains(t, answer(t, w.gateway, "alias.hosts", dns.TypeSIG), "CNAME 15 4 60 ")
	send(t, c, update("add alias.hosts 60 TXT ignored"), refused(refusal.DataWrong))
	w.expectStored(t, "alias.hosts", "CNAME")
	apply(t, c, "delete alias.hosts", "add alias.hosts 60 TXT kept")
	expect(t, w.gateway, "alias.hosts", dns.TypeTXT, `"kept"`)
}

func (w world) wildcards(t *testing.T) {
	c := w.as(w.wild)
	apply(t, c, "add *.w.hosts 60 TXT any", "add *.w.hosts 60 CERT 1 0 0 AAAA")
	expect(t, w.gateway, "a.b.w.hosts", dns.TypeTXT, `"any"`)
	apply(t, c, "add own.w.hosts 60 TXT own") // The server shows the wildcard's record there until now.
	expect(t, w.gateway, "own.w.hosts", dns.TypeTXT, `"own"`)
	apply(t, c, "delete own.w.hosts TXT own")
	w.expectStored(t, "own.w.hosts", "")
	expect(t, w.gateway, "own.w.hosts", dns.TypeTXT, `"any"`)
}

func (w world) leases(t *testing.T) {
	c := w.as(w.wild)
	apply(t, c, "add leased.hosts 60 TXT stays")
	send(t, c, testpeer.WithLease(update("add leased.hosts 60 TXT goes"), 1), refused(refusal.DataLease))
	send(t, c, testpeer.WithLease(update("add leased.hosts 60 A 192.0.2.5"), 1), "NOERROR")
	testpeer.Eventually(t, "the lease ends", func() bool { return answer(t, w.primary, "leased.hosts", dns.TypeA) == "" })
	w.expectStored(t, "leased.hosts", "TXT")
	expect(t, w.gateway, "leased.hosts", dns.TypeTXT, `"stays"`)

	// What ends is part of an RRset, so that no signature fits the rest.
	send(t, c, testpeer.WithLease(update("add mixed.hosts 60 A 192.0.2.1"), 3600), "NOERROR")
	apply(t, c, "add mixed.hosts 60 A 192.0.2.2")
	testpeer.MustRun(t, "", testpeer.Binary(t), "leases", "--state-dir", w.settings["STATE_DIR"], "release", full("mixed.hosts"))
	testpeer.Eventually(t, "the lease is released", func() bool { return answer(t, w.primary, "mixed.hosts", dns.TypeA) == "192.0.2.2" })
	w.expectStored(t, "mixed.hosts", "")
	apply(t, c, "add mixed.hosts 60 A 192.0.2.2")
	expect(t, w.gateway, "mixed.hosts", dns.TypeA, "192.0.2.2")
}

func (w world) keyChange(t *testing.T) {
	apply(t, w.as(w.old), "add roll.hosts 60 A 192.0.2.6", "add roll.hosts 60 TXT x", "add "+w.next.Public().String())
	send(t, w.plainly(w.next), update("delete "+w.old.Public().String()), refused(refusal.DataUnsigned))
	apply(t, w.as(w.old, w.next), "delete "+w.old.Public().String())
	w.expectStored(t, "roll.hosts", "A TXT")
	for _, s := range w.storedAt(t, "roll.hosts") {
		if !s.Matches(w.next.Public()) {
			t.Errorf("key %d has signed", s.KeyTag)
		}
	}
	expect(t, w.gateway, "roll.hosts", dns.TypeA, "192.0.2.6")
	apply(t, w.plainly(w.next), "clear roll.hosts KEY")
	w.expectStored(t, "roll.hosts", "")
}

func (w world) claims(t *testing.T) {
	key := newKey("new.claimed.hosts", hostKey)
	take := []string{"add " + key.Public().String(), "clear new.claimed.hosts A", "add new.claimed.hosts 60 A 192.0.2.7"}
	send(t, w.plainly(key), update(take...), refused(refusal.DataUnsigned))
	apply(t, w.as(key), take...)
	apply(t, w.as(key), "delete new.claimed.hosts", "add new.claimed.hosts 60 A 192.0.2.8")
	w.expectStored(t, "new.claimed.hosts", "A")
	expect(t, w.gateway, "new.claimed.hosts", dns.TypeA, failed(refusal.OwnerNoKey)) // Only the server vouches for the KEY.
	apply(t, w.as(key), "delete new.claimed.hosts")
	w.expectStored(t, "new.claimed.hosts", "")
	next := newKey("new.claimed.hosts", hostKey)
	apply(t, w.as(next), "add "+next.Public().String())
}

func (w world) keyowner(t *testing.T) {
	apply(t, w.as(w.lab), "add mine.lab.hosts 60 A 192.0.2.1")
	apply(t, w.as(w.lab), "add mine.lab.hosts 60 A 192.0.2.2")
	expect(t, w.gateway, "mine.lab.hosts", dns.TypeA, "192.0.2.1 192.0.2.2")
	const theirs = "theirs.lab.hosts 60 A 192.0.2.3"
	apply(t, w.as(w.wild), "add "+theirs)
	send(t, w.plainly(w.lab), update("clear theirs.lab.hosts SIG", addSIG(w.lab, time.Minute, theirs)), refused(refusal.NotOwner))
}

// Whichever updates win, the zone has one signature for each RRset, and it fits.
func (w world) races(t *testing.T) {
	var all sync.WaitGroup
	for i := range 6 {
		all.Go(func() {
			for j := range 3 {
				changes := []string{"clear race.hosts A", fmt.Sprintf("add race.hosts 60 A 192.0.2.%d", 10*i+j)}
				if _, err := w.as(w.wild).Update(t.Context(), update(changes[i%2:]...)); err != nil {
					t.Error(err)
				}
			}
		})
	}
	all.Wait()
	w.expectStored(t, "race.hosts", "A")
	expect(t, w.gateway, "race.hosts", dns.TypeA, answer(t, w.primary, "race.hosts", dns.TypeA))
}

// The proxy's own prerequisites do not change the meaning of the client's.
func (w world) prerequisites(t *testing.T) {
	apply(t, w.as(w.wild), "add p.hosts 60 A 192.0.2.1", "add p.hosts 60 A 192.0.2.2")
	requiring := func(lines ...string) []byte {
		m := testpeer.Unpack(update("add p.hosts 60 A 192.0.2.3"))
		for _, line := range lines {
			m.Used([]dns.RR{testpeer.Must(dns.NewRR(full("p.hosts") + " 0 " + line))})
		}
		return testpeer.Must(m.Pack())
	}
	send(t, w.as(w.wild), requiring("A 192.0.2.1"), "NXRRSET")
	send(t, w.as(w.wild), requiring("TXT absent"), "NXRRSET")
	send(t, w.as(w.wild), requiring("A 192.0.2.1", "A 192.0.2.2"), "NOERROR")
	expect(t, w.gateway, "p.hosts", dns.TypeA, "192.0.2.1 192.0.2.2 192.0.2.3")
}

func TestTheZoneKeyGivesTheMode(t *testing.T) {
	t.Parallel()
	weak, one, mighty := newKey("a.hosts", hostKey), newKey("*.one.hosts", hostKey|unique|strong), newKey("*.hosts", hostKey|strong)
	lab := newKey("*.lab.hosts", hostKey|general)
	s := newSite(t, "BIND", "", pinning(t, weak, one, mighty, lab), settings{
		"STATE_DIR": t.TempDir(), "POLICY": "grant *.lab.hosts.example.test keyowner; grant *.hosts.example.test subdomain hosts.example.test ANY;",
	})
	advertise := func(bits ...uint16) {
		changes := []string{"clear " + zone + " KEY"}
		for _, b := range bits {
			changes = append(changes, "add "+newKey(zone, zoneKey|b).Public().String())
		}
		s.behind(t, changes...)
	}
	expectRefusals := func(why refusal.Reason) { // The last three need no signature.
		for _, change := range []string{"add a.hosts 60 A 192.0.2.1", "delete a.hosts", "add " + weak.Public().String(), "add sub.a.hosts 60 NS ns"} {
			send(t, s.as(weak), update(change), refused(why))
		}
	}
	advertise(0)
	expectRefusals(refusal.DataZoneStatic)
	advertise(general)
	apply(t, s.as(weak), "add a.hosts 60 TXT x")
	send(t, s.plainly(weak), update("add a.hosts 60 TXT y"), refused(refusal.DataUnsigned))
	advertise(general, bitOfB)
	apply(t, s.plainly(weak), "add a.hosts 60 TXT y")
	s.expectStored(t, "a.hosts", "")
	expect(t, s.gateway, "a.hosts", dns.TypeTXT, failed(refusal.OwnerUnsigned))
	advertise(strong)
	expectRefusals(refusal.DataZoneBits)
	apply(t, s.as(lab), "add x.lab.hosts 60 TXT x")
	apply(t, s.as(one), "add x.one.hosts 60 TXT x")
	advertise(unique)
	send(t, s.as(one), update("add y.one.hosts 60 TXT x"), refused(refusal.DataZoneBits))
	apply(t, s.as(mighty), "add b.hosts 60 TXT x")
}

// Such a server's answers can lag behind the zone that its prerequisites test.
func TestAPrimaryThatSignsInline(t *testing.T) {
	t.Parallel()
	key, ours := newKey("a.hosts", hostKey), testpeer.NewTSIGKey("gateway-key", "hmac-sha256")
	z := testpeer.Zone{Name: zone, Options: "dnssec-policy default; inline-signing yes; update-policy { grant gateway-key zonesub ANY; };"}
	s := &site{primary: testpeer.BIND(t, testpeer.Authority{Keys: []testpeer.TSIGKey{ours}, Zones: []testpeer.Zone{z}})}
	s.gateway = testpeer.Proxy(t, reading(s.primary.Addr, pinning(t, key), settings{"UPSTREAM_TSIG_KEY": ours.File(t), "POLICY": "grant * self . A;"}))
	for i := range 10 {
		apply(t, s.as(key), "clear a.hosts A", fmt.Sprintf("add a.hosts 60 A 192.0.2.%d", i))
	}
	testpeer.Eventually(t, "the last update shows", func() bool { return answer(t, s.gateway, "a.hosts", dns.TypeA) == "192.0.2.9" })
	s.expectStored(t, "a.hosts", "A")
}

// A second proxy reads through the gateway, and passes signed updates on to it.
func TestAProxyBeforeTheGateway(t *testing.T) {
	t.Parallel()
	key := newKey("a.hosts", hostKey)
	s := newSite(t, "Knot", "", pinning(t, key), settings{"POLICY": "grant a.hosts.example.test self . A; pass 127.0.0.0/8 example.test;"})
	front := &site{gateway: testpeer.Proxy(t, reading(s.gateway.Addr, pinning(t, key), settings{"POLICY": "pass 127.0.0.0/8 example.test;"}))}
	apply(t, front.as(key), "add a.hosts 60 A 192.0.2.1")
	apply(t, front.as(key), "add a.hosts 60 A 192.0.2.2")
	expect(t, front.gateway, "a.hosts", dns.TypeA, "192.0.2.1 192.0.2.2")

	// A key that only the primary knows is no way round.
	stranger := testpeer.Dial(t, "tcp", front.gateway.Addr)
	stranger.Expect(s.operator.Sign(update("add a.hosts 60 A 192.0.2.66")), "REFUSED BADKEY")
	stranger.Expect(s.operator.Sign(update("delete _sig.a.hosts")), "REFUSED BADKEY")
	stranger.Expect(s.operator.Sign(testpeer.Query(full("a.hosts"), dns.TypeA)), "SERVFAIL")
	stranger.Expect(s.operator.Sign(testpeer.Query(zone, dns.TypeSOA)), "NOERROR")
	if got := testpeer.SchemeOf(stranger.Expect(s.operator.Sign(update("add outside 60 A 192.0.2.9")), "NOERROR")); got != wire.TSIG {
		t.Errorf("the reply is %s", got)
	}
	expect(t, s.gateway, "a.hosts", dns.TypeA, "192.0.2.1 192.0.2.2")
}
