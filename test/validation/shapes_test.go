package validation

import (
	"fmt"
	"net/netip"
	"slices"
	"strings"
	"sync"
	"testing"

	"github.com/miekg/dns"

	"github.com/sig0proxy/sig0proxy/internal/testpeer"
)

// A pair is the proxy, and an Unbound that validates the same upstream's answers.
type pair struct{ proxy, unbound *testpeer.Server }

// validatingUnbound has Unbound's usual retries. modules come before its validator.
func (tr *tree) validatingUnbound(t *testing.T, upstream netip.AddrPort, modules, more string) *testpeer.Server {
	t.Helper()
	options := fmt.Sprintf("module-config: \"%s validator iterator\"\ntrust-anchor-file: %q\nval-max-restart: 5\n", modules, tr.anchorFile(t))
	return resolver(t, &testpeer.Server{Addr: upstream}, options+more)
}

// agree checks our status, and that Unbound's reply is the same but perhaps for AD. It asks twice,
// since the second query finds the chain cached.
func (p pair) agree(t *testing.T, name string, qtype uint16, want string, sameAD bool) (ours *dns.Msg) {
	t.Helper()
	q := query(name, qtype, false)
	theirs := ask(t, p.unbound.Addr, q)
	if !sameAD {
		theirs.AuthenticatedData = !theirs.AuthenticatedData
	}
	for range 2 {
		if ours = expect(t, p.proxy, q, want); gist(ours) != gist(theirs) {
			t.Errorf("%s: we say %s\nUnbound says %s", q.Question[0].String(), gist(ours), gist(theirs))
		}
	}
	return ours
}

const sameAD, otherAD = true, false

