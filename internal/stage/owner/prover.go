package owner

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/miekg/dns"

	"github.com/sig0proxy/sig0proxy/internal/format/wire"
	"github.com/sig0proxy/sig0proxy/internal/stage/hop"
	"github.com/sig0proxy/sig0proxy/internal/stage/prove"
	"github.com/sig0proxy/sig0proxy/internal/stage/refusal"
	"github.com/sig0proxy/sig0proxy/internal/trust/datasig"
	"github.com/sig0proxy/sig0proxy/internal/upstream/route"
	"github.com/sig0proxy/sig0proxy/originalid"
	"github.com/sig0proxy/sig0proxy/sigzero"
)

// maxRoutes bounds how often the aliases of one answer may lead to another route.
const maxRoutes = 4

var answerReasons = reasons{
	datasig.Unsigned:  refusal.OwnerUnsigned,
	datasig.NoKey:     refusal.OwnerNoKey,
	datasig.Wrong:     refusal.OwnerWrong,
	datasig.OutOfTime: refusal.OwnerOutOfTime,
	datasig.TooCostly: refusal.OwnerTooCostly,
}

// A Prover is the [prove.Prover] for owners' signatures. It stands before the other provers, and checks
// what they have let through.
type Prover struct {
	*Stage
	others prove.Set
}

// Wrap puts a Prover before those of a set.
func (s *Stage) Wrap(set *prove.Set) {
	p := &Prover{Stage: s, others: *set}
	set.Provers, set.Screen = []prove.Prover{p}, p.screen
}

// Takes takes every query, even one with CD: any reply could have a record of the domains.
func (*Prover) Takes(*wire.Message) bool { return true }

// screen refuses a reply that we cannot rebuild, since it has to reach its client byte for byte.
func (p *Prover) screen(reply *wire.Message) error {
	if _, unsigned := p.Domains.Concern(reply); unsigned {
		return refusal.OwnerUnchecked
	}
	return p.others.Screened(hop.Reply{Message: reply})
}

// Answer takes a query upstream on h, and returns the reply that its client may have.
func (p *Prover) Answer(ctx context.Context, req prove.Request, h *hop.Hop, query *wire.Message) (hop.Reply, error) {
	ctx, cancel := context.WithTimeout(ctx, p.Timeout)
	defer cancel()
	reader := p.Reader(req)
	reply, err := p.answer(ctx, req, reader, h, query)
	// The data and its signatures come in two replies, and an update may fall between them.
	if f, ok := errors.AsType[*datasig.Failure](err); ok && (f.Fault == datasig.Wrong || f.Fault == datasig.Unsigned) {
		h.Reset()
		reply, err = p.answer(ctx, req, reader, h, query)
	}
	// Another prover stops at the first reply that passes its own check.
	for again := err; isBadData(again) && p.others.ProverFor(query) != nil && h.TryElsewhere(); {
		if reply, again = p.answer(ctx, req, reader, h, query); again == nil {
			err = nil
		}
	}
	if errors.Is(err, datasig.ErrNoAnswer) {
		err = refusal.OwnerUnsigned.Because(err)
	}
	return reply, answerReasons.of(err)
}

// isBadData reports whether another upstream may do better.
func isBadData(err error) bool {
	f, ok := errors.AsType[*datasig.Failure](err)
	return ok && f.Fault != datasig.TooCostly
}

func (p *Prover) answer(ctx context.Context, req prove.Request, reader *datasig.Reader, h *hop.Hop, query *wire.Message) (hop.Reply, error) {
	reply, a, err := p.ask(ctx, req, reader, h, query)
	if a == nil || err != nil {
		return reply, err
	}
	flags := wire.Flags(reply.Bytes) & (wire.FlagAA | wire.FlagRA)
	if p.others.OwnAD && !a.Made && a.Rest == "" { // RFC 3008: only DNSSEC sets AD.
		flags |= wire.Flags(reply.Bytes) & wire.FlagAD
	}
	for routes := 1; a.Rest != ""; routes++ {
		if routes == maxRoutes {
			return hop.Reply{}, refusal.OwnerTooCostly.Because(fmt.Errorf("the aliases of %s lead through more than %d routes", query.QName(), maxRoutes))
		}
		rest, err := p.askForRest(ctx, req, reader, query, a.Rest)
		if err != nil {
			return hop.Reply{}, err
		}
		rest.Answer.Answer, rest.Proofs = slices.Concat(a.Answer, rest.Answer.Answer), slices.Concat(a.Proofs, rest.Proofs)
		a, reply.Protected, reply.Local = rest.Answer, reply.Protected && rest.protected, false
	}
	a.CapTTLs(time.Now())
	message, err := forClient(query, reply.Message, flags, a)
	if err != nil {
		return hop.Reply{}, refusal.ReplyTooLarge
	}
	// It has no ProvenUntil, so that it is never served once its TTL has run out.
	own := hop.Reply{Message: new(wire.Message), Protected: reply.Protected, Local: reply.Local}
	return own, own.Scan(message, req.Target.Verifier.Type)
}

