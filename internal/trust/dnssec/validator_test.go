package dnssec

import (
	"context"
	"encoding/base64"
	"fmt"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/miekg/dns"

	"github.com/sig0proxy/sig0proxy/internal/format/wire"
)

func TestAnswers(t *testing.T) {
	// secondKey signs with another key of the child's, which edit has spoiled.
	secondKey := func(edit func(*dns.DNSKEY)) func(*tree) []dns.RR {
		return func(tr *tree) []dns.RR {
			second := newSigner(tr.t, "child.test.", "second")
			edit(second.key)
			tr.delegate(second.key.String())
			return second.sign(hostKey)
		}
	}
	adjusted := func(adjust func(*dns.RRSIG)) func(*tree) []dns.RR {
		return func(tr *tree) []dns.RR { return tr.child.with(adjust).sign(hostKey) }
	}
	signedBy := func(zone string) func(*tree) []dns.RR {
		return func(tr *tree) []dns.RR {
			s := newSigner(tr.t, zone, "")
			if zone != "test." {
				tr.replies[zone+" DS"] = &dns.Msg{Answer: tr.parent.sign(s.ds())}
				tr.replies[zone+" DNSKEY"] = &dns.Msg{Answer: s.sign(s.key.String())}
			}
			return s.sign(hostKey)
		}
	}
	replacing := func(question string, answer func(*tree) []dns.RR) func(*tree) []dns.RR {
		return func(tr *tree) []dns.RR {
			tr.replies[question] = &dns.Msg{Answer: answer(tr)}
			return tr.child.sign(hostKey)
		}
	}
	for name, c := range map[string]struct {
		answer func(*tree) []dns.RR
		want   string
	}{
		"valid":               {adjusted(nil), "present"},
		"by a second key":     {secondKey(func(*dns.DNSKEY) {}), "present"},
		"not a zone key":      {secondKey(func(k *dns.DNSKEY) { k.Flags = 0 }), "fits no trusted key"},
		"a revoked key":       {secondKey(func(k *dns.DNSKEY) { k.Flags |= dns.REVOKE }), "fits no trusted key"},
		"another protocol":    {secondKey(func(k *dns.DNSKEY) { k.Protocol = 255 }), "fits no trusted key"},
		"expired":             {adjusted(endingIn(-time.Second)), "expired"},
		"not valid yet":       {adjusted(func(s *dns.RRSIG) { s.Inception++ }), "not valid yet"},
		"by the parent":       {signedBy("test."), "no signature by child.test."},
		"by a sibling":        {signedBy("sibling.test."), "no signature by child.test."},
		"by a textual suffix": {signedBy("ild.test."), "no signature by child.test."},
		"in mixed case": {func(tr *tree) []dns.RR {
			set := tr.child.with(func(s *dns.RRSIG) { s.SignerName = "Child.TEST." }).sign(hostKey, host+" 300 KEY 0 3 15 BBBB")
			set[0].Header().Name = strings.ToUpper(host)
			return set
		}, "present"},
		"a stale signature beside a good one": {func(tr *tree) []dns.RR {
			return append(tr.child.with(endingIn(-time.Second)).sign(hostKey)[1:], tr.child.sign(hostKey)...)
		}, "present"},
		"too many labels": {func(tr *tree) []dns.RR {
			return renamed(host, tr.child.sign("a."+hostKey))
		}, "wrong number of labels"},
		"a wildcard above the zone": {func(tr *tree) []dns.RR {
			return renamed(host, tr.child.sign("*.test. KEY 512 3 15 AAAA"))
		}, "wrong number of labels"},
		"a wildcard without a denial": {func(tr *tree) []dns.RR {
			return renamed(host, tr.child.sign("*.child.test. KEY 512 3 15 AAAA"))
		}, "proves that"},
		"by a zone above the closest anchor": {func(tr *tree) []dns.RR {
			tr.anchor(tr.parent, tr.child)
			return tr.parent.sign("test. DNAME elsewhere.")
		}, "no signature by child.test."},
		"a DS that the child signed": {replacing("child.test. DS", func(tr *tree) []dns.RR {
			return tr.child.sign(tr.child.ds())
		}), "DS has no signature by test."},
		"a DS from a wildcard": {replacing("child.test. DS", func(tr *tree) []dns.RR {
			return renamed("child.test.", tr.parent.sign(strings.Replace(tr.child.ds(), "child", "*", 1)))
		}), "wrong number of labels"},
		"a DS with SHA-1 alone": {replacing("child.test. DS", func(tr *tree) []dns.RR {
			return tr.parent.sign(tr.child.key.ToDS(dns.SHA1).String())
		}), "insecure"},
		"a DS with SHA-384": {replacing("child.test. DS", func(tr *tree) []dns.RR {
			return tr.parent.sign(tr.child.key.ToDS(dns.SHA384).String())
		}), "present"},
		"keys that the DS's key did not sign": {replacing("child.test. DNSKEY", func(tr *tree) []dns.RR {
			intruder := newSigner(tr.t, "child.test.", "intruder")
			return intruder.sign(tr.child.key.String(), intruder.key.String())
		}), "DNSKEY has a signature that fits no trusted key"},
	} {
		t.Run(name, func(t *testing.T) {
			tr := newTree(t)
			tr.expect(host, &dns.Msg{Answer: c.answer(tr)}, c.want)
		})
	}
}

