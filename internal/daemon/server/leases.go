package server

import (
	"context"
	"slices"
	"time"

	"github.com/sig0proxy/sig0proxy/internal/daemon/config"
	"github.com/sig0proxy/sig0proxy/internal/daemon/control"
	"github.com/sig0proxy/sig0proxy/internal/daemon/metrics"
	"github.com/sig0proxy/sig0proxy/internal/format/wire"
)

// startLeases starts what a lasting store needs, unless it has been started. It does so
// whatever the policy, since leases outlive the rules that granted them.
func (s *Server) startLeases(files *config.Files) {
	if s.store.Volatile() || s.ctx.Err() != nil {
		return
	}
	if !s.expiring {
		s.expiring = true
		s.keepRunning(func() { s.proxy.ExpireLeases(s.ctx) })
	}
	if s.settings.StateDir == "" || s.hasSocket {
		return
	}
	l, err := control.Listen(s.settings.StateDir)
	if err == nil {
		s.hasSocket = true
		admin := control.Direct{Ledger: s.store.Ledger(), Wait: control.ProxyWait}
		s.keepRunning(func() { control.Serve(s.ctx, l, admin, s.probeStore) })
	} else if s.settings.KeepsNames(files) {
		s.log.Warn().AnErr("cause", err).Msg(`there is no socket in STATE_DIR, so "sig0proxy leases" works only while the proxy is stopped`)
	}
}

// examineLedger notes the number of names, and how late their expiry is. It fails only if this
// proxy keeps names, since otherwise its Redis user needs no right to the ledger.
func (s *Server) examineLedger(ctx context.Context) error {
	entries, total, err := s.store.Ledger().Count(ctx)
	if err == nil {
		s.storeHealth.ledger.Store(&metrics.Ledger{Names: entries, Usage: total, Overdue: s.overdue(ctx)})
	}
	if !s.settings.KeepsNames(s.files()) {
		return nil
	}
	return s.store.ProbeLedger(ctx)
}

// overdue returns how long ago the first entry that can be read was due. The others are
// counted as failures of expiry, and the probe reports a store that does not answer.
func (s *Server) overdue(ctx context.Context) time.Duration {
	now := time.Now()
	for e, err := range s.store.Ledger().Due(ctx, time.Time{}, now) {
		if err == nil && e.Unreadable == nil {
			return now.Sub(e.Due)
		}
	}
	return 0
}

// identities returns the names of all the keys that the settings know, which nobody may take.
func identities(s *config.Settings, files *config.Files) (names []wire.Name) {
	if files.HostKey != nil {
		names = append(names, wire.MustName(files.HostKey.Public().Name()))
	}
	for _, key := range files.TrustedKeys {
		names = append(names, wire.MustName(key.Name()))
	}
	for name := range files.TSIGKeys {
		names = append(names, name)
	}
	for i, r := range s.AllRoutes() {
		names = append(names, r.Signers...)
		if files.Routes[i].TSIG != nil {
			names = append(names, files.Routes[i].TSIG.Name())
		}
	}
	slices.Sort(names)
	return slices.Compact(names)
}
