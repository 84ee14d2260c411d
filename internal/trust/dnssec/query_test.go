package dnssec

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
)

const hostA = host + " 300 A 192.0.2.1"

func (tr *tree) validateQuery(resolver Resolver, name string, qtype uint16, options Options, message []byte) (ValidatedReply, error) {
	var m wire.Message
	if err := m.Scan(message, wire.TypeSIGZERO); err != nil {
		return ValidatedReply{}, err
	}
	reply, err := ReadAnswer(&m)
	if err != nil {
		return ValidatedReply{}, err
	}
	if resolver.Fetch == nil {
		resolver.Fetch = QueryFunc(tr.query).Fetch
	}
	return tr.validator.ForQuery(resolver, Question{wire.MustName(name), qtype}, options).Validate(tr.t.Context(), reply)
}

// summary returns the RCODE, "AD" if it is secure, and the type of each record.
func summary(v ValidatedReply, err error) string {
	if err != nil {
		return err.Error()
	}
	words := []string{wire.RcodeName(v.Rcode)}
	if v.Secure {
		words = append(words, "AD")
	}
	if v.Compact {
		words = append(words, "compact")
	}
	for _, l := range slices.Concat(v.Answer, v.Authority, v.Additional) {
		words = append(words, dns.Type(l.Type).String())
	}
	return strings.Join(words, " ") + "."
}

