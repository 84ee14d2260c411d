package soak

import (
	"context"
	"fmt"
	"maps"
	"math/rand/v2"
	"slices"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/miekg/dns"

	"github.com/sig0proxy/sig0proxy/internal/format/wire"
	"github.com/sig0proxy/sig0proxy/internal/testpeer"
)

// Leases have a zone of their own, since an expiry is an update that no client has made.
const (
	leasedZone = "leased.test."
	// The operator's record is there from the start, so no lease on it may take it away.
	operatorsName = "operator." + leasedZone
	leaseSeconds  = 2
	leaseSeen     = "lease seen in force"
)

func leasedRecord(name string) string { return name + " 300 IN TXT leased" }

// leases are what clients have been promised. They are safe for concurrent use.
type leases struct {
	names atomic.Int64

	mu    sync.Mutex
	until map[string]time.Time
}

func (l *leases) promise(name string, until time.Time) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.until == nil {
		l.until = map[string]time.Time{}
	}
	l.until[name] = until
}

func (l *leases) inForce() map[string]time.Time {
	l.mu.Lock()
	defer l.mu.Unlock()
	maps.DeleteFunc(l.until, func(_ string, until time.Time) bool { return until.Before(time.Now()) })
	return maps.Clone(l.until)
}

// leasing takes new names and renews recent ones, which may be about to expire.
func (c *chain) leasing(d *door) kind {
	var recent []string // Each door has its own, since the doors share no ledger.
	k := kind{name: "lease at the " + d.name}
	k.try = func(ctx context.Context, rng *rand.Rand) bool {
		name := fmt.Sprintf("host%d.%s", c.leases.names.Add(1), leasedZone)
		switch n := rng.IntN(8); {
		case n == 0:
			name = operatorsName
		case n < 4 && len(recent) > 0:
			name = pick(rng, recent)
		default:
			recent = append(recent[max(0, len(recent)-15):], name)
		}
		request, began := testpeer.WithLease(testpeer.Update(leasedZone, "add "+leasedRecord(name)), leaseSeconds), time.Now()
		reply, err := c.signingClient(d, pick(rng, testpeer.Schemes), rng).Update(ctx, request)
		if err != nil || reply.Err() != nil || wire.Has(reply.Bytes, wire.FlagTC) {
			return false
		}
		c.leases.promise(name, began.Add(leaseSeconds*time.Second).Truncate(time.Millisecond))
		return slices.Equal(testpeer.LeaseOf(reply.Bytes), []uint32{leaseSeconds})
	}
	// A lease of unknown outcome takes eight seconds to clear, which a short run has only at its start.
	k.rests = func() bool {
		return !long() && c.tally.get(leaseSeen).good > 0 && len(c.tally.unmet([]quota{k.quota()})) == 0
	}
	return k
}

// leasedNames asks the primary itself.
func (c *chain) leasedNames(ctx context.Context) (names []string, err error) {
	records, _, err := fetch(ctx, c.primaryClient(), testpeer.Query(leasedZone, dns.TypeAXFR))
	for _, rr := range records {
		if rr.Header().Rrtype == dns.TypeTXT {
			names = append(names, rr.Header().Name)
		}
	}
	return names, err
}

// inspections hold the zone to the leases that were in force from before one until after it.
func (c *chain) inspections() kind {
	return kind{name: "look at the leased zone", try: func(ctx context.Context, _ *rand.Rand) bool {
		defer time.Sleep(backoff)
		promised := c.leases.inForce()
		names, err := c.leasedNames(ctx)
		if err != nil {
			return false
		}
		for name, until := range promised {
			if left := time.Until(until); left > 0 && !slices.Contains(names, name) {
				c.ledger.noteBroken("records gone before the end of their leases", fmt.Sprintf("%s, with %s left", name, left))
			} else if left > 0 {
				c.tally.add(leaseSeen)
			}
		}
		return true
	}}
}

// checkLeases waits for the last lease to end. Then only the operator's record may be left.
func (c *chain) checkLeases(t *testing.T, found findings) {
	var names []string
	for deadline := time.Now().Add(settleTime); len(names) != 1 && time.Now().Before(deadline); time.Sleep(rest()) {
		var err error
		if names, err = c.leasedNames(t.Context()); err != nil {
			t.Fatalf("reading the leased zone: %v", err)
		}
	}
	for _, name := range names {
		found.note(name != operatorsName, "records that outlived their leases", name)
	}
	found.note(!slices.Contains(names, operatorsName), "records of the operator's that a lease took away", operatorsName)
}
