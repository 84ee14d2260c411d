package server

import (
	"context"
	"crypto"
	"math"
	"slices"
	"time"

	"github.com/sig0proxy/sig0proxy/internal/daemon/config"
	"github.com/sig0proxy/sig0proxy/internal/format/wire"
	"github.com/sig0proxy/sig0proxy/internal/state/keylist"
	"github.com/sig0proxy/sig0proxy/internal/trust/fingerprint"
	"github.com/sig0proxy/sig0proxy/keycache"
	"github.com/sig0proxy/sig0proxy/sigzero"
)

const (
	// revocationPoll is how often Redis is asked, so that a revocation holds within a second.
	revocationPoll = 200 * time.Millisecond
	// firstReadWait is how long start-up waits for the revocations.
	firstReadWait = time.Second
	// maxLoggedRevocations is how many changes at once get a line each.
	maxLoggedRevocations = 100
)

// keyLists is the server's side of the store's lists of keys.
type keyLists struct {
	revoked *keylist.Revoked
	uses    *keylist.Recorder
	// recheck says that connections may rely on a revoked key, and reloaded that the store may lack
	// the keys in the settings.
	recheck, reloaded wakeUp
}

// A wakeUp tells one goroutine that it has work.
type wakeUp chan struct{}

func (w wakeUp) send() {
	select {
	case w <- struct{}{}:
	default:
	}
}

func (s *Server) newKeyLists() keyLists {
	return keyLists{keylist.NewRevoked(s.store.Keys(), s.applyRevocations), keylist.NewRecorder(), make(wakeUp, 1), make(wakeUp, 1)}
}

// readRevocations gives up after a while. watchStore tells the log why.
func (s *Server) readRevocations(wait time.Duration) error {
	ctx, cancel := context.WithTimeout(s.ctx, wait)
	defer cancel()
	return s.keys.revoked.Refresh(ctx)
}

// watchRevocations keeps the copy of the revocations current, until Close.
func (s *Server) watchRevocations() {
	var poll <-chan time.Time
	if s.store.Shared() {
		poll = time.Tick(revocationPoll)
	}
	for failed := false; ; {
		select {
		case <-poll:
		case <-s.store.Keys().Changed():
		case <-s.ctx.Done():
			return
		}
		err := s.readRevocations(storeTimeout)
		if failed && err == nil { // The store may have come back empty.
			s.keys.reloaded.send()
		}
		failed = err != nil
	}
}

// applyRevocations drops what a key that is now revoked has vouched for.
func (s *Server) applyRevocations(news keylist.News) {
	if news.Lost > 0 {
		s.log.Warn().Int("keys", news.Lost).Msg("the store had lost revocations, and has them again")
		return
	}
	s.keys.recheck.send()
	s.upstreams.forgetKeysFrom(news.Changes)
	s.dropAnswers()
	if news.First || len(news.Changes) > maxLoggedRevocations {
		s.log.Info().Int("revoked_keys", s.keys.revoked.Len()).Msg("read the list of revoked keys")
		return
	}
	for _, r := range news.Changes {
		message := "an operator has revoked a key"
		if r.Restored {
			message = "an operator has restored a key"
		}
		s.log.Info().Stringer("fingerprint", r.Fingerprint).Str("name", r.Name).Msg(message)
	}
}

func (s *Server) dropAnswers() {
	if s.answers != nil {
		s.answers.Drop(wire.Root)
	}
}

// closeRevokedConnections works apart from watchRevocations, since it may wait for lookups.
func (s *Server) closeRevokedConnections() {
	for {
		select {
		case <-s.keys.recheck:
		case <-s.ctx.Done():
			return
		}
		for _, client := range s.upstreams.clients {
			client.Recheck()
		}
		s.dropAnswers() // They may have come over those connections.
	}
}

