package localzone

import (
	"context"

	"github.com/miekg/dns"

	"github.com/sig0proxy/sig0proxy/internal/format/wire"
	"github.com/sig0proxy/sig0proxy/internal/upstream/route"
	"github.com/sig0proxy/sig0proxy/keycache"
)

// GuardLookups does for KEY lookups what the proxy does for queries. It asks through lookup
// itself, so its question has no SIG Zero and starts no other lookup.
func GuardLookups(lookup keycache.LookupFunc, routes *route.Table) keycache.LookupFunc {
	var guard Guard
	return func(ctx context.Context, q keycache.Query) (keycache.Answer, error) {
		name, err := wire.ParseName(q.Name)
		if err != nil {
			return keycache.Answer{}, err
		}
		query, err := scan(wire.NewQuery(name, q.Type, wire.FlagRD, true))
		if err != nil {
			return keycache.Answer{}, err
		}
		z := Of(query, routes.Find([]byte(name), q.Type, route.Queries))
		if z == nil {
			return lookup(ctx, q)
		}
		found := guard.Find(z, func(probe wire.Name) (*wire.Message, error) {
			answer, err := lookup(ctx, keycache.Query{Name: probe.String(), Type: dns.TypeSOA})
			if err != nil {
				return nil, err
			}
			return scan(answer.Message)
		})
		switch {
		case found.Err != nil:
			return keycache.Answer{}, found.Err
		case found.Served:
			return lookup(ctx, q)
		}
		return keycache.Answer{Message: z.Answer(nil, query), Protected: true}, nil // It is our own answer, and has no KEY.
	}
}

func scan(msg []byte) (*wire.Message, error) {
	m := new(wire.Message)
	return m, m.Scan(msg, wire.TypeSIGZERO)
}
