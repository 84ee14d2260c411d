package simpledns

import (
	"context"
	"slices"

	"github.com/miekg/dns"

	"github.com/sig0proxy/sig0proxy/internal/format/wire"
	"github.com/sig0proxy/sig0proxy/internal/stage/hop"
	"github.com/sig0proxy/sig0proxy/internal/stage/prove"
	"github.com/sig0proxy/sig0proxy/internal/trust/simple"
)

// A Server is the draft's name server (4, 7). It answers queries for proofs itself. For all others
// it relays the upstream's answer as it is, so clients that check nothing are served as before.
type Server struct {
	Proofs *simple.Proofs
	// Next has the provers that a query would otherwise meet.
	Next *prove.Set
}

// Takes reports whether a query is about a zone that has proofs.
func (s *Server) Takes(query *wire.Message) bool {
	return isInternet(query.QClass) && !hasUnknownEDNS(query) && s.Proofs.Covers(query.QName(), query.QType)
}

// Answer is [prove.Prover.Answer].
func (s *Server) Answer(ctx context.Context, req prove.Request, h *hop.Hop, query *wire.Message) (hop.Reply, error) {
	excerpt, wanted := s.Proofs.For(query.QName(), query.QType), simple.IsProof(query.QType)
	if wanted && !excerpt.Delegated {
		rcode := dns.RcodeSuccess
		if !excerpt.Exists {
			rcode = dns.RcodeNameError
		}
		m := ownReply(query, wire.FlagAA, rcode)
		m.addProofs(excerpt.Records, query.QType)
		return m.pack(req, query, hop.Reply{Local: true})
	}
	// Proofs that were not asked for must not send a client to TCP (7). Our signature will be about as
	// long as the client's.
	room := min(query.UDPSize(), wire.OwnUDPSize) - (len(query.Bytes) - query.BodyEnd)
	// A Resolver cannot ask for the proof of a DS separately, because a query for RRD at a delegation gets
	// the child's proof. So we always send it that proof. Its queries have CD, and unlike a DNSSEC validator's, no DO.
	if wanted || query.QType == dns.TypeDS && wire.Has(query.Bytes, wire.FlagCD) && !query.DO() {
		room = wire.MaxSize
	}
	reply, err := s.Next.Answer(ctx, req, h, query)
	if err != nil || reply.BodyEnd >= room || wire.Has(reply.Bytes, wire.FlagTC) || !isConclusive(reply.Rcode()) {
		return reply, err
	}
	if longer, err := withProofs(req, query, reply, excerpt); err == nil && len(longer.Bytes) <= room {
		return longer, nil
	}
	return reply, nil
}

func withProofs(req prove.Request, query *wire.Message, reply hop.Reply, excerpt simple.Excerpt) (hop.Reply, error) {
	m, err := takeApart(reply.Message)
	if err != nil {
		return reply, err
	}
	m.addProofs(excerpt.Beside(slices.Concat(m.answer, m.additional)), query.QType)
	return m.pack(req, query, reply)
}
