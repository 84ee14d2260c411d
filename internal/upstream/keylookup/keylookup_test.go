package keylookup_test

import (
	"cmp"
	"context"
	"crypto"
	"crypto/x509"
	"go/ast"
	"go/parser"
	"go/token"
	"os/exec"
	"path"
	"reflect"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/miekg/dns"
	"go.uber.org/goleak"

	"github.com/sig0proxy/sig0proxy/internal/format/tsig"
	"github.com/sig0proxy/sig0proxy/internal/format/wire"
	"github.com/sig0proxy/sig0proxy/internal/testpeer"
	"github.com/sig0proxy/sig0proxy/internal/trust/keyfile"
	"github.com/sig0proxy/sig0proxy/internal/upstream/keylookup"
	"github.com/sig0proxy/sig0proxy/internal/upstream/route"
	"github.com/sig0proxy/sig0proxy/keycache"
	"github.com/sig0proxy/sig0proxy/resolverclient"
	"github.com/sig0proxy/sig0proxy/sigzero"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

var (
	ns      = testpeer.NewCredential("ns.test", wire.SIGZERO)
	partner = testpeer.NewCredential("partner.test", wire.SIGZERO)
	// impostor has the name of ns, and other keys.
	impostor = testpeer.NewCredential("ns.test", wire.SIGZERO)
	nobody   testpeer.Credential
)

// known has the keys that are pinned, and those that are cached.
type known struct{ pinned, cached []testpeer.Credential }

func keysOf(name string, all []testpeer.Credential) (keys []*sigzero.PublicKey) {
	for _, c := range all {
		if c.Name == name {
			keys = append(keys, c.Key.Public())
		}
	}
	return keys
}

func (k known) Pinned(name string) []*sigzero.PublicKey { return keysOf(name, k.pinned) }
func (k known) Peek(name string) []*sigzero.PublicKey {
	return keysOf(name, slices.Concat(k.pinned, k.cached))
}

func list(credentials ...testpeer.Credential) []testpeer.Credential { return credentials }

func newLookup(t *testing.T, upstream string, roots *x509.CertPool, r route.Route, k known) *keylookup.Lookup {
	r.Zones = []wire.Name{wire.Root}
	r.LookupClient = testpeer.Must(resolverclient.New(resolverclient.Config{
		Upstreams: []resolverclient.Address{testpeer.Must(resolverclient.ParseAddress(upstream))},
		Timeout:   30 * time.Second, ServerName: "dns.test", AcceptAnyKey: true, Roots: func() *x509.CertPool { return roots },
	}))
	t.Cleanup(r.LookupClient.Close)
	return &keylookup.Lookup{Routes: route.NewTable(&r), Known: k, Verifier: sigzero.Verifier{Type: wire.TypeSIGZERO}}
}

func tsigKey(c testpeer.Credential) *tsig.Key {
	return testpeer.Must(keyfile.ParseTSIGKey(c.TSIG.Algorithm + ":" + c.Name + ":" + c.TSIG.Secret))
}

func TestProtection(t *testing.T) {
	const protected, unprotected, ignored = "protected", "unprotected", "ignored"
	one, both := []string{ns.Name}, []string{ns.Name, partner.Name}
	for name, c := range map[string]struct {
		// certificate is whose key TLS shows, and signer who signs the reply.
		certificate, signer testpeer.Credential
		certified           bool
		route               route.Route
		known               known
		asked, want         string
	}{
		"plain loopback":          {want: protected},
		"TLS under an authority":  {certificate: ns, certified: true, want: protected},
		"TLS to anyone, loopback": {certificate: ns, want: unprotected},

		"TSIG":                {certificate: impostor, signer: ns.In(wire.TSIG), route: route.Route{TSIG: tsigKey(ns)}, want: protected},
		"TSIG, wrong":         {signer: impostor.In(wire.TSIG), route: route.Route{TSIG: tsigKey(ns)}, want: ignored},
		"TSIG, missing":       {route: route.Route{TSIG: tsigKey(ns)}, want: ignored},
		"pinned signer":       {certificate: impostor, signer: ns, route: route.Route{Signers: one}, known: known{pinned: list(ns)}, want: protected},
		"the same in SIG(0)":  {certificate: impostor, signer: ns.In(wire.SIG0), route: route.Route{Signers: one}, known: known{pinned: list(ns)}, want: protected},
		"pinned, but wrong":   {signer: impostor, route: route.Route{Signers: one}, known: known{pinned: list(ns)}, want: ignored},
		"pinned, but missing": {route: route.Route{Signers: one}, known: known{pinned: list(ns)}, want: ignored},
		"another may sign":    {certificate: impostor, signer: partner, route: route.Route{Signers: both}, known: known{pinned: list(ns)}, want: unprotected},
		"cached signer":       {certificate: impostor, signer: ns, route: route.Route{Signers: one}, known: known{cached: list(ns)}, want: unprotected},

		"TLS by a pinned KEY":          {certificate: ns, route: route.Route{Signers: one}, known: known{pinned: list(ns)}, asked: ns.Name, want: protected},
		"TLS by a cached KEY":          {certificate: ns, route: route.Route{Signers: one}, known: known{cached: list(ns)}, want: protected},
		"TLS by no signer's KEY":       {certificate: partner, route: route.Route{Signers: one}, known: known{pinned: list(partner)}, want: unprotected},
		"a cached KEY, about itself":   {certificate: ns, route: route.Route{Signers: one}, known: known{cached: list(ns)}, asked: "NS.test", want: unprotected},
		"a cached KEY, about a fellow": {certificate: ns, route: route.Route{Signers: both}, known: known{cached: list(ns)}, asked: partner.Name, want: unprotected},
	} {
		t.Run(name, func(t *testing.T) {
			// A reply that has to be ignored is followed by one that is right, and differs.
			serve := func(request []byte, _ bool) [][]byte {
				right := ns
				if c.route.TSIG != nil {
					right = ns.In(wire.TSIG)
				}
				return [][]byte{
					c.signer.SignReply(testpeer.Reply(request, dns.RcodeSuccess), request),
					right.SignReply(testpeer.Reply(request, dns.RcodeNameError), request),
				}
			}
			upstream, roots := testpeer.Serve(t, serve).String(), x509.NewCertPool()
			if c.certificate.Key != nil {
				certificate := testpeer.CertificateOf(c.certificate.Key.Signer(), "dns.test")
				upstream = "tls://" + testpeer.ServeTLS(t, certificate, serve).String()
				if c.certified {
					roots.AddCert(certificate.Leaf)
				}
			}
			q := keycache.Query{Name: cmp.Or(c.asked, "host.test."), Type: dns.TypeKEY}
			answer := testpeer.Must(newLookup(t, upstream, roots, c.route, c.known).Do(t.Context(), q))
			got := map[bool]string{true: protected, false: unprotected}[answer.Protected]
			if wire.Rcode(answer.Message) == dns.RcodeNameError {
				got = ignored
			}
			if got != c.want || testpeer.SchemeOf(answer.Message) != wire.Unsigned {
				t.Errorf("%s, want %s:\n%v", got, c.want, testpeer.Unpack(answer.Message))
			}
		})
	}
}

func TestQuery(t *testing.T) {
	mock := testpeer.NewMock(t, nobody.Answers)
	l := newLookup(t, mock.Addr.String(), nil, route.Route{Sign: wire.SIGZERO, SignQueries: true}, known{})
	for _, cd := range []bool{false, true} {
		testpeer.Must(l.Do(t.Context(), keycache.Query{Name: "Host.test", Type: dns.TypeKEY, CheckingDisabled: cd}))
		requests := mock.TakeRequests()
		sent := requests[len(requests)-1].Bytes
		m := testpeer.Unpack(sent)
		if testpeer.SchemeOf(sent) != wire.Unsigned || m.Question[0] != (dns.Question{Name: "host.test.", Qtype: dns.TypeKEY, Qclass: dns.ClassINET}) ||
			!m.RecursionDesired || !m.AuthenticatedData || !m.IsEdns0().Do() || m.CheckingDisabled != cd {
			t.Errorf("sent\n%v", m)
		}
	}
	ctx, cancel := context.WithCancel(t.Context())
	cancel()
	if _, err := l.Do(ctx, keycache.Query{Name: "host.test.", Type: dns.TypeKEY}); err == nil {
		t.Error("a lookup outlives its context")
	}
}

func TestTruncatedReplyIsNotUsed(t *testing.T) {
	mock := testpeer.NewMock(t, func(p *testpeer.Packet) {
		if p.Stream {
			ns.In(wire.TSIG).Answers(p)
		} else {
			p.Send(testpeer.WithFlags(testpeer.Reply(p.Bytes, dns.RcodeNameError), wire.FlagTC))
		}
	})
	l := newLookup(t, mock.Addr.String(), nil, route.Route{TSIG: tsigKey(ns)}, known{})
	answer := testpeer.Must(l.Do(t.Context(), keycache.Query{Name: "host.test.", Type: dns.TypeKEY}))
	if status := testpeer.Status(answer.Message); status != "NOERROR" || !answer.Protected {
		t.Errorf("%s, protected: %v", status, answer.Protected)
	}
}

// It needs package sigzero to verify. So it must name none of that package's signing
// functions, be handed no private key, and import nothing that has or reads one.
func TestLookupsCannotSignOrRecurse(t *testing.T) {
	allowed := []string{
		"keylookup", "route", "resolverclient", "originalid", "datagram", "outbox", "rawtcp", "doq",
		"keycache", "budget", "dnssec", "sigzero", "tsig", "wire", "panics", "descriptors", "bearer", "rsakey",
	}
	for dependency := range strings.FieldsSeq(string(testpeer.Must(exec.Command("go", "list", "-deps", ".").Output()))) {
		if strings.Contains(dependency, "/sig0proxy/") && !slices.Contains(allowed, path.Base(dependency)) {
			t.Errorf("it depends on %s", dependency)
		}
	}

	forbidden := []string{"Signer", "PrivateKey", "NewPrivateKey", "GenerateKey", "Ring", "Cache", "Keys"}
	for file := range strings.FieldsSeq(string(testpeer.Must(exec.Command("go", "list", "-f", `{{join .GoFiles " "}}`).Output()))) {
		for node := range ast.Preorder(testpeer.Must(parser.ParseFile(token.NewFileSet(), file, nil, 0))) {
			if s, ok := node.(*ast.SelectorExpr); ok && slices.Contains(forbidden, s.Sel.Name) {
				t.Errorf("%s uses %s", file, s.Sel.Name)
			}
		}
	}

	for _, root := range []reflect.Type{reflect.TypeFor[keylookup.Lookup](), reflect.TypeFor[route.Route]()} {
		if reaches(root, reflect.TypeFor[sigzero.PrivateKey](), map[reflect.Type]bool{}) {
			t.Errorf("%s leads to a private key", root)
		}
	}
	if !reaches(reflect.TypeFor[[]sigzero.Signer](), reflect.TypeFor[sigzero.PrivateKey](), map[reflect.Type]bool{}) {
		t.Error("a Signer's private key is overlooked")
	}
}

func reaches(from, target reflect.Type, seen map[reflect.Type]bool) bool {
	if from == target || seen[from] {
		return from == target
	}
	seen[from] = true
	switch from.Kind() {
	case reflect.Pointer, reflect.Slice, reflect.Array, reflect.Map:
		return reaches(from.Elem(), target, seen)
	case reflect.Struct:
		return slices.ContainsFunc(reflect.VisibleFields(from), func(f reflect.StructField) bool { return reaches(f.Type, target, seen) })
	}
	return false
}

func (known) Trusted(keys []*sigzero.PublicKey) []*sigzero.PublicKey { return keys }

func (known) Vouches(key *sigzero.PublicKey, peer crypto.PublicKey) bool {
	return new(keycache.Ring).Vouches(key, peer)
}