func TestValidatedReplies(t *testing.T) {
	const child, unproven = "child.test.", "no NSEC or NSEC3"
	c := newSigner(t, child, "")
	denial := func(rcode int, texts ...string) *dns.Msg {
		m := &dns.Msg{MsgHdr: dns.MsgHdr{Rcode: rcode}, Ns: c.sign(child + " 60 SOA . . 1 1 1 1 60")}
		for _, text := range texts {
			m.Ns = append(m.Ns, c.sign(text)...)
		}
		return m
	}
	wild := func(name string, proof ...string) *dns.Msg {
		return &dns.Msg{Answer: renamed(name, c.sign("*.child.test. A 192.0.2.1")), Ns: denial(0, proof...).Ns}
	}
	const apex, span = child + " NSEC a.child.test. SOA NS", "a.child.test. NSEC z.child.test. A"
	stray := []dns.RR{record(t, "other.child.test. A 203.0.113.1")}
	long := strings.Repeat(strings.Repeat("x", 60)+".", 3)
	for name, tc := range map[string]struct {
		name  string
		qtype uint16
		reply *dns.Msg
		want  string
	}{
		"strays are left behind": {host, dns.TypeA, &dns.Msg{Answer: append(c.sign(hostA), stray...), Ns: stray, Extra: stray}, "NOERROR AD A."},
		"data beats the RCODE":   {host, dns.TypeA, &dns.Msg{MsgHdr: dns.MsgHdr{Rcode: 3}, Answer: c.sign(hostA)}, "NOERROR AD A."},
		"data that is malformed": {host, dns.TypeAAAA, &dns.Msg{Answer: signedOpaque(c, dns.TypeAAAA, "01")}, "NOERROR AD AAAA."},
		"ANY, in part unsigned":  {host, dns.TypeANY, &dns.Msg{Answer: append(c.sign(hostA), record(t, host+" TXT x"))}, "TXT has no signature"},
		"ANY, by a forged DS":    {"test.", dns.TypeANY, &dns.Msg{Answer: []dns.RR{record(t, "test. DS 1 13 2 abcd")}}, "has no signature"},
		"ANY, denied":            {host, dns.TypeANY, denial(0, host+" NSEC z.child.test. A"), unproven},

		"no such name":             {host, dns.TypeA, denial(3, apex, span), "NXDOMAIN AD SOA."},
		"an NSEC that is repeated": {host, dns.TypeA, denial(3, apex, apex, span, span), "NXDOMAIN AD SOA."},
		"forged iterations":        {host, dns.TypeA, &dns.Msg{Ns: newSigner(t, child, "forger").sign(hashed(child, host, 0, 101, false, "A"))}, ErrBogus.Error()},
		"the wildcard not denied":  {host, dns.TypeA, denial(3, span), unproven},
		"the wildcard has no such": {host, dns.TypeMX, denial(3, span, "*.child.test. NSEC a.child.test. A"), "NOERROR AD SOA."},
		"the wildcard has it":      {host, dns.TypeA, denial(0, span, "*.child.test. NSEC a.child.test. A"), unproven},
		"an empty non-terminal":    {host, dns.TypeA, denial(3, apex, "a.child.test. NSEC x."+host+" A"), "NOERROR AD SOA."},
		"an alias is hidden":       {host, dns.TypeA, denial(0, host+" NSEC z.child.test. CNAME"), unproven},
		"the parent's side":        {host, dns.TypeA, denial(0, host+" NSEC z.child.test. NS DS"), unproven},
		"no DS":                    {host, dns.TypeDS, denial(0, host+" NSEC z.child.test. NS"), "NOERROR AD SOA."},
		"the child denies its DS":  {child, dns.TypeDS, denial(0, apex), unproven},
		"compact":                  {host, dns.TypeA, denial(0, host+` NSEC \000.`+host+" RRSIG NSEC NXNAME"), "NOERROR AD compact SOA."},
		"opt-out":                  {host, dns.TypeA, denial(3, hashed(child, child, 1, 0, true, "NS SOA")), "NXDOMAIN SOA."},

		"a wildcard":               {host, dns.TypeA, wild(host, span), "NOERROR AD A."},
		"the name exists":          {host, dns.TypeA, wild(host, host+" NSEC z.child.test. TXT"), unproven},
		"a closer name exists":     {"a." + host, dns.TypeA, wild("a."+host, host+" NSEC z.child.test. TXT"), unproven},
		"a closer hash exists":     {"a." + host, dns.TypeA, wild("a."+host, hashed(child, host, 0, 0, true, "TXT")), unproven},
		"a wildcard under opt-out": {host, dns.TypeA, wild(host, hashed(child, child, 1, 0, true, "NS SOA")), "NOERROR A."},

		"a DNAME's CNAME is ours": {"a." + host, dns.TypeA, &dns.Msg{Answer: append(c.sign(host+" DNAME other."),
			record(t, "a."+host+" CNAME evil."), record(t, "evil. TXT x"), record(t, "a.other. A 192.0.2.1"))}, "NOERROR DNAME CNAME A."},
		"a DNAME makes it too long": {long + host, dns.TypeA, &dns.Msg{Answer: c.sign(host + " DNAME " + long)}, "YXDOMAIN AD DNAME."},
		"a DNAME above the anchor":  {host, dns.TypeA, &dns.Msg{Answer: []dns.RR{record(t, ". DNAME other.")}}, unproven},
		"an alias into the tree":    {"other.", dns.TypeA, &dns.Msg{Answer: []dns.RR{record(t, "other. CNAME "+host), record(t, hostA), record(t, host+" A 203.0.113.66")}}, "NOERROR CNAME A."},
		"strays beside unsigned":    {"other.", dns.TypeA, &dns.Msg{Answer: []dns.RR{record(t, "other. A 192.0.2.1")}, Extra: append(stray, record(t, "x. TXT x"))}, "NOERROR A TXT."},
		"an alias cut short":        {"a." + child, dns.TypeA, &dns.Msg{Answer: c.sign("a.child.test. CNAME " + host)}, "NOERROR AD CNAME A."},
		"a loop":                    {host, dns.TypeA, &dns.Msg{Answer: c.sign(host + " CNAME " + host)}, "more than 16 aliases"},
	} {
		t.Run(name, func(t *testing.T) {
			tr := newTree(t)
			tr.replies[host+" A"] = &dns.Msg{Answer: c.sign(hostA)}
			if got := summary(tr.validateQuery(Resolver{}, tc.name, tc.qtype, Options{}, pack(t, tc.reply))); !strings.Contains(got, tc.want) {
				t.Errorf("got %q, want %q", got, tc.want)
			}
		})
	}
}

