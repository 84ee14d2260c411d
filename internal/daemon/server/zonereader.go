package server

import (
	"context"

	"github.com/sig0proxy/sig0proxy/internal/format/wire"
	"github.com/sig0proxy/sig0proxy/internal/stage/auth"
	"github.com/sig0proxy/sig0proxy/internal/stage/hop"
	"github.com/sig0proxy/sig0proxy/internal/trust/policy"
	"github.com/sig0proxy/sig0proxy/internal/upstream/route"
)

// A ZoneReader asks zones' servers as the registrar does, for an import.
type ZoneReader struct {
	upstreams *Upstreams
	hops      *hop.Shared
}

// ZoneReader returns one, which must be closed.
func (u *Upstreams) ZoneReader() *ZoneReader {
	return &ZoneReader{upstreams: u, hops: u.newHops()}
}

// Ask leads to the server that gets a zone's updates.
func (z *ZoneReader) Ask(zone wire.Name) policy.Ask {
	rules := z.upstreams.Rules()
	target := hop.Target{
		Shared: z.hops, Route: rules.Routes.Find([]byte(zone), 0, route.Privileged),
		Host: auth.Host{Key: rules.HostKey, Type: z.hops.Verifier.Type},
	}
	return func(ctx context.Context, name wire.Name, qtype uint16) (*wire.Message, error) {
		return hop.Ask(ctx, target, name, qtype)
	}
}

// Close ends its goroutines.
func (z *ZoneReader) Close() { z.hops.Pool.Close() }