// ask gets a reply, through another prover if one takes the query. It returns what may be released
// of it, or nil if it has nothing to do with the domains.
func (p *Prover) ask(ctx context.Context, req prove.Request, reader *datasig.Reader, h *hop.Hop, query *wire.Message) (reply hop.Reply, a *datasig.Answer, err error) {
	q := wire.RRset{Name: query.QName(), Type: query.QType}
	sameRoute := func(name wire.Name) bool {
		return req.Routes.Find([]byte(name), q.Type, route.Queries) == req.Target.Route
	}
	judge := func(got hop.Reply) (err error) {
		message := *got.Message // The hop would overwrite it with a later reply.
		reply, a = got, nil
		reply.Message = &message
		if mentioned, _ := p.Domains.Concern(&message); mentioned || p.Domains.Contain(q.Name) {
			a, err = reader.Answer(ctx, q, &message, sameRoute)
		}
		return err
	}
	other := p.others.ProverFor(query)
	if other == nil {
		err = exchange(ctx, req, h, query, func(got hop.Reply) error {
			got.ProvenUntil = time.Now().AddDate(1, 0, 0) // It rests on no signature, unless we rebuild it.
			return judge(p.others.Unproven(got))
		})
	} else if reply, err = wholeAnswer(ctx, other, req, h, query); err == nil {
		err = judge(reply)
	}
	return reply, a, err
}

// wholeAnswer asks again if a prover has passed on a truncated reply, which we would take for a denial.
func wholeAnswer(ctx context.Context, other prove.Prover, req prove.Request, h *hop.Hop, query *wire.Message) (hop.Reply, error) {
	reply, err := other.Answer(ctx, req, h, query)
	if err != nil || req.Target.Stream || !wire.Has(reply.Bytes, wire.FlagTC) {
		return reply, err
	}
	req.Target.Stream = true
	return other.Answer(ctx, req, h, query)
}

// A rest is the end of an answer, from another route.
type rest struct {
	*datasig.Answer
	protected bool
}

// askForRest asks about the target of an alias. A primary that has been broken into must not answer for it.
func (p *Prover) askForRest(ctx context.Context, req prove.Request, reader *datasig.Reader, first *wire.Message, name wire.Name) (rest, error) {
	q := wire.RRset{Name: name, Type: first.QType}
	req, query, err := ownQuery(req, q, wire.Flags(first.Bytes)&(wire.FlagRD|wire.FlagCD), first.DO())
	if err != nil {
		return rest{}, err
	}
	reply, a, err := p.ask(ctx, req, reader, new(hop.Hop), query)
	if a == nil && err == nil {
		a, err = reader.Answer(ctx, q, reply.Message, func(wire.Name) bool { return true })
	}
	return rest{a, reply.Protected}, err
}

// Reader returns a reader that works for a request. It trusts the keys that are pinned or proven.
func (s *Stage) Reader(req prove.Request) *datasig.Reader {
	keys := func(ctx context.Context, signature datasig.Signature) ([]*sigzero.PublicKey, error) {
		if !req.Target.Keys().Proves(signature.Signer.String()) {
			return nil, nil
		}
		return s.lookUp(ctx, req, signature)
	}
	fetch := func(ctx context.Context, q wire.RRset, check func(*wire.Message) error) error {
		req, query, err := ownQuery(req, q, wire.FlagRD|wire.FlagCD, false)
		if err != nil {
			return err
		}
		return exchange(ctx, req, new(hop.Hop), query, func(reply hop.Reply) error { return check(reply.Message) })
	}
	return &datasig.Reader{
		Checker: datasig.Checker{Keys: keys, Work: req.Work, Skew: req.Target.Verifier.ClockSkew, Now: time.Now, Limit: datasig.MaxChecks},
		Domains: s.Domains, Fetch: fetch, Saw: s.ends.note,
		HasOwner: func(name wire.Name) bool { return len(req.Target.Keys().Pinned(name.String())) > 0 },
	}
}

// ownQuery returns a query of ours, and the request that takes it to its route.
func ownQuery(req prove.Request, q wire.RRset, flags uint16, do bool) (prove.Request, *wire.Message, error) {
	msg, query := wire.NewQuery(q.Name, q.Type, flags, do), new(wire.Message)
	originalid.Randomize(msg)
	req.Target.IDs, req.Target.Stream = originalid.Pair{Original: wire.ID(msg)}, false
	req.Target.Route = req.Routes.Find([]byte(q.Name), q.Type, route.Queries)
	if err := query.Scan(msg, req.Target.Verifier.Type); err != nil {
		return req, nil, refusal.Malformed.Because(err)
	}
	return req, query, nil
}

// exchange turns to another upstream if judge finds fault with the data.
func exchange(ctx context.Context, req prove.Request, h *hop.Hop, query *wire.Message, judge func(hop.Reply) error) error {
	return req.Exchange(ctx, h, query, judge, datasig.IsFailure)
}

// forClient builds the client's reply. It keeps the upstream's EDNS options.
func forClient(query, upstream *wire.Message, flags uint16, a *datasig.Answer) ([]byte, error) {
	const headerBits, flagDO = 0xF, 1 << 15
	if a.Rcode > headerBits && !query.HasEDNS() {
		a.Rcode = dns.RcodeServerFailure
	}
	if query.RawQName() == nil {
		return query.Reply(nil, a.Rcode, 0, wire.ExtendedError{}), nil
	}
	flags |= wire.FlagQR | wire.Flags(query.Bytes)&(wire.FlagRD|wire.FlagCD) | uint16(a.Rcode&headerBits)
	b := wire.NewBuilder(flags, string(query.RawQName()), query.QType, query.QClass)
	b.AddCompressed(wire.Answer, a.Answer...)
	b.AddCompressed(wire.Authority, a.Authority...)
	b.AddCompressed(wire.Additional, a.Additional...)
	if query.HasEDNS() {
		b.Add(wire.Additional, wire.RR{
			Owner: string(wire.Root), Type: dns.TypeOPT, Class: wire.OwnUDPSize,
			TTL: uint32(a.Rcode>>4)<<24 | query.OPT.TTL&flagDO, Data: string(upstream.Data(upstream.OPT)),
		})
	}
	return b.Bytes()
}
