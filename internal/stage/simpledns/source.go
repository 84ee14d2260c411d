package simpledns

import (
	"cmp"
	"context"
	"errors"

	"github.com/miekg/dns"

	"github.com/sig0proxy/sig0proxy/internal/format/wire"
	"github.com/sig0proxy/sig0proxy/internal/stage/hop"
	"github.com/sig0proxy/sig0proxy/internal/stage/prove"
	"github.com/sig0proxy/sig0proxy/internal/stage/refusal"
	"github.com/sig0proxy/sig0proxy/internal/trust/simple"
	"github.com/sig0proxy/sig0proxy/internal/upstream/route"
)

// bytesPerUnit is how much of a reply costs as much to read as a signature costs to check.
const bytesPerUnit = 4 << 10

// A source fetches what a lookup needs, on behalf of a request.
type source struct {
	prove.Request
	// proofs are this proxy's own, if it is a name server too.
	proofs *simple.Proofs
	// first is the request's own hop, which the log describes, until a query has used it.
	first *hop.Hop
	// authoritative is whether the last reply that passed had AA.
	authoritative bool
}

// SourceFor returns what a lookup needs to work for a request. proofs may be nil.
func SourceFor(req prove.Request, proofs *simple.Proofs) simple.Source {
	return (&source{Request: req, proofs: proofs}).forLookup()
}

func (s *source) forLookup() simple.Source { return simple.Source{Fetch: s.fetch, Work: s.Work} }

// towards returns the request as it goes to the route for a question, and a hop for it.
func (s *source) towards(name wire.Name, qtype uint16) (prove.Request, *hop.Hop) {
	req, h := s.Request, cmp.Or(s.first, new(hop.Hop))
	req.Target.Route, s.first = s.Routes.Find([]byte(name), qtype, route.Queries), nil
	return req, h
}

func (s *source) fetch(ctx context.Context, q simple.Question, judge func([]wire.RR) error) error {
	own := s.proofs.For(q.Name, q.Type)
	if simple.IsProof(q.Type) && own.Records != nil && own.Delegated == q.OfParent {
		return judge(own.Records)
	}
	// CD keeps an upstream's DNSSEC out of it, and has an upstream that is a Resolver send its proof.
	var query wire.Message
	if err := query.Scan(wire.NewQuery(q.Name, q.Type, wire.FlagRD|wire.FlagCD, false), s.Target.Verifier.Type); err != nil {
		return refusal.Malformed.Because(err)
	}
	routedAs := q.Type
	if q.OfParent {
		routedAs = dns.TypeDS
	}
	req, h := s.towards(q.Name, routedAs)
	if err := s.Work(1, nil); err != nil {
		return err
	}
	return req.Exchange(ctx, h, &query, func(reply hop.Reply) error {
		records, size, err := simple.Records(reply.Message)
		if err = cmp.Or(s.charge(size), err); err == nil {
			err = judge(append(records, own.Beside(records)...))
		}
		s.authoritative = wire.Has(reply.Bytes, wire.FlagAA)
		return err
	}, blamesReply)
}

// charge has the request's source pay for records that are unusually many.
func (s *source) charge(size int) error {
	if size < bytesPerUnit {
		return nil
	}
	if err := s.MakeRoom(size); err != nil {
		return err
	}
	return s.Work(size/bytesPerUnit, nil)
}

// blamesReply reports whether another upstream may do better (5.3, step 4d).
func blamesReply(err error) bool {
	f, ok := errors.AsType[*simple.Failure](err)
	return ok && f.Fault != simple.TooCostly
}

var reasons = [...]refusal.Reason{
	simple.Wrong:       refusal.SimpleWrong,
	simple.Missing:     refusal.SimpleMissing,
	simple.Expired:     refusal.SimpleExpired,
	simple.NotYetValid: refusal.SimpleEarly,
	simple.TooCostly:   refusal.SimpleTooCostly,
}

// refusalFor gives a lookup's failures their reasons. Other errors have theirs.
func refusalFor(err error) error {
	if f, ok := errors.AsType[*simple.Failure](err); ok {
		return reasons[f.Fault].Because(f)
	}
	return err
}
