package registrar_test

import (
	"context"
	"slices"
	"testing"
	"testing/synctest"
	"time"

	"github.com/sig0proxy/sig0proxy/internal/format/wire"
	"github.com/sig0proxy/sig0proxy/internal/stage/permit"
	"github.com/sig0proxy/sig0proxy/internal/stage/registrar"
	"github.com/sig0proxy/sig0proxy/internal/testpeer"
)

// slow returns the zone at the end of a link that holds each update back.
func (z *zone) slow(delay time.Duration) registrar.Upstream {
	return registrar.Upstream{Ask: z.ask, Send: func(ctx context.Context, grant *permit.Grant) (*wire.Message, error) {
		time.Sleep(delay)
		return z.send(ctx, grant)
	}}
}

func TestARenewalAndAnExpiryNeverCross(t *testing.T) {
	for renewAt := 20 * time.Second; renewAt < 40*time.Second; renewAt += 750 * time.Millisecond {
		for _, delays := range [][2]time.Duration{{5 * time.Second, 0}, {0, 5 * time.Second}} {
			synctest.Test(t, func(t *testing.T) {
				z, ledger := new(zone), newLedger(t)
				renewing := registrar.New(options, ledger, updateTimeout)
				defer expiring(registrar.New(options, ledger, updateTimeout), z.slow(delays[0]))()
				update := testpeer.WithLease(testpeer.Update(zoneText, "add www A 192.0.2.1"), 30)
				testpeer.Must(renewing.Apply(t.Context(), granted(t, update, z.upstream())))

				time.Sleep(renewAt)
				testpeer.Must(renewing.Apply(t.Context(), granted(t, update, z.slow(delays[1]))))
				time.Sleep(20 * time.Second)
				if !slices.ContainsFunc(z.all(), adds(update)[0].Same) {
					t.Errorf("renewed after %s with the delays %v, the record is gone", renewAt, delays)
				}
				time.Sleep(20 * time.Second)
				if len(z.all()) > 0 {
					t.Errorf("renewed after %s with the delays %v, the record never expires", renewAt, delays)
				}
			})
		}
	}
}