func TestAForgedAliasDoesNotTakeADSQueryAcrossTheCut(t *testing.T) {
	tr := newTree(t)
	tr.replies["child.test. DS"] = &dns.Msg{Ns: tr.parent.sign("child.test. NSEC z.test. NS RRSIG NSEC")}
	forged := &dns.Msg{Answer: []dns.RR{record(t, "child.test. CNAME x.child.test."), record(t, "x.child.test. DS 1 13 2 abcd")}}
	if v, err := tr.validateQuery(Resolver{}, "child.test.", dns.TypeDS, Options{}, pack(t, forged)); !errors.Is(err, ErrBogus) {
		t.Error(summary(v, err))
	}
}

func TestAReplyMayNeedBothNSECsOfACut(t *testing.T) {
	tr := newTree(t)
	m := &dns.Msg{
		Answer: renamed("foo.test.", tr.parent.sign("*.test. CNAME child.test.")),
		Ns: slices.Concat(tr.parent.sign("child.test. NSEC z.test. NS DS RRSIG NSEC"),
			tr.child.sign("child.test. SOA . . 1 1 1 1 60"), tr.child.sign("child.test. NSEC child.test. A NS SOA RRSIG NSEC")),
	}
	const want = "NOERROR AD CNAME RRSIG SOA RRSIG NSEC RRSIG NSEC RRSIG."
	if got := summary(tr.validateQuery(Resolver{}, "foo.test.", dns.TypeAAAA, Options{Proofs: true}, pack(t, m))); got != want {
		t.Errorf("got %q, want %q", got, want)
	}
}

func signedOpaque(s signer, rrtype uint16, data string) []dns.RR {
	set := []dns.RR{&dns.RFC3597{Hdr: dns.RR_Header{Name: host, Rrtype: rrtype, Class: dns.ClassINET}, Rdata: data}}
	sig := s.sign(hostA)[1].(*dns.RRSIG)
	if err := sig.Sign(s.private, set); err != nil {
		s.t.Fatal(err)
	}
	return append(set, sig)
}

func TestInsecureZonesEndAtADeeperAnchor(t *testing.T) {
	tr := newTree(t)
	tr.anchor(tr.parent, tr.child)
	for zone, want := range map[string]string{host: "NOERROR A.", "child.test.": "NOERROR A.", "test.": "has no signature", "x." + host: "has no signature"} {
		got := summary(tr.validateQuery(Resolver{}, host, dns.TypeA, Options{Insecure: []wire.Name{wire.MustName(zone)}}, pack(t, &dns.Msg{Answer: []dns.RR{record(t, hostA)}})))
		if !strings.Contains(got, want) {
			t.Errorf("with %s insecure: got %q, want %q", zone, got, want)
		}
	}
}

func TestOnlyValidSignaturesAreRelayed(t *testing.T) {
	tr := newTree(t)
	second := newSigner(t, "child.test.", "second")
	tr.delegate(second.key.String())
	answer := slices.Concat(newSigner(t, "child.test.", "forger").sign(hostA), tr.child.sign(hostA)[1:], second.sign(hostA)[1:])
	if got := summary(tr.validateQuery(Resolver{}, host, dns.TypeA, Options{Proofs: true}, pack(t, &dns.Msg{Answer: answer}))); got != "NOERROR AD A RRSIG RRSIG." {
		t.Error(got)
	}
}

