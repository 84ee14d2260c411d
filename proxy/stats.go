package proxy

import (
	"sync/atomic"
	"time"

	"github.com/miekg/dns"

	"github.com/sig0proxy/sig0proxy/internal/format/wire"
	"github.com/sig0proxy/sig0proxy/internal/stage/auditlog"
	"github.com/sig0proxy/sig0proxy/internal/stage/auth"
	"github.com/sig0proxy/sig0proxy/internal/stage/outcome"
	"github.com/sig0proxy/sig0proxy/internal/stage/refusal"
)

// latencyBounds are the upper ends of the histogram's buckets.
var latencyBounds = [...]time.Duration{
	100 * time.Microsecond, 250 * time.Microsecond, 500 * time.Microsecond,
	time.Millisecond, 2500 * time.Microsecond, 5 * time.Millisecond, 10 * time.Millisecond, 25 * time.Millisecond,
	50 * time.Millisecond, 100 * time.Millisecond, 250 * time.Millisecond, 500 * time.Millisecond,
	time.Second, 2500 * time.Millisecond, 5 * time.Second,
}

const (
	schemeCount = wire.SIGZERO + 1
	// otherRcode counts for every RCODE above those of RFC 2136.
	otherRcode = dns.RcodeNotZone + 1
)

// counters are plain arrays, so that counting a request takes no lock and no lookup.
type counters struct {
	requests            [auth.ClassCount][schemeCount][outcome.Count]atomic.Uint64
	reasons             [refusal.Count]atomic.Uint64
	queries, privileged histogram
	limitedReplies      atomic.Uint64

	queryRcodes, privilegedRcodes rcodes
}

// rcodes counts the upstreams' replies that clients got.
type rcodes [otherRcode + 1]atomic.Uint64

func (r *rcodes) snapshot() map[string]uint64 {
	counts := map[string]uint64{"other": r[otherRcode].Load()}
	for rcode := range otherRcode {
		counts[wire.RcodeName(rcode)] = r[rcode].Load()
	}
	return counts
}

type histogram struct {
	buckets [len(latencyBounds) + 1]atomic.Uint64
	micros  atomic.Uint64
}

func (c *counters) countEnding(class auth.Class, scheme wire.Scheme, kind outcome.Kind, why refusal.Reason) {
	c.requests[class][scheme][kind].Add(1)
	if why != refusal.None {
		c.reasons[why].Add(1)
	}
}

func (c *counters) count(e *auditlog.Entry) {
	why, _ := refusal.Of(e.Refusal)
	c.countEnding(e.Request.Class(), e.Request.Message().Scheme, e.Outcome, why)
	h, byRcode, rcode := &c.queries, &c.queryRcodes, e.Hop.Rcode
	if e.Request.Privileged() {
		h, byRcode, rcode = &c.privileged, &c.privilegedRcodes, e.Audit.Rcode
	}
	if e.Outcome == outcome.Forwarded || e.Outcome == outcome.Passed {
		byRcode[min(rcode, otherRcode)].Add(1)
	}
	took, i := time.Since(e.Request.Arrived()), 0
	for i < len(latencyBounds) && took > latencyBounds[i] {
		i++
	}
	h.buckets[i].Add(1)
	h.micros.Add(uint64(took.Microseconds()))
}

// Stats is what a Proxy has done so far. Every string in it is from a fixed set.
type Stats struct {
	// Requests has the combinations that have occurred.
	Requests map[RequestKind]uint64
	// Refusals has every reason.
	Refusals            map[string]uint64
	Queries, Privileged Latency
	// InFlight is the weight of the requests in progress.
	InFlight int
	Leases   LeaseStats
	// LimitedReplies counts those that were shortened for their network's rate.
	LimitedReplies uint64
	// Unverified counts the exchanges with an upstream that failed because no reply could
	// be verified. It has every cause.
	Unverified map[string]uint64
	// QueryRcodes and PrivilegedRcodes count the requests that were forwarded or passed, by the
	// RCODE that the upstream gave. They have each one up to NOTZONE, and "other".
	QueryRcodes, PrivilegedRcodes map[string]uint64
}

// LeaseStats is how expiry is doing.
type LeaseStats struct {
	// Expired counts records, and Failures tries.
	Expired, Failures uint64
	// Lag is the longest that a record has lately been seen to outlive its lease.
	Lag time.Duration
}

// A RequestKind is a class of request, its scheme, and how it ended.
type RequestKind struct{ Class, Scheme, Outcome string }

// Latency is a histogram of the time from a request to its answer.
type Latency struct {
	Count   uint64
	Seconds float64
	// Within maps seconds to the number of requests that took no longer.
	Within map[float64]uint64
}

// Stats returns the counts so far.
func (p *Proxy) Stats() Stats {
	c := &p.counters
	s := Stats{
		Requests: map[RequestKind]uint64{}, Refusals: map[string]uint64{},
		Queries: c.queries.snapshot(), Privileged: c.privileged.snapshot(), InFlight: p.inFlight.InUse(),
		Leases: LeaseStats(p.registrar.Stats()), LimitedReplies: c.limitedReplies.Load(), Unverified: p.hops.Unverified(),
		QueryRcodes: c.queryRcodes.snapshot(), PrivilegedRcodes: c.privilegedRcodes.snapshot(),
	}
	for class := range auth.ClassCount {
		for scheme := range schemeCount {
			for kind := range outcome.Count {
				if n := c.requests[class][scheme][kind].Load(); n > 0 {
					s.Requests[RequestKind{class.String(), scheme.String(), kind.String()}] = n
				}
			}
		}
	}
	for why := refusal.None + 1; why < refusal.Count; why++ {
		s.Refusals[why.Label()] = c.reasons[why].Load()
	}
	return s
}

func (h *histogram) snapshot() Latency {
	l := Latency{Seconds: float64(h.micros.Load()) / 1e6, Within: map[float64]uint64{}}
	for i, bound := range latencyBounds {
		l.Count += h.buckets[i].Load()
		l.Within[bound.Seconds()] = l.Count
	}
	l.Count += h.buckets[len(latencyBounds)].Load()
	return l
}
