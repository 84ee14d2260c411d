package registrar_test

import (
	"context"
	"net/netip"
	"sync"
	"testing"
	"time"

	"github.com/sig0proxy/sig0proxy/internal/format/wire"
	"github.com/sig0proxy/sig0proxy/internal/stage/auth"
	"github.com/sig0proxy/sig0proxy/internal/stage/permit"
	"github.com/sig0proxy/sig0proxy/internal/stage/registrar"
	"github.com/sig0proxy/sig0proxy/internal/state/replay"
	"github.com/sig0proxy/sig0proxy/internal/testpeer"
	"github.com/sig0proxy/sig0proxy/internal/trust/policy"
	"github.com/sig0proxy/sig0proxy/sigzero"
)

const updateTimeout = 10 * time.Second

var (
	rules   = testpeer.Must(policy.Parse("POLICY", "register 192.0.2.0/24 example.test; grant 192.0.2.0/24 zonesub;"))
	options = registrar.Options{
		Leases: true, LeaseMin: 30 * time.Second, LeaseMax: 2 * time.Hour, KeyLeaseMax: 336 * time.Hour,
		MaxNames: 1 << 20, MaxNamesPerSource: 1 << 20, MaxNamesPerKey: 100,
	}
)

// granted takes an update through the stages before the registrar.
func granted(t testing.TB, update []byte, upstream registrar.Upstream) registrar.Request {
	t.Helper()
	req, err := admit(t, update, upstream)
	testpeer.NoError(t, err)
	return req
}

func admit(t testing.TB, update []byte, upstream registrar.Upstream) (_ registrar.Request, err error) {
	in, source := new(auth.Request), netip.MustParseAddr("192.0.2.1")
	if err := in.Read(update, &sigzero.Verifier{Type: wire.TypeSIGZERO}, time.Now()); err != nil {
		return registrar.Request{}, err
	}
	req := registrar.Request{Message: in.Message(), Source: source, Proven: true, Upstream: upstream, Reserves: func(wire.Name) bool { return false }}
	standing := permit.StandingOf(in, source, rules)
	if e := standing.Enrolment; e != nil {
		if err := in.VerifyEnrolment(e, in.Candidates(e, in.OfferedKeys(e))); err != nil {
			return req, err
		}
		req.Key = in.Proofs()[0].Key
	}
	req.Ruling, err = permit.Decide(t.Context(), permit.Case{
		Request: in, Standing: standing, Source: source, Proven: true, Policy: rules, SIGZEROType: wire.TypeSIGZERO, Ask: upstream.Ask,
	})
	return req, err
}

func newLedger(t testing.TB) replay.Store {
	store := testpeer.Must(replay.Open("memory", 1))
	t.Cleanup(func() { _ = store.Close() })
	return store
}

// expiring runs a registrar's expiry until the function that it returns is called.
func expiring(r *registrar.Registrar, upstream registrar.Upstream) (stop func()) {
	ctx, cancel := context.WithCancel(context.Background())
	var wg sync.WaitGroup
	wg.Go(func() {
		r.Expire(ctx, func(wire.Name) registrar.Upstream { return upstream }, func(registrar.Expiry) {})
	})
	return func() {
		cancel()
		wg.Wait()
	}
}
