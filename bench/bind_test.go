//go:build linux

package bench

import (
	"testing"

	"github.com/miekg/dns"

	"github.com/sig0proxy/sig0proxy/internal/format/wire"
	"github.com/sig0proxy/sig0proxy/internal/testpeer"
	"github.com/sig0proxy/sig0proxy/sigzero"
)

// A verifier is a subject that knows a client's key.
type verifier struct {
	*subject
	key *sigzero.PrivateKey
	// forgeryRcode is its answer to a wrong signature. No other counts: over a budget or a
	// quota, it would refuse without verifying.
	forgeryRcode int
}

// againstBIND compares two ways to serve clients that sign with SIG(0): the proxy before
// Knot, and BIND 9.20 alone. All three run on the subject's core. nth makes the load's queries.
func againstBIND(algorithm sigzero.Algorithm, nth func(verifier, int) exchange) func(*testing.B) (ours, yardstick *subject) {
	return func(b *testing.B) (ours, yardstick *subject) {
		reshapeRounds(b, 4**rounds, *roundTime/4) // Short, for the same reason as the bare operations'.
		key := newKey("client."+zone, algorithm)
		both := []verifier{proxyAndKnot(b, key), bindAlone(b, key)}
		for _, v := range both {
			v.wantVerifying(b)
			v.load = generator("udp", outstanding, prepared(names, true, func(n int) exchange { return nth(v, n) }))
		}
		return both[0].subject, both[1].subject
	}
}

func proxyAndKnot(b *testing.B, key *sigzero.PrivateKey) verifier {
	b.Helper()
	w := newWorld(b, "")
	pin(b, w.server.PID(), subjectCore)
	// BIND signs no reply to a SIG(0).
	s := startProxy(b, "sig0proxy and Knot", w.settings(b, testpeer.Settings{"TRUSTED_KEYS": trustFile(b, key), "SIGN_REPLIES": "never"}), nil)
	s.pids = append(s.pids, w.server.PID())
	return verifier{s, key, dns.RcodeNotAuth}
}

func bindAlone(b *testing.B, key *sigzero.PrivateKey) verifier {
	b.Helper()
	silent := func(t testing.TB, a testpeer.Authority) *testpeer.Server {
		a.Silent = true
		return testpeer.BIND920(t, a)
	}
	bind := worldOf(b, silent, false, key.Public().String()).server
	pin(b, bind.PID(), subjectCore)
	return verifier{&subject{name: "BIND 9.20", addr: bind.Addr, pids: []int{bind.PID()}}, key, dns.RcodeServerFailure}
}

// wantVerifying ends the benchmark unless one bit of a signature decides the answer.
func (v verifier) wantVerifying(b *testing.B) {
	b.Helper()
	for kind, x := range map[string]exchange{"genuine": v.genuine(0), "forged": v.forged(0)} {
		if reply := testpeer.Must(testpeer.Exchange("udp", v.addr, x.request)); !x.correct(reply) {
			b.Fatalf("%s answers %s to a %s query", v.name, testpeer.Status(reply), kind)
		}
	}
}

func (v verifier) genuine(n int) exchange { return withSIG0(v.key, nil, query(n)) }

// forged leaves the signature well formed, so that only a whole verification shows it wrong.
func (v verifier) forged(n int) exchange {
	request := testpeer.Credential{Scheme: wire.SIG0, Key: v.key}.Forge(query(n))
	return exchange{request, func(reply []byte) bool {
		return wire.Answers(reply, request) && wire.ID(reply) == wire.ID(request) && wire.Rcode(reply) == v.forgeryRcode
	}}
}