// hashed returns an NSEC3 record of a zone that matches name, or one that covers
// everything else if it is the last.
func hashed(zone, name string, flags, iterations int, last bool, types string) string {
	from := dns.HashName(name, dns.SHA1, uint16(iterations), "")
	to := from
	if !last {
		to = from[:28] + "VVVV"
	}
	return fmt.Sprintf("%s.%s 60 NSEC3 1 %d %d - %s %s", from, zone, flags, iterations, to, types)
}

func TestDenials(t *testing.T) {
	const child, unproven = "child.test.", "proves that"
	for name, c := range map[string]struct {
		name    string
		records []string
		want    string
	}{
		"no such type":         {host, []string{host + " NSEC z.child.test. A"}, "absent"},
		"no such name":         {host, []string{"a.child.test. NSEC z.child.test. A"}, "absent"},
		"after the last name":  {host, []string{"a.child.test. NSEC child.test. A"}, "absent"},
		"an empty name":        {host, []string{"a.child.test. NSEC x." + host + " A"}, "absent"},
		"the type exists":      {host, []string{host + " NSEC z.child.test. KEY"}, unproven},
		"a CNAME exists":       {host, []string{host + " NSEC z.child.test. CNAME"}, "absent"},
		"a span that ends":     {host, []string{"a.child.test. NSEC " + host + " A"}, unproven},
		"a later span":         {host, []string{"i.child.test. NSEC child.test. A"}, unproven},
		"the parent's side":    {host, []string{host + " NSEC z.child.test. NS"}, unproven},
		"below a cut":          {"a." + host, []string{host + " NSEC z.child.test. NS"}, unproven},
		"below a DNAME":        {"a." + host, []string{host + " NSEC z.child.test. DNAME"}, unproven},
		"hashed, no such type": {host, []string{hashed(child, host, 0, 0, false, "A")}, "absent"},
		"hashed, type exists":  {host, []string{hashed(child, host, 0, 0, false, "KEY")}, unproven},
		"hashed, no such name": {host, []string{hashed(child, child, 0, 100, true, "NS SOA")}, "absent"},
		"hashed, opt-out":      {host, []string{hashed(child, child, 1, 0, true, "NS SOA")}, "insecure"},
		"hashed, not covered":  {host, []string{hashed(child, child, 0, 0, false, "NS SOA")}, unproven},
		"hashed, no encloser":  {host, []string{hashed(child, "x."+child, 0, 0, true, "A")}, unproven},
		"hashed, below a cut":  {"a." + host, []string{hashed(child, host, 1, 0, true, "NS DS")}, unproven},
		"hashed, strange flag": {host, []string{hashed(child, host, 2, 0, false, "A")}, unproven},
		"hashed, two chains":   {host, []string{hashed(child, child, 0, 0, false, "NS SOA"), hashed(child, child, 0, 1, true, "NS SOA")}, unproven},
		"hashed too often":     {host, []string{hashed(child, host, 0, 101, false, "A")}, "101 NSEC3 iterations"},
	} {
		t.Run(name, func(t *testing.T) {
			tr := newTree(t)
			var genuine, forged dns.Msg
			for _, text := range c.records {
				genuine.Ns = append(genuine.Ns, tr.child.sign(text)...)
				forged.Ns = append(forged.Ns, newSigner(t, child, "forger").sign(text)...)
			}
			tr.expect(c.name, &genuine, c.want)
			if result, err := tr.validate(c.name, &forged); err == nil {
				t.Errorf("a forger's copy gives %+v", result)
			}
		})
	}
}

func TestWildcardsNSECDeniesNothingElsewhere(t *testing.T) {
	tr := newTree(t)
	moved := renamed(host, tr.child.sign("*.child.test. NSEC z.child.test. A"))
	tr.expect(host, &dns.Msg{Ns: moved}, "wrong number of labels")
}

