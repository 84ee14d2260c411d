package prove

import (
	"context"
	"time"

	"github.com/sig0proxy/sig0proxy/internal/format/wire"
	"github.com/sig0proxy/sig0proxy/internal/stage/hop"
)

// never is a [hop.Reply.ProvenUntil] that sets no limit.
var never = time.Date(9999, 1, 1, 0, 0, 0, 0, time.UTC)

// Answer returns the reply that a query gets under s: that of the prover that takes it, or else
// that of a plain hop. It is for a prover that works on the replies of the others.
func (s *Set) Answer(ctx context.Context, req Request, h *hop.Hop, query *wire.Message) (hop.Reply, error) {
	if p := s.ProverFor(query); p != nil {
		return p.Answer(ctx, req, h, query)
	}
	h.Query(req.Target, query, req.Verified || req.Target.Route.SignQueries)
	reply, err := h.Exchange(ctx)
	if err != nil {
		return reply, err
	}
	reply.ProvenUntil = never // It rests on no signature.
	return s.Unproven(reply), nil
}
