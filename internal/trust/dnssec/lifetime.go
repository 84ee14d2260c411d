package dnssec

import "time"

// A lifetime has two ends. Data inherits the end of each signature above it in
// the chain, but not the TTLs, or all that one zone signed would expire at once.
type lifetime struct{ ttl, signatures time.Time }

func (l lifetime) ends() time.Time { return earlier(l.ttl, l.signatures) }

func (l lifetime) within(limit lifetime) lifetime {
	return lifetime{earlier(l.ttl, limit.ttl), earlier(l.signatures, limit.signatures)}
}

// lasting returns a lifetime that only a TTL limits.
func (v *validation) lasting(ttl time.Duration) lifetime {
	const beyondAnySignature = 1 << 31 * time.Second
	return lifetime{ttl: v.start.Add(ttl), signatures: v.start.Add(beyondAnySignature)}
}

func earlier(a, b time.Time) time.Time {
	if b.Before(a) {
		return b
	}
	return a
}