func TestUnsignedDelegations(t *testing.T) {
	const stillSigned = "KEY has no signature by test."
	for _, c := range []struct{ denial, seed, want string }{
		{"child.test. NSEC z.test. NS", "", "insecure"},
		{"child.test. NSEC z.test. NS", "forger", "fits no trusted key"},
		{"child.test. NSEC z.test. NS DS", "", stillSigned},
		{"child.test. NSEC z.test. NS SOA", "", stillSigned},
		{"child.test. NSEC z.test. A", "", stillSigned},
		{"a.test. NSEC z.test. NS", "", stillSigned},
		{hashed("test.", "child.test.", 0, 0, false, "NS"), "", "insecure"},
		{hashed("test.", "child.test.", 1, 0, true, "NS DS"), "", stillSigned},
		{hashed("test.", "test.", 1, 0, true, "NS SOA"), "", "insecure"},
		{hashed("test.", "test.", 0, 0, true, "NS SOA"), "", stillSigned},
	} {
		t.Run(c.denial, func(t *testing.T) {
			tr := newTree(t)
			tr.replies["child.test. DS"] = &dns.Msg{Ns: newSigner(t, "test.", c.seed).sign(c.denial)}
			tr.expect(host, &dns.Msg{Answer: []dns.RR{record(t, hostKey)}}, c.want)
		})
	}
}

func TestExpiry(t *testing.T) {
	expect := func(tr *tree, answer []dns.RR, want time.Duration) {
		t.Helper()
		if result, err := tr.validate(host, &dns.Msg{Answer: answer}); err != nil || result.Expires.Sub(epoch) != want {
			t.Errorf("lives %s, %v; want %s", result.Expires.Sub(epoch), err, want)
		}
	}
	tr := newTree(t)
	expect(tr, tr.child.sign(hostKey), 300*time.Second)
	expect(tr, tr.child.with(endingIn(time.Minute)).sign(hostKey), time.Minute)
	raised := tr.child.sign(hostKey)
	for _, rr := range raised {
		rr.Header().Ttl = 9999
	}
	expect(tr, raised, 300*time.Second)

	for _, question := range []string{"test. DNSKEY", "child.test. DS"} {
		tr = newTree(t)
		m := tr.replies[question]
		m.Answer = tr.parent.with(endingIn(20 * time.Second)).sign(m.Answer[0].String())
		expect(tr, tr.child.sign(hostKey), 20*time.Second)
		tr.now = epoch.Add(21 * time.Second)
		tr.expect(host, &dns.Msg{Answer: tr.child.sign(hostKey)}, question+" has a signature that expired")
	}
}

func TestTimesWrapAround(t *testing.T) {
	if got := until(10, time.Unix(1<<32-10, 0)); got != 20*time.Second {
		t.Errorf("got %s, want 20s", got)
	}
}

func TestChainIsCached(t *testing.T) {
	tr := newTree(t)
	answer := &dns.Msg{Answer: tr.child.sign(hostKey)}
	denial := &dns.Msg{Ns: tr.child.sign("child.test. NSEC child.test. NS SOA")}
	whole := []string{"test. DNSKEY", "child.test. DS", "child.test. DNSKEY", host + " DS"}
	for _, step := range []struct {
		at      time.Duration
		reply   *dns.Msg
		verdict string
		asked   []string
	}{
		{0, answer, "present", whole},
		{time.Hour - 1, answer, "present", whole[3:]},
		{time.Hour - 1, denial, "absent", nil},
		{time.Hour, answer, "present", whole},
	} {
		tr.now, tr.asked = epoch.Add(step.at), nil
		tr.expect(host, step.reply, step.verdict)
		if !slices.Equal(tr.asked, step.asked) {
			t.Errorf("at %s: asked %q, want %q", step.at, tr.asked, step.asked)
		}
	}
}

// colliding returns n keys with the tag of key, by swapping its 16-bit words.
func colliding(key *dns.DNSKEY, n int) (texts []string) {
	for i := 1; i <= n; i++ {
		other := *key
		b, _ := base64.StdEncoding.DecodeString(key.PublicKey)
		b[0], b[2*(i%16)] = b[2*(i%16)], b[0]
		b[1], b[2*(i/16)+1] = b[2*(i/16)+1], b[1]
		other.PublicKey = base64.StdEncoding.EncodeToString(b)
		texts = append(texts, other.String())
	}
	return texts
}