func TestTTLsEndWithTheirSignatures(t *testing.T) {
	c := newSigner(t, "child.test.", "")
	soon, raised := c.with(endingIn(20*time.Second)), c.sign(hostA)
	for _, rr := range raised {
		rr.Header().Ttl = 9999
	}
	const span = "a.child.test. 300 NSEC z.child.test. A"
	for name, tc := range map[string]struct {
		reply *dns.Msg
		chain time.Duration
		want  uint32
	}{
		"raised":     {&dns.Msg{Answer: raised}, time.Hour, 300},
		"its own":    {&dns.Msg{Answer: soon.sign(hostA)}, time.Hour, 20},
		"the DS's":   {&dns.Msg{Answer: c.sign(hostA)}, 20 * time.Second, 20},
		"a wildcard": {&dns.Msg{Answer: renamed(host, c.sign("*.child.test. 300 A 192.0.2.1")), Ns: soon.sign(span)}, time.Hour, 20},
		"a denial":   {&dns.Msg{Ns: append(c.sign("child.test. 300 SOA . . 1 1 1 1 300"), soon.sign(host+" 300 NSEC z.child.test. TXT")...)}, time.Hour, 20},
	} {
		tr := newTree(t)
		tr.replies["child.test. DS"].Answer = tr.parent.with(endingIn(tc.chain)).sign(tr.child.ds())
		v, err := tr.validateQuery(Resolver{}, host, dns.TypeA, Options{Proofs: true}, pack(t, tc.reply))
		if records := slices.Concat(v.Answer, v.Authority); len(records) == 0 || slices.ContainsFunc(records, func(l wire.RR) bool { return l.TTL != tc.want }) {
			t.Errorf("%s: got %v, %v; want TTLs of %d", name, records, err, tc.want)
		}
	}
}

func TestKeysThatFailAreFetchedAgain(t *testing.T) {
	tr := newTree(t)
	next := newSigner(t, "child.test.", "next")
	ask := func(by signer, want string) {
		t.Helper()
		if got := summary(tr.validateQuery(Resolver{}, host, dns.TypeA, Options{}, pack(t, &dns.Msg{Answer: by.sign(hostA)}))); !strings.Contains(got, want) {
			t.Errorf("got %q, want %q", got, want)
		}
	}
	ask(tr.child, "AD")
	tr.delegate(next.key.String())
	ask(next, "fits no trusted key")
	ask(next, "fits no trusted key")
	tr.now = epoch.Add(minZoneLifetime + time.Second)
	ask(next, "fits no trusted key")
	ask(next, "AD")
}

func TestAnAnswersWorkIsBoundedAndCharged(t *testing.T) {
	deep := strings.Repeat("a.", 100) + host
	for want, hostile := range map[string]func(*tree) (string, *dns.Msg){
		"8 wrong signatures": func(tr *tree) (string, *dns.Msg) {
			tr.delegate(colliding(tr.child.key, 15)...)
			set := tr.child.sign(host + " A 192.0.2.2")
			return host, &dns.Msg{Answer: append(slices.Repeat(set[1:], 300), record(tr.t, hostA))}
		},
		"96 signature checks": func(tr *tree) (string, *dns.Msg) {
			above := tr.child
			for _, name := range ancestors(wire.MustName(deep))[3:18] {
				s := newSigner(tr.t, name.String(), "")
				wrap := func(set []dns.RR) *dns.Msg { return &dns.Msg{Answer: set} }
				tr.replies[name.String()+" DS"], tr.replies[name.String()+" DNSKEY"] = wrap(above.sign(s.ds())), wrap(s.sign(s.key.String()))
				above = s
			}
			m := new(dns.Msg)
			for i := range 100 {
				m.Answer = append(m.Answer, above.sign(fmt.Sprintf(`%s TYPE%d \# 0`, above.key.Hdr.Name, 1000+i))...)
			}
			return above.key.Hdr.Name, m
		},
		"80 queries": func(*tree) (string, *dns.Msg) { return deep, new(dns.Msg) },
		"480 NSEC3 hashes": func(tr *tree) (string, *dns.Msg) {
			for _, name := range ancestors(wire.MustName(deep))[3:] {
				tr.replies[name.String()+" DS"] = &dns.Msg{Ns: tr.child.sign(hashed("child.test.", "x.", 0, 100, false, "A"))}
			}
			return deep, new(dns.Msg)
		},
		"101 NSEC3 iterations": func(tr *tree) (string, *dns.Msg) {
			return host, &dns.Msg{Ns: tr.child.sign(hashed("child.test.", host, 0, 101, false, "A"))}
		},
	} {
		t.Run(want, func(t *testing.T) {
			tr, paid := newTree(t), 0
			name, m := hostile(tr)
			m.Compress = true
			work := func(units int, do func()) error {
				paid += units
				if do != nil {
					do()
				}
				return nil
			}
			_, err := tr.validateQuery(Resolver{Work: work}, name, dns.TypeANY, Options{}, pack(t, m))
			if got := summary(ValidatedReply{}, err); !strings.Contains(got, want) || errors.Is(err, ErrBogus) || paid <= len(tr.asked) || paid > 300 {
				t.Errorf("got %q for %d units", got, paid)
			}
		})
	}
	tr, broke := newTree(t), errors.New("no budget")
	_, err := tr.validateQuery(Resolver{Work: func(int, func()) error { return broke }}, host, dns.TypeA, Options{}, pack(t, &dns.Msg{Answer: tr.child.sign(hostA)}))
	if !errors.Is(err, broke) || len(tr.asked) > 0 {
		t.Errorf("without a budget: %v, after %q", err, tr.asked)
	}
}

