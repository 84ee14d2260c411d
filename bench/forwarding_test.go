//go:build linux

package bench

import (
	"crypto"
	"crypto/ecdsa"
	"crypto/ed25519"
	"crypto/rand"
	"crypto/sha256"
	"fmt"
	"testing"

	"github.com/cloudflare/circl/sign/mldsa/mldsa44"

	"github.com/sig0proxy/sig0proxy/internal/testpeer"
	"github.com/sig0proxy/sig0proxy/sigzero"
)

// outstanding is how many queries a load keeps in flight.
const outstanding = 100

// A comparison is ours against a yardstick.
type comparison struct {
	work            string
	ours, yardstick *subject
}

func (c comparison) ratio() float64 { return medianRatio(c.ours.micros, c.yardstick.micros) }

func BenchmarkForwarding(b *testing.B) {
	pinSelf(b)
	w := newWorld(b, "")
	var done []comparison
	compare := func(name, work string, setUp func(*testing.B) (ours, yardstick *subject)) {
		b.Run(name, func(b *testing.B) {
			c := comparison{work: work}
			c.ours, c.yardstick = setUp(b)
			measure(b, true, c.ours, c.yardstick)
			report(b, "ratio", c.ratio())
			report(b, "peak-MB", c.ours.peakMB)
			if c.yardstick.load != nil {
				report(b, "p50-ratio", medianRatio(c.ours.p50, c.yardstick.p50))
			}
			done = append(done, c)
		})
	}
	againstDnsdist := func(l load, ours testpeer.Settings, theirs string) func(*testing.B) (*subject, *subject) {
		return func(b *testing.B) (*subject, *subject) {
			return startProxy(b, "sig0proxy", w.settings(b, ours), l), startDnsdist(b, w, theirs, l)
		}
	}
	udp := dnsperf(w.queryFile, "-q", fmt.Sprint(outstanding))
	tcp := dnsperf(w.queryFile, "-q", fmt.Sprint(outstanding), "-m", "tcp")
	spread := dnsperf(w.queryFile, "-q", fmt.Sprint(outstanding), "-c", fmt.Sprint(outstanding))
	ourCache, theirCache := testpeer.Settings{"CACHE_SIZE": "10000"}, `getPool(""):setCache(newPacketCache(10000))`

	compare("sig0-ed25519", "SIG(0) query, Ed25519", againstBIND(sigzero.ED25519, verifier.genuine))
	compare("sig0-p256", "SIG(0) query, P-256", againstBIND(sigzero.ECDSAP256SHA256, verifier.genuine))
	compare("forged-ed25519", "Forged query, Ed25519", againstBIND(sigzero.ED25519, verifier.forged))
	compare("forged-p256", "Forged query, P-256", againstBIND(sigzero.ECDSAP256SHA256, verifier.forged))
	compare("udp", "Plain UDP", againstDnsdist(udp, nil, ""))
	// Taking turns with the server makes for the largest batches.
	compare("onecore", "Plain UDP, server on the same core", func(b *testing.B) (*subject, *subject) {
		pin(b, w.server.PID(), subjectCore)
		b.Cleanup(func() { pin(b, w.server.PID(), loadCore) })
		return againstDnsdist(udp, nil, "")(b)
	})
	compare("tcp", "Pipelined TCP", againstDnsdist(tcp, nil, ""))
	compare("cache", "Cache hit", againstDnsdist(udp, ourCache, theirCache))
	// With a socket for each query, no two replies can leave as one.
	compare("spread", "Plain UDP, 100 client sockets", againstDnsdist(spread, nil, ""))
	compare("spreadcache", "Cache hit, 100 client sockets", againstDnsdist(spread, ourCache, theirCache))
	compare("validated", "Validated, cold", againstUnbound(coldNames))
	compare("validatedcache", "Validated, cached", againstUnbound(names))
	compare("ownercache", "Owner-signed, cached", ownerSignedAgainstDNSSEC)
	compare("quic", "QUIC", w.quicAgainstCoreDNS)
	compare("tsig", "TSIG verified and re-signed", w.tsigAgainstPlain)
	compare("ed25519", "Ed25519 verified and re-signed", w.signedAgainstBare(sigzero.ED25519))
	compare("p256", "P-256 verified and re-signed", w.signedAgainstBare(sigzero.ECDSAP256SHA256))
	compare("mldsa", "ML-DSA-44 verified and re-signed, over TCP", w.signedAgainstBare(sigzero.MLDSA44))
	compare("hop", "Hop over TLS keyed by KEY", func(b *testing.B) (*subject, *subject) { return w.hops(b, udp) })

	publishComparisons(b, done)
}