func TestWorkIsBounded(t *testing.T) {
	for n, want := range map[int]string{2: "present", 12: "limit of 8 wrong signatures", 20: "more than 16 zone keys"} {
		t.Run(fmt.Sprint(n, " colliding keys"), func(t *testing.T) {
			tr := newTree(t)
			tr.delegate(colliding(tr.child.key, n)...)
			slices.Reverse(tr.replies["child.test. DNSKEY"].Answer)
			tr.expect(host, &dns.Msg{Answer: tr.child.sign(hostKey)}, want)
		})
	}
	deep := strings.Repeat("a.", 100) + host
	t.Run("queries", func(t *testing.T) {
		tr := newTree(t)
		tr.expect(deep, &dns.Msg{}, "limit of 48 queries")
		if len(tr.asked) != 48 {
			t.Errorf("sent %d queries", len(tr.asked))
		}
	})
	t.Run("a name error ends the descent", func(t *testing.T) {
		tr := newTree(t)
		tr.replies[host+" DS"] = &dns.Msg{MsgHdr: dns.MsgHdr{Rcode: dns.RcodeNameError}}
		tr.expect(deep, &dns.Msg{}, "proves that")
	})
	t.Run("hashes", func(t *testing.T) {
		tr := newTree(t)
		for _, name := range ancestors(wire.MustName(deep))[3:] {
			tr.replies[name.String()+" DS"] = &dns.Msg{Ns: tr.child.sign(hashed("child.test.", "x.", 0, 0, false, "A"))}
		}
		tr.expect(deep, &dns.Msg{}, "limit of 160 NSEC3 hashes")
	})
	t.Run("signatures", func(t *testing.T) {
		tr := newTree(t)
		above := tr.child
		for _, name := range ancestors(wire.MustName(deep))[3:23] {
			s := newSigner(t, name.String(), "")
			tr.replies[name.String()+" DS"] = &dns.Msg{Answer: above.sign(s.ds())}
			tr.replies[name.String()+" DNSKEY"] = &dns.Msg{Answer: s.sign(s.key.String())}
			above = s
		}
		tr.expect(deep, &dns.Msg{}, "limit of 32 signature checks")
	})
	t.Run("records", func(t *testing.T) {
		tr := newTree(t)
		tr.expect(host, &dns.Msg{Answer: slices.Repeat(tr.child.sign(hostKey), 129)}, "more than 256 records")
	})
}

// The names are those of RFC 4034, 6.1.
func TestCanonicalOrder(t *testing.T) {
	names := strings.Fields(`example a.example yljkjljk.a.example Z.a.example zABC.a.EXAMPLE z.example \001.z.example *.z.example \200.z.example`)
	for i, a := range names {
		for j, b := range names {
			if got := precedes(wire.MustName(a), wire.MustName(b)); got != (i < j) {
				t.Errorf("precedes(%s, %s) = %t", a, b, got)
			}
		}
	}
}

// FuzzValidate changes the reply to a KEY query, and to the child's DS query,
// under a sound chain. No change may yield a record that the child did not sign.
func FuzzValidate(f *testing.F) {
	tr := newTree(f)
	for _, ds := range []*dns.Msg{
		tr.replies["child.test. DS"],
		{Ns: tr.parent.sign("child.test. NSEC z.test. NS")},
		{Ns: tr.parent.sign(hashed("test.", "test.", 1, 0, true, "NS SOA"))},
	} {
		nsec3 := tr.child.sign(hashed("child.test.", "child.test.", 0, 1, true, "NS SOA"))
		for _, key := range []*dns.Msg{
			{Answer: tr.child.sign(hostKey)},
			{Answer: renamed(host, tr.child.sign("*.child.test. KEY 0 3 15 BBBB")), Ns: nsec3},
			{Answer: tr.child.sign("child.test. DNAME elsewhere.")},
			{Ns: tr.child.sign("a.child.test. NSEC z.child.test. A")},
		} {
			f.Add(pack(f, key), pack(f, ds))
		}
	}
	f.Fuzz(func(t *testing.T, key, ds []byte) {
		reply, err := ParseReply(key)
		if err != nil {
			return
		}
		tr := newTree(t)
		query := func(ctx context.Context, name wire.Name, rrtype uint16) (*Reply, error) {
			if rrtype == dns.TypeDS {
				return ParseReply(ds)
			}
			return tr.query(ctx, name, rrtype)
		}
		result, err := tr.validator.Validate(t.Context(), Resolver{Fetch: QueryFunc(query).Fetch}, wire.MustName(host), dns.TypeKEY, reply)
		for _, rr := range result.Records {
			if err != nil || !result.Secure || !dns.IsDuplicate(rr, record(t, hostKey)) || result.Expires.Sub(epoch) > 300*time.Second {
				t.Fatalf("got %+v, %v", result, err)
			}
		}
	})
}