// These are zones and upstreams that bend the rules, or use their far ends. Beside the differences
// that TestWeAgreeWithUnbound lists, we give no AD for SHA-1 or a short RSA key, and Unbound 1.17
// gives none for ML-DSA.
func TestWeAgreeWithUnboundOnUnusualShapes(t *testing.T) {
	t.Parallel()
	tr := signedTree(t)
	server := tr.serve(t)
	behind := func(t *testing.T, upstream netip.AddrPort) pair {
		return pair{testpeer.Proxy(t, tr.validating(t, upstream)), tr.validatingUnbound(t, upstream, "", "")}
	}

	t.Run("keys and DS records", func(t *testing.T) {
		p := behind(t, server.Addr)
		for zone, c := range map[string]struct {
			ad     string
			sameAD bool
		}{
			"exponent": {" AD", sameAD}, "longexponent": {" AD", sameAD}, "both": {" AD", sameAD}, "mldsa": {" AD", otherAD},
			"shortfirst": {" AD", sameAD},
			"short":      {"", otherAD}, "spare": {"", otherAD}, "sparedigest": {"", otherAD},
		} {
			for prefix, rcode := range map[string]string{"www": "NOERROR", "far": "NOERROR", "x.wild": "NOERROR", "empty": "NOERROR", "nothing": "NXDOMAIN"} {
				p.agree(t, prefix+"."+zone+".test.", dns.TypeA, rcode+c.ad, c.sameAD)
			}
			p.agree(t, "www.open."+zone+".test.", dns.TypeA, "NOERROR", sameAD)
		}
	})

	t.Run("a private server follows an alias without signatures", func(t *testing.T) {
		private := testpeer.NSD(t, testpeer.Authority{Zones: []testpeer.Zone{
			{Name: "corp.example", Records: "app CNAME " + www + "\nmail CNAME mail.nsec.test.\nbad CNAME www.badsig.test.\nold DNAME nsec.test.\nself CNAME localhost."},
			{Name: "nsec.test", Records: "www A 203.0.113.66"},
		}})
		p := pair{
			testpeer.Proxy(t, tr.validating(t, server.Addr, settings{
				"ROUTES_0_ZONES": "corp.example", "ROUTES_0_UPSTREAM": private.Addr.String(), "DNSSEC_INSECURE_ZONES": "corp.example",
			})),
			tr.validatingUnbound(t, server.Addr, "", "domain-insecure: corp.example\nstub-zone:\nname: corp.example\nstub-addr: "+private.Addr.Addr().String()+"@"+private.Port()),
		}
		p.agree(t, "app.corp.example.", dns.TypeA, "NOERROR", sameAD)
		p.agree(t, "www.old.corp.example.", dns.TypeA, "NOERROR", sameAD)
		p.agree(t, "mail.corp.example.", dns.TypeMX, "NOERROR", sameAD) // The private server says NXDOMAIN.
		p.agree(t, "bad.corp.example.", dns.TypeA, "SERVFAIL (DNSSEC Bogus)", sameAD)
		testpeer.Contains(t, gist(expect(t, p.proxy, query("self.corp.example.", dns.TypeA, false), "NOERROR")), "127.0.0.1")
	})

	t.Run("an upstream with DNS64, validation and zones of its own", func(t *testing.T) { agreeBehindAResolver(t, tr, server) })

	t.Run("NXDOMAIN for an empty non-terminal", func(t *testing.T) {
		relay := testpeer.NewRelay(t, server.Addr)
		relay.OnReply(editing(func(m *dns.Msg) {
			if slices.Contains([]string{"internal.", "deep.test."}, strings.ToLower(m.Question[0].Name)) { // By NSEC, and by NSEC3.
				m.Rcode = dns.RcodeNameError
			}
		}))
		p := behind(t, relay.Addr)
		for _, zone := range []string{"corp.internal.", "ed448.deep.test."} {
			p.agree(t, "www.open."+zone, dns.TypeA, "NOERROR", sameAD)
			p.agree(t, "www."+zone, dns.TypeA, "NOERROR AD", sameAD)
		}
		expect(t, p.proxy, query("deep.test.", dns.TypeA, false), "NOERROR AD")
	})

	t.Run("one reply lacks a signature", func(t *testing.T) {
		// flawed spoils the first reply to one question, which is the answer or a link of its chain.
		flawed := func() netip.AddrPort {
			var seen sync.Map
			relay := testpeer.NewRelay(t, server.Addr)
			relay.OnReply(editing(func(m *dns.Msg) {
				q := questionOf(m).String()
				if !slices.Contains([]string{www + " A", "nsec3.test. DS", "knot.test. DNSKEY", "plain.test. DS", "nothing.nsec.test. A"}, q) || m.Truncated {
					return
				}
				if _, again := seen.LoadOrStore(q, true); !again {
					m.Answer, m.Ns = slices.DeleteFunc(m.Answer, isSignature), slices.DeleteFunc(m.Ns, isSignature)
				}
			}))
			return relay.Addr
		}
		p := pair{testpeer.Proxy(t, tr.validating(t, flawed())), tr.validatingUnbound(t, flawed(), "", "")}
		for _, name := range []string{www, "www.nsec3.test.", "www.knot.test."} {
			p.agree(t, name, dns.TypeA, "NOERROR AD", sameAD)
		}
		p.agree(t, "www.plain.test.", dns.TypeA, "NOERROR", sameAD)
		expect(t, p.proxy, query("nothing.nsec.test.", dns.TypeA, false), "NXDOMAIN AD") // Unbound fails here.
	})

	t.Run("the queries that it takes", func(t *testing.T) {
		relay := testpeer.NewRelay(t, server.Addr)
		proxy := testpeer.Proxy(t, tr.validating(t, relay.Addr, overTCP(relay)))
		for _, c := range []struct {
			name, want string
			queries    int
		}{
			{"www.nosig.test.", "SERVFAIL (RRSIGs Missing)", 3},
			{"www.badkeys.test.", "SERVFAIL (DNSSEC Bogus)", 1}, // Its keys are asked for again, and not the answer.
			{"www.plain.test.", "NOERROR", 2},
			{"mail.plain.test.", "NOERROR", 1}, // The zone is now known to be unsigned.
			{"localhost.", "NOERROR", 0},
		} {
			if expect(t, proxy, query(c.name, dns.TypeA, false), c.want); asked(relay, c.name) != c.queries {
				t.Errorf("%s was asked for %d times, want %d", c.name, asked(relay, c.name), c.queries)
			}
		}
	})
}