func (w *world) tsigAgainstPlain(b *testing.B) (ours, yardstick *subject) {
	b.Helper()
	settings := w.settings(b, testpeer.Settings{"TSIG_KEYS": w.tsigFile, "UPSTREAM_TSIG_KEY": w.tsigFile})
	signed := prepared(names, true, func(n int) exchange { return withTSIG(w.tsig, query(n)) })
	unsigned := prepared(names, true, func(n int) exchange { return plain(query(n)) })
	return startProxy(b, "sig0proxy", settings, generator("udp", outstanding, signed)),
		startProxy(b, "our plain path", w.settings(b, nil), generator("udp", outstanding, unsigned))
}

// signedAgainstBare has the proxy verify a SIG(0), sign the query with SIGZERO, which
// Knot ignores, and sign the reply: one verification and two signatures.
func (w *world) signedAgainstBare(algorithm sigzero.Algorithm) func(*testing.B) (*subject, *subject) {
	return func(b *testing.B) (*subject, *subject) {
		// A shared core's speed at arithmetic can change by a third from one second to the next.
		reshapeRounds(b, 8**rounds, *roundTime/4)
		host, peer := newKey("gateway."+zone, algorithm), newKey("client."+zone, algorithm)
		settings := w.settings(b, testpeer.Settings{"HOST_KEY": keyFile(b, host), "TRUSTED_KEYS": trustFile(b, peer), "UPSTREAM_SIGN": "sigzero"})
		signed := prepared(names, true, func(n int) exchange { return withSIG0(peer, host.Public(), query(n)) })
		network := "udp"
		if algorithm == sigzero.MLDSA44 {
			network = "tcp"
		}
		return startProxy(b, "sig0proxy", settings, generator(network, outstanding, signed)),
			&subject{name: "the bare operations", bare: bareOperations(host.Signer())}
	}
}

// bareOperations uses only the standard library and circl. It goes through the load's queries:
// Ed25519 signs one message always alike, and the processor would learn every branch
// of verifying that signature.
func bareOperations(key crypto.Signer) func() {
	var queries [names][]byte
	for i := range queries {
		queries[i] = query(i)
	}
	public := key.Public()
	sign := func(data []byte) []byte { return testpeer.Must(key.Sign(rand.Reader, data, crypto.Hash(0))) }
	verify := func(data, signature []byte) bool { return ed25519.Verify(public.(ed25519.PublicKey), data, signature) }
	if private, ok := key.(*ecdsa.PrivateKey); ok {
		sign = func(data []byte) []byte {
			digest := sha256.Sum256(data)
			return testpeer.Must(ecdsa.SignASN1(rand.Reader, private, digest[:]))
		}
		verify = func(data, signature []byte) bool {
			digest := sha256.Sum256(data)
			return ecdsa.VerifyASN1(&private.PublicKey, digest[:], signature)
		}
	}
	if expanded, ok := public.(*mldsa44.PublicKey); ok {
		verify = func(data, signature []byte) bool { return mldsa44.Verify(expanded, data, nil, signature) }
	}
	n := 0
	return func() {
		n++
		data := queries[n%names]
		if sign(data); !verify(data, sign(data)) {
			panic("a good signature fails")
		}
	}
}

// hops returns two pairs of proxies, each pair on the one core.
func (w *world) hops(b *testing.B, l load) (keyed, signed *subject) {
	b.Helper()
	host := newKey("gateway."+zone, sigzero.ED25519)
	pair := func(name string, far testpeer.Settings, upstream string) *subject {
		far["HOST_KEY"] = keyFile(b, host)
		gateway := startProxy(b, "", w.settings(b, far), nil)
		near := startProxy(b, name, w.settings(b, testpeer.Settings{
			"UPSTREAM": upstream, "UPSTREAM_SIGNER": host.Public().Name(), "TRUSTED_KEYS": trustFile(b, host),
		}), l)
		near.pids = append(near.pids, gateway.pids...)
		return near
	}
	secure, open := "tls://"+testpeer.FreeAddr(b).String(), testpeer.FreeAddr(b).String()
	return pair("two sig0proxies", testpeer.Settings{"LISTEN": testpeer.FreeAddr(b).String() + "," + secure}, secure),
		pair("a hop with signed replies", testpeer.Settings{"LISTEN": open, "SIGN_REPLIES": "sigzero"}, open)
}
