package server

import (
	"context"
	"net"
	"slices"
	"time"

	"github.com/sig0proxy/sig0proxy/internal/daemon/backup"
	"github.com/sig0proxy/sig0proxy/internal/daemon/config"
	"github.com/sig0proxy/sig0proxy/internal/daemon/control"
	"github.com/sig0proxy/sig0proxy/internal/daemon/metrics"
	"github.com/sig0proxy/sig0proxy/internal/format/wire"
	"github.com/sig0proxy/sig0proxy/internal/names"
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
		s.keepRunning(s.watchRevocations)
		s.keepRunning(s.closeRevokedConnections)
		s.keepRunning(s.recordKeys)
	}
	if s.settings.StateDir == "" || s.hasSocket {
		return
	}
	l, err := control.Listen(s.settings.StateDir)
	if err == nil {
		s.hasSocket = true
		s.keepRunning(func() { s.serveControl(l) })
	} else if s.settings.KeepsNames(files) {
		s.log.Warn().AnErr("cause", err).Msg(`there is no socket in STATE_DIR, so "sig0proxy leases" works only while the proxy is stopped`)
	}
}

func (s *Server) serveControl(l net.Listener) {
	zones := s.upstreams.ZoneReader()
	defer zones.Close()
	admin := control.Direct{
		Ledger: s.store.Ledger(), Backup: backup.Of(s.store), Wait: control.ProxyWait,
		Keys: s.store.Keys(), InForce: s.keys.revoked, LookUp: s.upstreams.KeysOf,
	}
	admin.Backup.Registrar = names.New(s.settings.Registrar(admin.Ledger), s.settings.UpdateTimeout)
	admin.Backup.Ask, admin.Backup.Guard = zones.Ask, s.guard
	control.Serve(s.ctx, l, admin, s.probeStore)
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

// identities returns the names of all the keys that the settings know, and the issuers' domains. Nobody
// may take those.
func identities(s *config.Settings, files *config.Files) []wire.Name {
	names := append(s.KeyNames(files), s.IssuerDomains()...)
	slices.Sort(names)
	return slices.Compact(names)
}
