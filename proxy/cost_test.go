package proxy

import (
	"crypto"
	"io"
	"slices"
	"testing"
	"time"

	"github.com/miekg/dns"

	"github.com/sig0proxy/sig0proxy/internal/base/budget"
	"github.com/sig0proxy/sig0proxy/internal/format/wire"
	"github.com/sig0proxy/sig0proxy/internal/stage/auth"
	"github.com/sig0proxy/sig0proxy/internal/testpeer"
	"github.com/sig0proxy/sig0proxy/sigzero"
)

func TestWhatEachAlgorithmCosts(t *testing.T) {
	for algorithm, want := range map[sigzero.Algorithm]struct{ verify, verifyLong, sign int }{
		sigzero.ED25519: {1, 2, 1}, sigzero.ED448: {6, 7, 2}, sigzero.RSASHA256: {3, 4, 16}, sigzero.MLDSA44: {2, 5, 3},
	} {
		c := testpeer.NewCredential("host.test", wire.SIG0).WithAlgorithm(algorithm)
		verify := func(size int) int {
			var r auth.Request
			request := c.Sign(testpeer.WithSize(testpeer.Query("host.test", dns.TypeA), wire.Additional, size))
			testpeer.NoError(t, r.Read(request, &sigzero.Verifier{Type: sigzero.DefaultType}, time.Now()))
			return verifyCost(&r)
		}
		got := want
		if got.verify, got.verifyLong, got.sign = verify(100), verify(60_000), signCost(auth.Host{Key: c.Key}); got != want {
			t.Errorf("%s: got %+v, want %+v", algorithm, got, want)
		}
	}
}

// A forger gives a wrong signature of the right length for a 4096-bit key.
type forger struct{ key *sigzero.PublicKey }

func (f forger) Public() crypto.PublicKey { return f.key.Key() }

func (forger) Sign(io.Reader, []byte, crypto.SignerOpts) ([]byte, error) {
	return slices.Repeat([]byte{1}, 512), nil
}

func TestAForgeryIsChargedForItsKeys(t *testing.T) {
	costly, usual := testpeer.CostlyKey("host.test"), testpeer.NewCredential("host.test", wire.SIG0)
	query := testpeer.Query("host.test", dns.TypeA)
	withCostly := usual
	withCostly.Key = testpeer.Must(sigzero.NewPrivateKey(costly, forger{costly}))
	for name, c := range map[string]struct {
		request    []byte
		candidates []auth.Sender
		cost       int
	}{
		"a usual key":       {usual.Forge(query), []auth.Sender{{Key: usual.Key.Public()}}, 1},
		"keys with one tag": {usual.Forge(query), slices.Repeat([]auth.Sender{{Key: usual.Key.Public()}}, 3), 3},
		"a long exponent":   {withCostly.Sign(query), []auth.Sender{{Key: costly}}, 21},
	} {
		const rate = 1000
		p, r := &Proxy{crypto: budget.New(rate, 0)}, &request{source: Source{Proven: true}}
		p.crypto.Age = func() time.Duration { return time.Hour }
		testpeer.NoError(t, r.in.Read(c.request, &sigzero.Verifier{Type: sigzero.DefaultType}, time.Now()))
		if !p.afford(r) || p.verify(r, c.candidates) == nil {
			t.Fatalf("%s: it is %s", name, r.in.Class())
		}
		paid := rate
		for p.crypto.Take(r.payer(), 1) {
			paid--
		}
		if want := (1 + forgeryFine) * c.cost; paid != want {
			t.Errorf("%s: it cost %d units, want %d", name, paid, want)
		}
	}
}
