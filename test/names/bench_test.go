package registrar_test

import (
	"context"
	"fmt"
	"sync"
	"testing"
	"time"

	"github.com/miekg/dns"

	"github.com/sig0proxy/sig0proxy/internal/format/wire"
	"github.com/sig0proxy/sig0proxy/internal/stage/permit"
	"github.com/sig0proxy/sig0proxy/internal/stage/registrar"
	"github.com/sig0proxy/sig0proxy/internal/state/replay"
	"github.com/sig0proxy/sig0proxy/internal/testpeer"
)

// agreeable is a server on which every name is free and every update succeeds, so that
// only the registrar and its state file are measured.
var agreeable = registrar.Upstream{
	Ask: new(zone).ask,
	Send: func(_ context.Context, grant *permit.Grant) (*wire.Message, error) {
		return testpeer.Scan(grant.Message().Reply(nil, dns.RcodeSuccess, 0, wire.ExtendedError{})), nil
	},
}

// BenchmarkLeases renews and expires the same number of hosts among few and among many.
func BenchmarkLeases(b *testing.B) {
	const sample, atOnce = 4096, 64
	device, roomy := testpeer.NewDevice(""), options
	roomy.MaxNamesPerKey = 1 << 20
	for _, hosts := range []int{10_000, 100_000} {
		b.Run(fmt.Sprint(hosts), func(b *testing.B) {
			before, ledger := testpeer.LiveHeap(), newLedger(b)
			testpeer.NoError(b, replay.Persist(ledger, b.TempDir(), 256<<20))
			r := registrar.New(roomy, ledger, time.Minute)
			request := func(i int) registrar.Request {
				d := device.Named(fmt.Sprint("host", i))
				return granted(b, d.Register(7200, 1209600, "add "+d.Host+" AAAA 2001:db8::1"), agreeable)
			}
			apply := func(req registrar.Request) error {
				_, err := r.Apply(b.Context(), req)
				return err
			}
			// timed returns the microseconds that each of n calls has added.
			timed := func(n int, do func(i int) error) float64 {
				var wg sync.WaitGroup
				began := time.Now()
				for first := range atOnce {
					wg.Go(func() {
						for i := first; i < n; i += atOnce {
							if err := do(i); err != nil {
								b.Error(err)
							}
						}
					})
				}
				wg.Wait()
				return float64(time.Since(began).Microseconds()) / float64(n)
			}
			timed(hosts, func(i int) error { return apply(request(i)) })
			b.ReportMetric(float64(testpeer.LiveHeap()-before)/1e6, "MB")

			renewals := make([]registrar.Request, sample)
			for i := range renewals {
				renewals[i] = request(i * (hosts / sample))
			}
			b.ReportMetric(timed(sample, func(i int) error { return apply(renewals[i]) }), "µs/renewal")

			timed(sample, func(i int) error {
				return registrar.Release(b.Context(), ledger, renewals[i].Enrolment.Name, time.Now())
			})
			began := time.Now()
			defer expiring(r, agreeable)()
			testpeer.Eventually(b, "them to expire", func() bool { return r.Stats().Expired == 2*sample })
			b.ReportMetric(float64(time.Since(began).Microseconds())/sample, "µs/expiry")
			b.ReportMetric(0, "ns/op")
		})
	}
}