// FuzzAnswer changes the reply to a query, and those to the DS queries on the way, in a
// zone where the only true answer is one address. No change may yield another.
func FuzzAnswer(f *testing.F) {
	tr := newTree(f)
	c := tr.child
	var denials []dns.RR
	for _, text := range []string{
		"child.test. SOA . . 1 1 1 1 60", "child.test. NSEC *.child.test. SOA NS", "*.child.test. NSEC alias.child.test. A",
		"alias.child.test. NSEC " + host + " CNAME", host + " NSEC child.test. A", hashed("child.test.", host, 0, 1, false, "A"),
	} {
		denials = append(denials, c.sign(text)...)
	}
	alias := c.sign("alias.child.test. 300 CNAME " + host)
	for _, ds := range []*dns.Msg{tr.replies["child.test. DS"], {Ns: tr.parent.sign("child.test. NSEC test. NS DS")}} {
		for _, reply := range []*dns.Msg{
			{Answer: slices.Concat(alias, c.sign(hostA)), Ns: denials},
			{Answer: slices.Concat(alias, renamed(host, c.sign("*.child.test. A 192.0.2.2"))), Ns: denials},
			{Answer: renamed("alias.child.test.", c.sign("*.child.test. A 192.0.2.2")), Ns: denials},
			{MsgHdr: dns.MsgHdr{Rcode: dns.RcodeNameError}, Answer: alias, Ns: denials},
		} {
			reply.Compress = true
			f.Add(pack(f, reply), pack(f, ds))
		}
	}
	f.Fuzz(func(t *testing.T, reply, ds []byte) {
		tr := newTree(t)
		query := func(ctx context.Context, name wire.Name, rrtype uint16) (*Reply, error) {
			if rrtype == dns.TypeDS {
				return ParseReply(ds)
			}
			return tr.query(ctx, name, rrtype)
		}
		v, err := tr.validateQuery(Resolver{Fetch: QueryFunc(query).Fetch}, "alias.child.test.", dns.TypeA, Options{}, reply)
		if err != nil {
			return
		}
		wrong := func(l wire.RR) bool {
			return l.TTL > 300 || l.Type == dns.TypeA && l.Data != "\xc0\x00\x02\x01"
		}
		if got := summary(v, nil); !strings.HasPrefix(got, "NOERROR AD CNAME A") || len(v.Authority)+len(v.Additional) > 0 || slices.ContainsFunc(v.Answer, wrong) {
			t.Fatalf("got %s %v", got, v)
		}
	})
}
