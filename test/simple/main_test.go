// Package simple tests Simple Secure DNS in the built binary, before real servers on loopback.
package simple

import (
	"fmt"
	"net/netip"
	"os"
	"slices"
	"strings"
	"sync"
	"testing"

	"github.com/miekg/dns"

	"github.com/sig0proxy/sig0proxy/internal/testpeer"
)

func TestMain(m *testing.M) {
	testpeer.Overlap(4)
	os.Exit(testpeer.Main(m))
}

type settings = testpeer.Settings

// patient keeps a loaded machine from failing a test, and has changed files read soon.
var patient = settings{
	"UPSTREAM_TIMEOUT": "30s", "RELOAD_INTERVAL": "50ms", "CRYPTO_RATE": "1000000", "CRYPTO_RATE_PER_SOURCE": "1000000",
	"POLICY": "grant 127.0.0.0/8 transfer example.test.",
}

var (
	parent = testpeer.Zone{Name: "example.test.", Records: `
www        A      192.0.2.10
www        A      192.0.2.11
www        TXT    "text"
www        MX     10 WWW
www        HTTPS  1 Www alpn=h2
alias      CNAME  www
dangling   CNAME  gone
loop       CNAME  loop
down       CNAME  www.lab
out        CNAME  www.other.test.
*.wild     A      192.0.2.12
x.y.wild   A      192.0.2.13
*.walias   CNAME  www
a.b.empty  A      192.0.2.14
moved      DNAME  lab
odd\.\032\# TYPE999 \# 2 abcd
lab        NS     ns.lab
lab        DS     1 15 2 ` + strings.Repeat("ab", 32) + `
ns.lab     A      127.0.0.1
plain      NS     ns
` + strings.Join(forty("host%[1]d A 192.0.2.%[1]d\n"), "") + strings.Join(forty("big TXT "+bigText+"\n"), "")}
	child   = testpeer.Zone{Name: "lab.example.test.", Records: "www A 192.0.2.20\n@ A 192.0.2.21\n" + strings.Join(forty("big TXT "+bigText+"\n"), "")}
	partner = testpeer.Zone{Name: "partner.test.", Records: "www A 192.0.2.30"}
	other   = testpeer.Zone{Name: "other.test.", Records: "www A 192.0.2.40\nin CNAME alias.example.test.\n"}
)

// A site is a folder in which the manual has been followed up to the signing of a child.
type site struct {
	*testpeer.Shell
	page string
}

func newSite(t *testing.T) *site {
	t.Helper()
	s := &site{testpeer.NewShell(t, testpeer.Binary(t)), testpeer.ReadFile(t, "../../docs/guides/simple-secure-dns.md")}
	for _, z := range []testpeer.Zone{parent, child, partner} {
		testpeer.WriteFile(t, s.Dir, z.Name+"zone", z.Text())
	}
	s.MustRun(s.recipes(t, "## Set it up")[0] + s.recipes(t, "## Children")[0])
	return s
}

func (s *site) recipes(t *testing.T, heading string) []string {
	t.Helper()
	return testpeer.Fences(testpeer.Section(t, s.page, heading), "sh")
}

func (s *site) path(name string) string { return s.Dir + "/" + name }

// nameServer serves the proofs of the parent and the child.
func (s *site) nameServer(t *testing.T, upstream netip.AddrPort, more ...settings) *testpeer.Server {
	t.Helper()
	proofs := s.path("example.test.proofs") + "," + s.path("lab.example.test.proofs")
	return testpeer.Proxy(t, testpeer.Merged(patient, settings{"UPSTREAM": upstream.String(), "SIMPLE_PROOFS": proofs}, testpeer.Merged(more...)))
}

func (s *site) resolver(t *testing.T, upstream netip.AddrPort, more ...settings) *testpeer.Server {
	t.Helper()
	return testpeer.Proxy(t, testpeer.Merged(patient, settings{"UPSTREAM": upstream.String(), "SIMPLE_ANCHORS": s.path("simple.anchors")}, testpeer.Merged(more...)))
}

func serveAll(t *testing.T) *testpeer.Server {
	t.Helper()
	return testpeer.Knot(t, testpeer.Authority{Zones: []testpeer.Zone{parent, child, partner, other}})
}