// forgetKeysFrom empties the key cache if an upstream's signer may be among the revoked keys. Whoever
// has that key could have answered any lookup.
func (u *Upstreams) forgetKeysFrom(changes []keylist.Revocation) {
	for _, r := range u.routes {
		for _, signer := range r.Signers {
			keys := u.Rules().Keys.Peek(signer)
			if slices.ContainsFunc(changes, func(c keylist.Revocation) bool {
				isKey := func(key *sigzero.PublicKey) bool { return fingerprint.Of(key) == c.Fingerprint }
				return !c.Restored && (c.Name == signer || len(keys) == 0 || slices.ContainsFunc(keys, isKey))
			}) {
				u.keys.ForgetAll()
				return
			}
		}
	}
}

// certificateAlgorithms has one for each kind of key that both a certificate and a KEY record can hold.
var certificateAlgorithms = []sigzero.Algorithm{sigzero.RSASHA256, sigzero.ECDSAP256SHA256, sigzero.ECDSAP384SHA384, sigzero.ED25519}

// isRevokedPeer needs no lookup, which the peer could hold up.
func (u *Upstreams) isRevokedPeer(peer crypto.PublicKey) bool {
	return slices.ContainsFunc(certificateAlgorithms, func(algorithm sigzero.Algorithm) bool {
		key, err := sigzero.NewPublicKey(".", sigzero.FlagsHost, algorithm, peer)
		return err == nil && u.revoked.Has(key)
	})
}

// recordKeys tells the store which keys are in the settings and in use, until Close. Only the keys
// command reads that, so a failure stops nothing.
func (s *Server) recordKeys() {
	for pause := time.Duration(0); s.sleep(pause); {
		select {
		case <-s.keys.reloaded:
			pause = s.storeConfiguredKeys()
		case <-s.keys.uses.Waiting():
			pause = s.storeUses()
		case <-s.ctx.Done():
			return
		}
	}
}

func (s *Server) storeConfiguredKeys() (pause time.Duration) {
	ctx, cancel := context.WithTimeout(s.ctx, storeTimeout)
	defer cancel()
	if err := s.store.Keys().SetConfigured(ctx, configuredKeys(s.files())); err != nil {
		s.log.Debug().AnErr("cause", err).Msg("the keys in the settings could not be stored")
		s.keys.reloaded.send()
		return storeInterval
	}
	return 0
}

func (s *Server) storeUses() (pause time.Duration) {
	ctx, cancel := context.WithTimeout(s.ctx, storeTimeout)
	defer cancel()
	pause, err := s.keys.uses.Flush(ctx, s.store.Keys())
	if err != nil {
		s.log.Debug().AnErr("cause", err).Msg("the last uses of keys could not be stored")
	}
	return pause
}

func configuredKeys(files *config.Files) (keys []keylist.Use) {
	if files.HostKey != nil {
		keys = append(keys, keylist.Use{Key: keylist.Describe(files.HostKey.Public()), Origin: keylist.Own})
	}
	for _, key := range files.TrustedKeys {
		keys = append(keys, keylist.Use{Key: keylist.Describe(key), Origin: keylist.Pinned})
	}
	return keys
}

// KeysOf returns the keys that a name has now, also outside KEY_ZONES: its pinned ones, or else those
// in the DNS and in the cache. With an error it returns the last.
func (u *Upstreams) KeysOf(ctx context.Context, name wire.Name) ([]*sigzero.PublicKey, error) {
	g := u.current.Load()
	cached, trust := g.rules.Keys.Peek(name.String()), g.trust
	trust.Zones = []string{name.String()}
	// A thief could hide a key behind as many as the proxy's cache keeps. A message bounds their number.
	empty := keycache.New(keycache.Options{Size: 1, KeysPerName: math.MaxInt, Timeout: u.settings.UpstreamTimeout, OnPanic: u.guard})
	defer empty.Close()
	ring, err := empty.Ring(trust)
	if err != nil {
		return cached, err
	}
	found, err := ring.Keys(ctx, keycache.Request{Name: name.String()})
	return slices.Concat(cached, found), err
}
