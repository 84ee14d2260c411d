package keycache

import (
	"crypto"
	"slices"

	"github.com/sig0proxy/sig0proxy/sigzero"
)

// Trusts reports whether [Trust.Filter] lets a key count, wherever that came from. The other
// methods return a name's keys unfiltered, so that a name with a bad key still counts as pinned.
func (r *Ring) Trusts(key *sigzero.PublicKey) bool { return r.filter == nil || r.filter(key) }

// Trusted returns those of some keys that the ring trusts.
func (r *Ring) Trusted(keys []*sigzero.PublicKey) []*sigzero.PublicKey {
	return slices.DeleteFunc(slices.Clone(keys), func(key *sigzero.PublicKey) bool { return !r.Trusts(key) })
}

// Vouches reports whether a key is trusted, may authenticate, and is that of a TLS peer.
func (r *Ring) Vouches(key *sigzero.PublicKey, peer crypto.PublicKey) bool {
	return key.Usable() && r.Trusts(key) && key.Holds(peer)
}
