package dnssec

import (
	"bytes"
	"context"
	"encoding/base64"
	"errors"
	"os"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/miekg/dns"

	"github.com/sig0proxy/sig0proxy/internal/format/wire"
)

func mldsaExample(t testing.TB) map[uint16]dns.RR {
	t.Helper()
	text, err := os.ReadFile("../../../sigzero/testdata/mldsa44.zone")
	if err != nil {
		t.Fatal(err)
	}
	byType := map[uint16]dns.RR{}
	parser := dns.NewZoneParser(bytes.NewReader(text), ".", "")
	for rr, ok := parser.Next(); ok; rr, ok = parser.Next() {
		byType[rr.Header().Rrtype] = rr
	}
	return byType
}

// Under the draft's ML-DSA key, only the draft's RRset verifies.
func FuzzMLDSA(f *testing.F) {
	byType := mldsaExample(f)
	genuine := pack(f, &dns.Msg{Answer: []dns.RR{byType[dns.TypeMX], byType[dns.TypeRRSIG]}})
	f.Add(genuine)
	signer := &zone{name: wire.MustName("example.com"), keys: []zoneKey{newZoneKey(byType[dns.TypeDNSKEY].(*dns.DNSKEY))}}
	validator, err := New([]dns.RR{byType[dns.TypeDS]}, func() time.Time { return time.Unix(1_440_000_000, 0) })
	if err != nil {
		f.Fatal(err)
	}
	f.Fuzz(func(t *testing.T, msg []byte) {
		reply, err := ParseReply(msg)
		if err != nil {
			return
		}
		set := reply.Owned(signer.name, dns.TypeMX)
		if set == nil {
			return
		}
		_, _, err = validator.begin(Resolver{}, newQuotas(1, maxQueryUnits)).verify(signer, set, false)
		for _, raw := range set.raw {
			forged := string(raw.CanonicalData()) != "\x00\x0a\x04mail\x07example\x03com\x00"
			if err == nil && forged || err != nil && bytes.Equal(msg, genuine) {
				t.Errorf("MX %q: %v", raw.Data, err)
			}
		}
	})
}

func TestTheMLDSADraftsExampleValidates(t *testing.T) {
	byType := mldsaExample(t)
	key, name := newZoneKey(byType[dns.TypeDNSKEY].(*dns.DNSKEY)), wire.MustName("example.com")
	validator, err := New([]dns.RR{byType[dns.TypeDS]}, func() time.Time { return time.Unix(1_440_000_000, 0) })
	if err != nil || !signsZones(key.record) || !matchesDS(key, validator.configured[name]) {
		t.Fatalf("the key does not match its DS: %v", err)
	}
	for _, preference := range []uint16{10, 11} {
		byType[dns.TypeMX].(*dns.MX).Preference = preference
		reply, err := ParseReply(pack(t, &dns.Msg{Answer: []dns.RR{byType[dns.TypeMX], byType[dns.TypeRRSIG]}}))
		if err != nil {
			t.Fatal(err)
		}
		paid := 0
		run := validator.begin(Resolver{Work: counting(&paid)}, newQuotas(1, maxQueryUnits))
		_, _, err = run.verify(&zone{name: name, keys: []zoneKey{key}}, reply.Owned(name, dns.TypeMX), false)
		if (err == nil) != (preference == 10) || paid != 2 {
			t.Errorf("MX %d: %v, for %d units", preference, err, paid)
		}
	}
}

// counting adds up what is charged.
func counting(paid *int) func(int, func()) error {
	return func(units int, do func()) error {
		if *paid += units; do != nil {
			do()
		}
		return nil
	}
}

func TestTheCostliestRSAKeyIsChargedForAndBounded(t *testing.T) {
	tr := newTree(t)
	field := slices.Concat([]byte{0, 2, 0}, bytes.Repeat([]byte{0xff}, 1024))
	key := record(t, "child.test. 7200 DNSKEY 256 3 8 "+base64.StdEncoding.EncodeToString(field)).(*dns.DNSKEY)
	tr.delegate(key.String())
	answer := tr.child.sign(hostA)
	sig := answer[1].(*dns.RRSIG)
	sig.Algorithm, sig.KeyTag = dns.RSASHA256, key.KeyTag()
	answer = append(answer, slices.Repeat(answer[1:], 20)...)

	paid := 0
	_, err := tr.validateQuery(Resolver{Work: counting(&paid)}, host, dns.TypeA, Options{}, pack(t, &dns.Msg{Answer: answer}))
	if err == nil || !strings.Contains(err.Error(), "units of public-key work") || paid < maxQueryUnits/2 || paid > maxQueryUnits+10 {
		t.Errorf("got %v, for %d units", err, paid)
	}
}

// The chain is weak here since the DS that matches has a SHA-1 digest.
func TestAWeakChainIsCheckedButProvesNoKEY(t *testing.T) {
	tr := newTree(t)
	tr.replies["child.test. DS"].Answer = tr.parent.sign(tr.child.key.ToDS(dns.SHA1).String(), newSigner(t, "child.test.", "spare").ds())
	tr.expect(host, &dns.Msg{Answer: tr.child.sign(hostKey)}, "insecure")
	tr.expect(host, &dns.Msg{Answer: []dns.RR{record(t, hostKey)}}, "has no signature")

	below := newSigner(t, "below.child.test.", "")
	tr.replies["below.child.test. DS"] = &dns.Msg{Answer: tr.child.sign(below.ds())}
	tr.replies["below.child.test. DNSKEY"] = &dns.Msg{Answer: below.sign(below.key.String())}
	v, err := tr.validateQuery(Resolver{}, "below.child.test.", dns.TypeA, Options{}, pack(t, &dns.Msg{Answer: below.sign("below.child.test. A 192.0.2.1")}))
	if got := summary(v, err); got != "NOERROR A." || !v.Weak {
		t.Errorf("below a weak zone: got %q", got)
	}
}

