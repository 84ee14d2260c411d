package server

import (
	"context"
	"time"

	"github.com/sig0proxy/sig0proxy/internal/state/keylist"
)

// keepOwnKeysListed sees to it that the store knows the keys that this proxy relies on. A thief can add
// any of them to the stolen name, and "keys revoke" skips only those that it finds in the store.
func (s *Server) keepOwnKeysListed() {
	if s.store.Volatile() {
		return
	}
	ring := s.upstreams.Rules().Keys
	for _, route := range s.settings.AllRoutes() {
		for _, signer := range route.Signers {
			// A pinned key is among our configured keys, but gateways in other namespaces see only the uses.
			origin := keylist.LookedUp
			if len(ring.Pinned(signer.String())) > 0 {
				origin = keylist.Pinned
			}
			for _, key := range ring.Peek(signer.String()) {
				s.keys.uses.Note(keylist.Use{Key: keylist.Describe(key), Origin: origin, Time: time.Now()})
			}
		}
	}
	ctx, cancel := context.WithTimeout(s.ctx, storeTimeout)
	defer cancel()
	// Redis can lose its data between two questions, so that none of them fails.
	if has, err := s.store.Keys().HasConfigured(ctx); err == nil && !has && len(configuredKeys(s.files())) > 0 {
		s.keys.reloaded.send()
	}
}
