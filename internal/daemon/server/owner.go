package server

import (
	"time"

	"github.com/sig0proxy/sig0proxy/internal/daemon/metrics"
	"github.com/sig0proxy/sig0proxy/internal/stage/owner"
	"github.com/sig0proxy/sig0proxy/internal/stage/prove"
)

// watchOwners keeps the metric of owners' signatures current, until Close.
func (s *Server) watchOwners() {
	for stage := s.upstreams.owners; stage != nil && s.sleep(owner.RefreshInterval); {
		s.upstreams.WithRequest(func(req prove.Request) { stage.Refresh(s.ctx, req, time.Now()) })
	}
}

func (u *Upstreams) ownersExpiries() (all []metrics.ProofExpiry) {
	if u.owners != nil {
		for domain, end := range u.owners.FirstEnds() {
			all = append(all, metrics.ProofExpiry{Kind: "owner", Zone: domain.String(), At: end.At, Due: end.RenewBy})
		}
	}
	return all
}
