package answercache

import (
	"slices"
	"time"

	"github.com/miekg/dns"

	"github.com/sig0proxy/sig0proxy/internal/format/wire"
)

const (
	// expiredTTL is the TTL that an expired answer gets (RFC 8767, 4).
	expiredTTL = 30 * time.Second
	// recheckAfter is how long after a failure the upstream is asked again (RFC 8767, 5).
	recheckAfter = 5 * time.Second
)

// ServeExpired keeps answers for up to limit after their TTL, for [Cache.LandExpired]. Call it before
// the cache is used.
func (c *Cache) ServeExpired(limit time.Duration) { c.maxExpired = limit }

// Proven says that the flight's reply is a prover's, and until when its proof holds. With the zero
// time, the reply is never served after its TTL.
func (f *Flight) Proven(until time.Time) { f.proven, f.provenUntil = true, until }

// keepUntil returns when a can no longer be served. That is before any signature ends that it has,
// or that it was proven by.
func (c *Cache) keepUntil(f *Flight, a *Answer, reply *wire.Message) time.Time {
	if !f.recursive {
		return time.Time{} // RFC 8767, 5. The policy of a proxy behind us asks without RD.
	}
	end := a.fetched.Add(a.lifetime + c.maxExpired)
	if f.proven && f.provenUntil.Before(end) {
		end = f.provenUntil
	}
	const expirationAt = 8 // RFC 4034, 3.1
	for r := range reply.Records() {
		if data := reply.Data(r); (r.Type == dns.TypeRRSIG || r.Type == dns.TypeSIG) && len(data) >= expirationAt+4 {
			left := int32(be.Uint32(data[expirationAt:]) - uint32(a.fetched.Unix())) // Serial arithmetic.
			if expires := time.Unix(a.fetched.Unix()+int64(left), 0); expires.Before(end) {
				end = expires
			}
		}
	}
	return end
}

// LandExpired is for a flight that no upstream could answer. If there is an expired answer to stand
// in, it ends the flight with that. Otherwise it returns nil, and the flight has yet to be ended.
func (c *Cache) LandExpired(f *Flight, now time.Time) *Answer {
	if c.maxExpired == 0 {
		return nil
	}
	s := c.shardOf(f.hash)
	s.mu.Lock()
	a, ok := s.answers.Peek(f.hash)
	if !ok || a.key != f.key || !now.Before(a.keepUntil) || !s.current(a) {
		s.mu.Unlock()
		return nil
	}
	if a.expired || now.Sub(a.fetched) >= a.lifetime { // Otherwise a later flight has brought it.
		a = a.expiredCopy(now)
		s.answers.Add(f.hash, a)
		s.stats.Expired += 1 + uint64(len(f.waiters))
	}
	s.endFlight(f)
	s.mu.Unlock()
	f.resume(a, nil)
	return a
}

// expiredCopy returns a as it is served after its TTL. It is cached until the next try.
func (a *Answer) expiredCopy(now time.Time) *Answer {
	stale, left := *a, a.keepUntil.Sub(now)
	stale.message, stale.fetched, stale.lifetime, stale.expired = slices.Clone(a.message), now, min(recheckAfter, left), true
	for _, off := range a.ttls {
		be.PutUint32(stale.message[off:], uint32(min(expiredTTL, left)/time.Second))
	}
	if !a.proven { // We cannot know whether the signatures behind the upstream's AD still hold.
		wire.SetFlags(stale.message, wire.Flags(stale.message)&^wire.FlagAD)
	}
	return &stale
}

// withExpiredError adds the Extended DNS Error of an expired answer to msg, in place.
func withExpiredError(msg []byte) []byte {
	var m wire.Message
	if m.ScanLoosely(msg, wire.TypeSIGZERO) != nil {
		return msg
	}
	code := dns.ExtendedErrorCodeStaleAnswer
	if m.Rcode() == dns.RcodeNameError {
		code = dns.ExtendedErrorCodeStaleNXDOMAINAnswer
	}
	return m.WithOption(msg, dns.EDNS0EDE, be.AppendUint16(nil, code))
}

func (c *Cache) forget(f *Flight) {
	s := c.shardOf(f.hash)
	s.mu.Lock()
	defer s.mu.Unlock()
	s.answers.Remove(f.hash)
}