// query takes a name and a type, such as "www.example.test. A".
func query(question string) []byte {
	name, qtype, _ := strings.Cut(question, " ")
	return testpeer.WithEDNS(testpeer.Query(name, dns.StringToType[qtype]), 1232)
}

func ask(server netip.AddrPort, question string) []byte {
	return testpeer.Must(testpeer.Exchange("tcp", server, query(question)))
}

// summary returns a reply's RCODE, and the data of its answers in order of their text.
func summary(reply []byte) string {
	words := []string{testpeer.Status(reply)}
	for _, rr := range testpeer.Unpack(reply).Answer {
		words = append(words, strings.ToLower(strings.TrimPrefix(rr.String(), rr.Header().String())))
	}
	slices.Sort(words[1:])
	return strings.Join(words, " ")
}

func expect(t *testing.T, server netip.AddrPort, question, want string) {
	t.Helper()
	if reply := ask(server, question); summary(reply) != want {
		t.Errorf("%s: got %q (%s), want %q", question, summary(reply), testpeer.Why(reply), want)
	}
}

func await(t *testing.T, server netip.AddrPort, question, want string) {
	t.Helper()
	testpeer.Eventually(t, question+" to be "+want, func() bool { return summary(ask(server, question)) == want })
}

const www = "192.0.2.10 192.0.2.11"

// truths has what the zones say to each kind of question.
var truths = map[string]string{
	"www.example.test. A":        "NOERROR " + www,
	"wWw.eXample.test. MX":       "NOERROR 10 www.example.test.",
	"www.example.test. HTTPS":    `NOERROR 1 www.example.test. alpn="h2"`,
	"www.example.test. AAAA":     "NOERROR",
	"www.example.test. ANY":      "NOERROR " + www,
	"example.test. NS":           "NOERROR ns.example.test.",
	"alias.example.test. A":      "NOERROR " + www + " www.example.test.",
	"alias.example.test. CNAME":  "NOERROR www.example.test.",
	"dangling.example.test. A":   "NXDOMAIN gone.example.test.",
	"loop.example.test. A":       "SERVFAIL",
	"down.example.test. A":       "NOERROR 192.0.2.20 www.lab.example.test.",
	"no.example.test. A":         "NXDOMAIN",
	"x.host33.example.test. A":   "NXDOMAIN",
	"p.q.wild.example.test. A":   "NOERROR 192.0.2.12",
	"p.wild.example.test. TXT":   "NOERROR",
	"y.wild.example.test. A":     "NOERROR",
	"p.y.wild.example.test. A":   "NXDOMAIN",
	"p.walias.example.test. A":   "NOERROR " + www + " www.example.test.",
	"b.empty.example.test. A":    "NOERROR",
	"www.moved.example.test. A":  "NOERROR 192.0.2.20 lab.example.test. www.lab.example.test.",
	`odd\.\032#.example.test. A`: "NOERROR",
	"lab.example.test. A":        "NOERROR 192.0.2.21",
	"lab.example.test. DS":       "NOERROR 1 15 2 " + strings.Repeat("ab", 32),
	"no.lab.example.test. A":     "NXDOMAIN",
	"www.plain.example.test. A":  "SERVFAIL",
	"plain.example.test. DS":     "NOERROR",
	"big.example.test. TXT":      "NOERROR " + strings.Join(forty(bigText), " "),
	"big.lab.example.test. TXT":  "NOERROR " + strings.Join(forty(bigText), " "),
	"out.example.test. A":        "NOERROR 192.0.2.40 www.other.test.",
	"www.other.test. A":          "NOERROR 192.0.2.40",
	"in.other.test. A":           "NOERROR " + www + " alias.example.test. www.example.test.",
}

const bigText = `"a-record-that-leaves-no-room-for-proofs-%d"`

// forty returns a text with each number from 1 to 40, sorted.
func forty(format string) (all []string) {
	for i := range 40 {
		all = append(all, fmt.Sprintf(format, i+1))
	}
	slices.Sort(all)
	return all
}

func expectTruths(t *testing.T, server netip.AddrPort) {
	t.Helper()
	var clients sync.WaitGroup
	for question, truth := range truths {
		clients.Go(func() { expect(t, server, question, truth) })
	}
	clients.Wait()
}