func TestAKEYLookupAsksAgain(t *testing.T) {
	tr := newTree(t)
	tr.replies[host+" KEY"] = &dns.Msg{Answer: tr.child.sign(hostKey)}
	tr.expect(host, &dns.Msg{Answer: []dns.RR{record(t, hostKey)}}, "present")
}

func TestAnUnsignedAnswerIsProvenOnlyUntilItsDelegationsDenialEnds(t *testing.T) {
	tr := newTree(t)
	tr.replies["child.test. DS"] = &dns.Msg{Ns: tr.parent.with(endingIn(time.Hour)).sign("child.test. NSEC z.test. NS RRSIG NSEC")}
	v, err := tr.validateQuery(Resolver{}, host, dns.TypeA, Options{}, pack(t, &dns.Msg{Answer: []dns.RR{record(t, hostA)}}))
	if err != nil || !v.ProvenUntil.Equal(epoch.Add(time.Hour)) {
		t.Errorf("proven until %s: %v", v.ProvenUntil, err)
	}
}

func TestSpecialUseZonesNeedNoChainUnderThePublicRoot(t *testing.T) {
	tr, unreachable := newTree(t), errors.New("the chain was asked for")
	var err error
	if tr.validator, err = New(append(RootAnchors(), tr.child.key), time.Now); err != nil {
		t.Fatal(err)
	}
	offline := Resolver{Fetch: func(context.Context, Question, func(*Reply) error) error { return unreachable }}
	nat64, _ := dns.ReverseAddr("64:ff9b::c000:201")
	const data, denial, chain = "NOERROR A.", "NXDOMAIN.", "the chain was asked for"
	for name, want := range map[string][2]string{
		"x.test.": {data, denial}, "x.internal.": {data, denial}, "ipv4only.arpa.": {data, denial}, "_dns.resolver.arpa.": {data, denial},
		"1.0.64.100.in-addr.arpa.": {data, denial}, nat64: {data, denial},
		"x.local.": {chain, denial}, "x.onion.": {chain, denial},
		"x.invalid.": {"NXDOMAIN SOA.", "NXDOMAIN SOA."}, "x.localhost.": {data, data},
		host: {chain, chain}, "example.com.": {chain, chain}, "localhost.example.": {chain, chain}, "1.0.63.100.in-addr.arpa.": {chain, chain},
	} {
		for i, m := range []*dns.Msg{{Answer: []dns.RR{record(t, name+" A 203.0.113.66")}}, {MsgHdr: dns.MsgHdr{Rcode: dns.RcodeNameError}}} {
			if got := summary(tr.validateQuery(offline, name, dns.TypeA, Options{}, pack(t, m))); !strings.Contains(got, want[i]) {
				t.Errorf("%s: got %q, want %q", name, got, want[i])
			}
		}
	}
}

func TestAListedZoneBelowLocalKeepsItsReferrals(t *testing.T) {
	referral := pack(t, &dns.Msg{Ns: []dns.RR{record(t, "lab.corp.local. NS ns.lab.corp.local.")}})
	v, err := newTree(t).validateQuery(Resolver{}, "www.lab.corp.local.", dns.TypeA, Options{Insecure: []wire.Name{wire.MustName("corp.local")}}, referral)
	if err != nil || len(v.Authority) != 1 {
		t.Errorf("got %q", summary(v, err))
	}
}

func TestASpecialUseZoneStaysClosedToKEYLookups(t *testing.T) {
	tr, root := newTree(t), newSigner(t, ".", "")
	tr.anchor(root)
	tr.replies[". DNSKEY"] = &dns.Msg{Answer: root.sign(root.key.String())}
	tr.replies["test. DS"] = &dns.Msg{MsgHdr: dns.MsgHdr{Rcode: dns.RcodeNameError}, Ns: root.sign(". NSEC zzz. NS SOA")}
	if got := summary(tr.validateQuery(Resolver{}, host, dns.TypeA, Options{}, pack(t, &dns.Msg{Answer: []dns.RR{record(t, hostA)}}))); got != "NOERROR A." {
		t.Error(got)
	}
	tr.expect(host, &dns.Msg{Answer: []dns.RR{record(t, hostKey)}}, "has no signature")
}

func TestAnUnsignedTargetIsForwardedOnlyToAServerThatFollowsAliases(t *testing.T) {
	for recursive, want := range map[bool]string{true: "NOERROR CNAME AAAA.", false: "NOERROR CNAME."} {
		tr := newTree(t)
		forward := func(_ context.Context, q, via Question, check func(*Reply) error) error {
			reply, err := ParseReply(pack(t, &dns.Msg{Answer: []dns.RR{record(t, q.Name.String()+" AAAA 64:ff9b::1")}}))
			if err != nil || via.Name != wire.MustName(host) {
				t.Fatalf("on the route of %s: %v", via, err)
			}
			reply.Flags = ClientsFlags
			return check(reply)
		}
		m := &dns.Msg{MsgHdr: dns.MsgHdr{RecursionAvailable: recursive}, Answer: tr.child.sign(host + " CNAME other.")}
		if got := summary(tr.validateQuery(Resolver{Forward: forward}, host, dns.TypeAAAA, Options{}, pack(t, m))); got != want {
			t.Errorf("with RA=%t: got %q, want %q", recursive, got, want)
		}
	}
}
