package keycache

import "github.com/sig0proxy/sig0proxy/internal/format/wire"

// Proves reports whether a name's keys never rest on a server's word: they are pinned, or lie under
// one of [Trust.Anchors], where only DNSSEC counts.
func (r *Ring) Proves(name string) bool {
	parsed, err := wire.ParseName(name)
	return len(r.Pinned(name)) > 0 || err == nil && r.ownAnchors && r.validator.Covers(parsed)
}