func isSignature(rr dns.RR) bool { return rr.Header().Rrtype == dns.TypeRRSIG }

func agreeBehindAResolver(t *testing.T, tr *tree, server *testpeer.Server) {
	upstream := tr.validatingUnbound(t, server.Addr, "dns64", `domain-insecure: ipv4only.arpa
			local-zone: "router.home.arpa." static
			local-data: "router.home.arpa. A 192.168.0.1"
			local-data-ptr: "192.168.0.1 router.home.arpa."`)
	p := pair{testpeer.Proxy(t, tr.validating(t, upstream.Addr, settings{"DNSSEC_INSECURE_ZONES": "broken.test,knot.test"})), upstream}
	for _, name := range []string{"www.plain.test.", "ipv4only.arpa.", "out.nsec.test.", "www.island.test.", "www.open.nsec3.test."} {
		testpeer.Contains(t, gist(p.agree(t, name, dns.TypeAAAA, "NOERROR", sameAD)), "64:ff9b::")
	}
	for _, name := range []string{www, "far.plain.test."} { // An address that was made up cannot be proven.
		if got := ask(t, p.proxy.Addr, query(name, dns.TypeAAAA, false)); got.Rcode != dns.RcodeSuccess || strings.Contains(gist(got), "64:ff9b::") {
			t.Errorf("got:\n%s", got)
		}
	}
	for _, name := range []string{"www.badsha1.test.", "tosha1.broken.test."} { // We do not check the target, but the upstream does.
		if got := ask(t, p.proxy.Addr, query(name, dns.TypeA, false)); got.Rcode != dns.RcodeServerFailure {
			t.Errorf("our flags have turned the upstream's validation off:\n%s", got)
		}
	}
	for _, name := range []string{"www.broken.test.", "alias.broken.test.", "far.broken.test.", "out.broken.test.", "tobroken.both.test."} {
		expect(t, upstream, query(name, dns.TypeA, false), "SERVFAIL")
		testpeer.Contains(t, gist(expect(t, p.proxy, query(name, dns.TypeA, false), "NOERROR")), "192.0.2.1")
	}
	expect(t, p.proxy, query("tobadsig.broken.test.", dns.TypeA, false), "SERVFAIL (DNSSEC Bogus)")
	testpeer.Contains(t, gist(expect(t, p.proxy, query("www.knot.test.", dns.TypeAAAA, false), "NOERROR")), "64:ff9b::")

	for _, name := range []string{"localhost.", "app.localhost.", "router.home.arpa."} {
		p.agree(t, name, dns.TypeA, "NOERROR", sameAD)
	}
	p.agree(t, "localhost.", dns.TypeAAAA, "NOERROR", sameAD)
	p.agree(t, "localhost.", dns.TypeMX, "NOERROR", sameAD)
	for _, name := range []string{"x.invalid.", "x.onion.", "x.home.arpa."} {
		p.agree(t, name, dns.TypeA, "NXDOMAIN", sameAD)
	}
	for address, want := range map[string]string{
		"127.0.0.1": "NOERROR", "::1": "NOERROR", "192.168.0.1": "NOERROR", "100.64.0.1": "NXDOMAIN", "100.127.0.1": "NXDOMAIN",
		"10.0.0.1": "NXDOMAIN", "172.31.0.1": "NXDOMAIN", "169.254.0.1": "NXDOMAIN", "0.0.0.0": "NXDOMAIN", "fd00::1": "NXDOMAIN",
		"fe80::1": "NXDOMAIN", "2001:db8::1": "NXDOMAIN", "100.128.0.1": "NXDOMAIN AD", "172.32.0.1": "NXDOMAIN AD",
	} {
		p.agree(t, testpeer.Must(dns.ReverseAddr(address)), dns.TypePTR, want, sameAD)
	}
	p.agree(t, "www.corp.internal.", dns.TypeA, "NOERROR AD", sameAD)
}
