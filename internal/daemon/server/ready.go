package server

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net/http"
	"sync"
	"time"

	"github.com/sig0proxy/sig0proxy/internal/daemon/config"
	"github.com/sig0proxy/sig0proxy/internal/format/wire"
	"github.com/sig0proxy/sig0proxy/internal/stage/auth"
	"github.com/sig0proxy/sig0proxy/internal/stage/hop"
	"github.com/sig0proxy/sig0proxy/internal/state/storeerr"
)

const (
	// A peer that has not judged our credentials within UPSTREAM_TIMEOUT counts as absent.
	// maxTrialTime keeps a long timeout from outlasting a start-up probe.
	maxTrialTime = 20 * time.Second
	// trialInterval is the time between tries of credentials that have been rejected.
	trialInterval = 2 * time.Second
)

// credentials is what a new process has learnt about its Redis password and its upstream keys.
type credentials struct {
	// wanted starts the tries. A process that is never asked whether it is ready sends none.
	wanted     wakeUp
	firstTries sync.WaitGroup
	// tried is closed once each has been tried.
	tried chan struct{}
	// rejected has the settings whose credentials were rejected, and have not been accepted since.
	rejected sync.Map
}

// A trial shows our credentials to a peer. It returns false and nil if the peer is absent.
type trial func(context.Context) (accepted bool, rejection error)

// tryCredentials keeps a new process unready while a peer rejects it, so that a rolling upgrade
// stops before it has replaced the processes that work.
func (s *Server) tryCredentials() {
	select {
	case <-s.credentials.wanted:
	case <-s.ctx.Done():
		return
	}
	s.tryUntilAccepted("REPLAY_STORE", func(ctx context.Context) (bool, error) {
		err := s.store.Ping(ctx)
		if errors.Is(err, storeerr.ErrRejected) {
			return false, err
		}
		return err == nil, nil
	})
	for i, r := range s.settings.AllRoutes() {
		if r.Scheme() != wire.Unsigned {
			s.tryUntilAccepted(r.Prefix+"UPSTREAM", func(ctx context.Context) (bool, error) { return s.upstreams.tryKeys(ctx, i) })
		}
	}
	s.credentials.firstTries.Wait()
	close(s.credentials.tried)
}

// tryUntilAccepted stops at once for a peer that is absent, unless that peer has rejected us before.
func (s *Server) tryUntilAccepted(setting string, try trial) {
	once := func() (accepted bool, rejection error) {
		ctx, cancel := context.WithTimeout(s.ctx, min(s.settings.UpstreamTimeout, maxTrialTime))
		defer cancel()
		_ = s.guard.Do(func() { accepted, rejection = try(ctx) }) // A panic proves nothing.
		return accepted, rejection
	}
	c := &s.credentials
	c.firstTries.Add(1)
	s.background.Go(func() {
		_, rejection := once()
		if rejection != nil {
			c.rejected.Store(setting, true)
			s.log.Error().AnErr("cause", config.Fault{Setting: setting, Err: rejection}).Msg("not ready until our credentials are accepted")
		}
		c.firstTries.Done()
		for rejection != nil && s.sleep(trialInterval) {
			if accepted, _ := once(); accepted {
				c.rejected.Delete(setting)
				s.log.Info().Str("setting", setting).Msg("our credentials are accepted")
				return
			}
		}
	})
}

// tryKeys is the [trial] of a route. It asks about several names, because Knot looks at a
// signature only within its zones, and may take our key for just some of them.
func (u *Upstreams) tryKeys(ctx context.Context, index int) (accepted bool, rejection error) {
	g := u.current.Load()
	hops := u.newHops()
	defer hops.Pool.Close()
	target := hop.Target{Shared: hops, Route: g.routes[index], Host: auth.Host{Key: g.files.HostKey, Type: u.settings.SIGZEROType}}
	for _, name := range append(u.LikelyNames(target.Route), target.Route.Zones[0]) {
		switch accepted, err := hop.TryKeys(ctx, target, name); {
		case accepted:
			return true, nil
		case err != nil:
			rejection = err
		}
	}
	return false, rejection
}

// whyUnready does not depend on the upstreams or the replay store, once they have been tried.
// Every replica shares those, and taking all out of service would turn a clear SERVFAIL into
// silence. The host key's agent or TPM is this replica's own, so another replica may still work.
func (s *Server) whyUnready() error {
	switch {
	case !s.ready.Load():
		return errors.New("not ready")
	case !s.signs():
		return errors.New("not ready: the host key cannot sign")
	}
	for setting := range s.credentials.rejected.Range {
		return fmt.Errorf("not ready: %s rejects our credentials; the log says why", setting)
	}
	return nil
}

func (s *Server) readyz(w http.ResponseWriter, _ *http.Request) {
	s.credentials.wanted.send()
	var trying error
	select {
	case <-s.credentials.tried:
	case <-time.After(scrapeWait):
		trying = errors.New("not ready: our credentials are being tried")
	}
	if err := cmp.Or(s.whyUnready(), trying); err != nil {
		http.Error(w, err.Error(), http.StatusServiceUnavailable)
		return
	}
	fmt.Fprintln(w, "ok")
}
