package server

import (
	"slices"
	"time"

	"github.com/sig0proxy/sig0proxy/internal/daemon/config"
	"github.com/sig0proxy/sig0proxy/internal/daemon/metrics"
	"github.com/sig0proxy/sig0proxy/internal/stage/prove"
	"github.com/sig0proxy/sig0proxy/internal/stage/simpledns"
	"github.com/sig0proxy/sig0proxy/internal/trust/simple"
)

// addSimple puts the provers of Simple Secure DNS before those that a set has.
func (u *Upstreams) addSimple(set *prove.Set, files *config.Files) {
	if files.SimpleProofs != nil {
		server := &simpledns.Server{Proofs: files.SimpleProofs, Next: new(*set)}
		set.Provers = slices.Concat([]prove.Prover{server}, set.Provers)
	}
	if files.SimpleAnchors != nil {
		resolver := &simpledns.Resolver{
			Keys: simple.NewResolver(files.SimpleAnchors, u.settings.ClockSkew, time.Now), Proofs: files.SimpleProofs,
			Next: new(*set), Timeout: 2 * u.settings.UpstreamTimeout, Room: u.digestRoom(),
		}
		set.Provers, set.Checkers, set.Screen = []prove.Prover{resolver}, append(set.Checkers, resolver), resolver.Screen
	}
}

func simpleExpiries(proofs *simple.Proofs) (all []metrics.ProofExpiry) {
	for _, z := range proofs.Zones() {
		signed, expires := z.Period(time.Now())
		all = append(all, metrics.ProofExpiry{Kind: "simple", Zone: z.Name().String(), At: expires, Due: simple.RenewBy(signed, expires)})
	}
	return all
}
