package dnssec

import "time"

// A lifetime ends with a TTL or with a signature. Data inherits the expiry of each signature
// above it in the chain. It does not inherit their TTLs, or all of a zone's data would expire at once.
type lifetime struct {
	ttl, signatures time.Time
	// weak is inherited too. It means that the chain has SHA-1 or a short RSA key in it. Such data is
	// checked like any other, and then counts as unsigned.
	weak bool
}

func (l lifetime) ends() time.Time { return earlier(l.ttl, l.signatures) }

func (l lifetime) within(limit lifetime) lifetime {
	return lifetime{earlier(l.ttl, limit.ttl), earlier(l.signatures, limit.signatures), l.weak || limit.weak}
}

// lifetimeOf returns a lifetime that only a TTL limits.
func (v *validation) lifetimeOf(ttl time.Duration) lifetime {
	const beyondAnySignature = 1 << 31 * time.Second
	return lifetime{ttl: v.start.Add(ttl), signatures: v.start.Add(beyondAnySignature)}
}

func earlier(a, b time.Time) time.Time {
	if b.Before(a) {
		return b
	}
	return a
}
