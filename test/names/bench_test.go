package names

import (
	"context"
	"fmt"
	"net/netip"
	"sync"
	"testing"
	"time"

	"github.com/miekg/dns"

	"github.com/sig0proxy/sig0proxy/internal/format/wire"
	"github.com/sig0proxy/sig0proxy/internal/names"
	"github.com/sig0proxy/sig0proxy/internal/stage/auditlog"
	"github.com/sig0proxy/sig0proxy/internal/stage/permit"
	"github.com/sig0proxy/sig0proxy/internal/state/ledger"
	"github.com/sig0proxy/sig0proxy/internal/state/statefile"
	"github.com/sig0proxy/sig0proxy/internal/testpeer"
	"github.com/sig0proxy/sig0proxy/internal/trust/policy"
)

// agreeable is a server on which every name is free and every update succeeds, so that only the
// registrar and its state file are measured.
var agreeable = names.Upstream{
	Ask: newServer(layout{}).ask,
	Send: func(_ context.Context, grant *permit.Grant) (*wire.Message, error) {
		return testpeer.Scan(grant.Message().Reply(nil, dns.RcodeSuccess, 0, wire.ExtendedError{})), nil
	},
}

// BenchmarkLeases renews and expires the same number of hosts among few and among many.
func BenchmarkLeases(b *testing.B) {
	const sample = 4096
	key := device("")
	for _, hosts := range []int{10_000, 100_000} {
		b.Run(fmt.Sprint(hosts), func(b *testing.B) {
			before := testpeer.LiveHeap()
			file := testpeer.Must(statefile.Open(statefile.Options{Dir: b.TempDir(), MaxSize: 256 << 20, Now: time.Now, Dense: []string{statefile.Entries}}))
			defer file.Close()
			options := layout{maxNames: 1 << 20, perSource: 1 << 20, perKey: 1 << 20}.options()
			options.Ledger = ledger.InFile(file)
			r := replica{
				simulated: &simulated{TB: b, policy: testpeer.Must(policy.Parse("POLICY", rules)), source: netip.MustParseAddr("127.0.0.1")},
				Registrar: names.New(options, time.Minute),
			}
			request := func(i int, lease, keyLease uint32) names.Request {
				d := key.Named(fmt.Sprint("host", i))
				req := testpeer.Must(r.admit(d.Register(lease, keyLease, "add "+d.Host+" AAAA 2001:db8::1")))
				req.Upstream = agreeable
				return req
			}
			apply := func(req names.Request) { testpeer.Must(r.Apply(b.Context(), req)) }
			timed(hosts, func(i int) { apply(request(i, 7200, 1209600)) })
			b.ReportMetric(float64(testpeer.LiveHeap()-before)/1e6, "MB")

			renewals := make([]names.Request, sample)
			for i := range renewals {
				renewals[i] = request(i*(hosts/sample), 1, 1)
			}
			b.ReportMetric(timed(sample, func(i int) { apply(renewals[i]) }), "µs/renewal")

			time.Sleep(time.Second) // Those leases end.
			ctx, stop := context.WithCancel(b.Context())
			began, site := time.Now(), names.Site{Upstream: func(wire.Name) names.Upstream { return agreeable }, Report: func(auditlog.Expiry) {}}
			var expiring sync.WaitGroup
			expiring.Go(func() { r.Expire(ctx, site) })
			testpeer.Eventually(b, "them to expire", func() bool { return r.Stats().Expired == 2*sample })
			b.ReportMetric(float64(time.Since(began).Microseconds())/sample, "µs/expiry")
			b.ReportMetric(0, "ns/op")
			stop()
			expiring.Wait()
		})
	}
}

// timed makes n calls, 64 at once, and returns the microseconds that each has added.
func timed(n int, do func(i int)) float64 {
	const atOnce = 64
	var wg sync.WaitGroup
	began := time.Now()
	for first := range atOnce {
		wg.Go(func() {
			for i := first; i < n; i += atOnce {
				do(i)
			}
		})
	}
	wg.Wait()
	return float64(time.Since(began).Microseconds()) / float64(n)
}
