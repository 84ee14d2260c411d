package validation

import (
	"fmt"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"

	"github.com/miekg/dns"

	"github.com/sig0proxy/sig0proxy/internal/testpeer"
)

// gist returns what two validators have to agree on: the RCODE, AD, and the answer
// without its order, case, TTLs and signatures.
func gist(m *dns.Msg) string {
	var lines []string
	for _, rr := range m.Answer {
		if rr.Header().Rrtype != dns.TypeRRSIG && m.Rcode != dns.RcodeServerFailure {
			lines = append(lines, identity(rr))
		}
	}
	slices.Sort(lines)
	return fmt.Sprintf("%s AD=%t\n%s", dns.RcodeToString[m.Rcode], m.AuthenticatedData, strings.Join(slices.Compact(lines), "\n"))
}

func identity(rr dns.RR) string {
	rr = dns.Copy(rr)
	rr.Header().Ttl = 0
	return strings.ToLower(rr.String())
}

// questions returns a sample, or all.
func (tr *tree) questions(rng *rand.Rand, sample int) (all []*dns.Msg) {
	origins := []string{"plain.test.", "missing.test.", "missing."}
	for _, z := range tr.zones {
		origins = append(origins, z.name)
	}
	for _, origin := range origins {
		for _, prefix := range prefixes {
			for _, qtype := range qtypes {
				if qtype != dns.TypeCNAME || !strings.HasSuffix(prefix, ".moved") { // TestWeAgreeWithUnbound lists this difference.
					all = append(all, query(under(prefix, origin), qtype, rng.IntN(2) == 0))
				}
			}
		}
	}
	rng.Shuffle(len(all), func(i, j int) { all[i], all[j] = all[j], all[i] })
	if !*long {
		all = all[:sample]
	}
	for _, name := range []string{".", "test.", "deep.test."} {
		all = append(all, query(name, dns.TypeDS, true), query(name, dns.TypeDNSKEY, false), query(name, dns.TypeA, true))
	}
	return all
}

// differAsListed recognises the difference over ragged denials that TestWeAgreeWithUnbound lists.
// One of the two fails, and the other denies just as if the zone were sound.
func (tr *tree) differAsListed(t *testing.T, reference *testpeer.Server, a, b *dns.Msg) bool {
	t.Helper()
	if a.Rcode == dns.RcodeServerFailure {
		a, b = b, a
	}
	q := a.Question[0]
	i := slices.IndexFunc(tr.zones, func(z *zone) bool { return z.ragged && dns.IsSubDomain(z.name, q.Name) })
	if i < 0 || b.Rcode != dns.RcodeServerFailure || slices.ContainsFunc(a.Answer, func(rr dns.RR) bool { return covered(rr) == q.Qtype }) {
		return false
	}
	sound := strings.TrimSuffix(q.Name, tr.zones[i].name) + tr.zones[i].denial + ".test."
	return status(a) == status(ask(t, reference.Addr, query(sound, q.Qtype, false)))
}

// We are asked twice: behind a resolver that does not validate, with our cache, and
// right in front of the zones' server.
//
// RCODE, AD and data agree with those of Unbound 1.17, but for three cases:
//
//   - To a query for CNAME below a DNAME we give both records. Unbound fails if the target
//     does not exist.
//   - A ragged denial may prove enough, but have the wrong RCODE or a broken record that is not
//     needed. We give the proven denial, and Unbound often fails.
//   - One that lacks a record fails here. Unbound sometimes makes the denial up, from its cache
//     or from less.
func TestWeAgreeWithUnbound(t *testing.T) {
	t.Parallel()
	tr := signedTree(t)
	server := tr.serve(t)
	reference := resolver(t, server, fmt.Sprintf("module-config: \"validator iterator\"\ntrust-anchor-file: %q", tr.anchorFile(t)))
	proxies := map[string]*testpeer.Server{
		"behind a resolver": testpeer.Proxy(t, tr.validating(t, resolver(t, server, "").Addr, settings{"CACHE_SIZE": "1000"})),
		"before the server": testpeer.Proxy(t, tr.validating(t, server.Addr)),
	}
	verdicts, differences := map[string]int{}, 0
	for _, q := range tr.questions(rand.New(rand.NewPCG(*seed, 1)), 600) {
		theirs := ask(t, reference.Addr, q)
		verdicts[status(theirs)]++
		for where, proxy := range proxies {
			ours := ask(t, proxy.Addr, q)
			switch {
			case gist(ours) == gist(theirs):
			case tr.differAsListed(t, reference, ours, theirs):
				verdicts["listed difference"]++
			default:
				t.Errorf("%s, %s: we say %s %s\nUnbound says %s", q.Question[0].String(), where, status(ours), gist(ours), gist(theirs))
				if differences++; differences == 40 {
					t.FailNow()
				}
			}
			if !q.IsEdns0().Do() && slices.ContainsFunc(slices.Concat(ours.Answer, ours.Ns, ours.Extra), isProof) {
				t.Errorf("%s: DNSSEC records without DO:\n%s", where, ours)
			}
		}
	}
	t.Log(verdicts)
	for _, verdict := range []string{"NOERROR AD", "NOERROR", "NXDOMAIN AD", "NXDOMAIN", "SERVFAIL"} {
		if verdicts[verdict] < 10 {
			t.Errorf("only %d questions had the verdict %s", verdicts[verdict], verdict)
		}
	}
}
