package server

import (
	"cmp"
	"context"
	"errors"
	"slices"
	"sync/atomic"
	"time"

	"github.com/rs/zerolog"

	"github.com/sig0proxy/sig0proxy/internal/base/remedy"
	"github.com/sig0proxy/sig0proxy/internal/daemon/config"
	"github.com/sig0proxy/sig0proxy/internal/daemon/metrics"
	"github.com/sig0proxy/sig0proxy/internal/state/keylist"
	"github.com/sig0proxy/sig0proxy/internal/state/statefile"
	"github.com/sig0proxy/sig0proxy/internal/state/store"
)

const (
	// storeInterval is the time between examinations of the replay store, scrapes aside.
	storeInterval = 10 * time.Second
	// storeTimeout bounds each question of an examination.
	storeTimeout = 5 * time.Second
	// scrapeWait is how long a scrape waits for an examination. Then it reports the last one.
	scrapeWait = time.Second
	// announcementLife is how long other gateways count us as a user of the ledger.
	announcementLife = 3 * storeInterval
)

// ForgetfulStore is the warning for a policy that grants signed updates on the memory store.
const ForgetfulStore = "signed updates are remembered only in memory, so a captured update can be replayed " +
	"after a restart; set STATE_DIR, or set REPLAY_STORE to a Redis"

// SharedLedger is the warning for gateways that have different upstreams and one ledger.
const SharedLedger = "a gateway with other upstreams uses the same ledger in Redis, so expired records may be deleted " +
	"at the wrong primary, and stay in their zone; give each gateway its own REPLAY_STORE_NAMESPACE"

// CrowdedLedger is the warning for a state file in which the ledger has all the room that it may.
const CrowdedLedger = "the state file has no more room for leases and owners, so clients cannot take names or add records; " +
	"they can still renew, change an address and delete; raise STATE_MAX_SIZE"

// storeHealth is what the last examination of the replay store found.
type storeHealth struct {
	up, forgets atomic.Bool
	ledger      atomic.Pointer[metrics.Ledger]
	// wanted takes a channel, which is closed after the next examination.
	wanted chan chan struct{}
}

// useStateFile opens the state file, unless it is open or the files do not need it. Its first
// call comes before any use of the store.
func (s *Server) useStateFile(files *config.Files) error {
	if !s.store.Volatile() || !s.settings.UsesStateFile(files) {
		return nil
	}
	if err := s.store.Persist(s.settings.StateDir, int(s.settings.StateMaxSize)); err != nil {
		return config.Fault{Setting: "STATE_DIR", Err: err}
	}
	_ = s.readRevocations(storeTimeout) // At a reload, they must hold before the new policy does.
	return nil
}

// awaitStateFile is useStateFile at start-up. Kubernetes starts a deleted pod's replacement at once, so
// the file may be locked for as long as a proxy with our settings takes to stop.
func (s *Server) awaitStateFile(files *config.Files) error {
	wait := s.settings.ShutdownDelay + s.settings.ShutdownTimeout
	err := s.useStateFile(files)
	if errors.Is(err, statefile.ErrLocked) {
		s.log.Warn().Stringer("limit", wait).Msg("waiting for another process to close the state file")
	}
	// Each try waits for the lock.
	for deadline := time.Now().Add(wait); errors.Is(err, statefile.ErrLocked) && time.Now().Before(deadline); {
		err = s.useStateFile(files)
	}
	return err
}

func (s *Server) describeStore() string {
	if s.settings.StateDir != "" && !s.store.Volatile() {
		return statefile.Path(s.settings.StateDir)
	}
	return store.Describe(s.settings.ReplayStore)
}

// watchStore examines the replay store until Close, and logs what changes.
func (s *Server) watchStore() {
	var (
		failing bool
		fix     string
		warned  []string
		asker   chan struct{}
		imports []keylist.Import
		crowded = condition{warning: CrowdedLedger, over: "the state file has room for new names again"}
		shared  = condition{warning: SharedLedger, over: "no gateway with other upstreams shares our leases any more"}
	)
	for {
		warnings, known, err := s.examineStore()
		if isCrowded := errors.Is(err, statefile.ErrCrowded); isCrowded || err == nil {
			crowded.set(&s.log, isCrowded)
			err = nil
		}
		if err == nil {
			s.announceUpstreams(&shared)
			s.keepOwnKeysListed()
			imports = s.logImports(imports)
		}
		lastFix := fix
		if err != nil {
			_, fix = remedy.Split(err)
		}
		switch {
		case s.ctx.Err() != nil:
			return
		case err != nil && (!failing || fix != lastFix): // Unlike the cause, the fix has no numbers that change.
			s.log.Warn().AnErr("cause", err).Msg("updates will fail until the replay store can be reached and takes writes")
		case err == nil && failing:
			s.log.Info().Msg("the replay store takes writes again")
		}
		failing = err != nil
		if known {
			for _, warning := range warnings {
				if !slices.Contains(warned, warning) {
					s.log.Warn().Msg(warning)
				}
			}
			warned = warnings
		}
		s.storeHealth.up.Store(!failing)
		s.storeHealth.forgets.Store(len(warned) > 0)
		if asker != nil {
			close(asker)
		}
		select {
		case asker = <-s.storeHealth.wanted:
		case <-time.After(storeInterval):
			asker = nil
		case <-s.ctx.Done():
			return
		}
	}
}

// A condition is logged when it begins, and when it is over.
type condition struct {
	warning, over string
	active        bool
}

func (c *condition) set(log *zerolog.Logger, active bool) {
	switch {
	case active && !c.active:
		log.Warn().Msg(c.warning)
	case c.active && !active:
		log.Info().Msg(c.over)
	}
	c.active = active
}

// announceUpstreams also finds out whether a gateway with other upstreams uses the
// ledger. Each gateway expires what it finds there, even one that keeps no names itself.
func (s *Server) announceUpstreams(shared *condition) {
	ctx, cancel := context.WithTimeout(s.ctx, storeTimeout)
	defer cancel()
	others, err := s.store.Announce(ctx, s.settings.Primaries(), announcementLife)
	if err != nil {
		return // The next examination tells why.
	}
	ledger := s.storeHealth.ledger.Load()
	shared.set(&s.log, others && (s.settings.KeepsNames(s.files()) || ledger != nil && ledger.Names > 0))
}

func (s *Server) examineStore() (warnings []string, known bool, err error) {
	ctx, cancel := context.WithTimeout(s.ctx, storeTimeout)
	defer cancel()
	err = s.probeStore(ctx)
	warnings, known = s.store.Audit(ctx)
	return warnings, known, err
}

// probeStore returns why the store would make updates fail, or else
// [statefile.ErrCrowded] if only new names would, or nil.
func (s *Server) probeStore(ctx context.Context) error {
	ctx, cancel := context.WithTimeout(ctx, storeTimeout)
	defer cancel()
	return s.guard.Try(func() error { return cmp.Or(s.store.Ping(ctx), s.keys.revoked.Refresh(ctx), s.examineLedger(ctx)) })
}

// storeState reports whether the store takes writes, and whether a signed update could be
// replayed, or a lease lost, because it forgets.
func (s *Server) storeState() (up, forgets bool) {
	done, late := make(chan struct{}), time.After(scrapeWait)
	select {
	case s.storeHealth.wanted <- done:
		select {
		case <-done:
		case <-late:
		}
	case <-late:
	}
	forgets = s.storeHealth.forgets.Load() || s.store.Volatile()
	return s.storeHealth.up.Load(), forgets && (s.settings.Leases || s.files().Policy.GrantsSignedUpdates())
}
