package validate

import (
	"context"
	"fmt"

	"github.com/miekg/dns"

	"github.com/sig0proxy/sig0proxy/internal/format/wire"
	"github.com/sig0proxy/sig0proxy/internal/stage/hop"
	"github.com/sig0proxy/sig0proxy/internal/stage/prove"
	"github.com/sig0proxy/sig0proxy/internal/stage/refusal"
	"github.com/sig0proxy/sig0proxy/internal/trust/dnssec"
)

// An answer is the work on one client's query.
type answer struct {
	resolver
	query     *wire.Message
	question  dnssec.Question
	validator *dnssec.QueryValidator
	counts    *Counts

	// upstream is the latest reply to the client's own question. It counts as protected, or local, only
	// if the replies that were forwarded for its aliases are too.
	upstream hop.Reply
	verdict  dnssec.ValidatedReply
}

func (s *Stage) newAnswer(req prove.Request, query *wire.Message, q dnssec.Question) *answer {
	a := &answer{resolver: resolver{Request: req}, query: query, question: q, counts: s.Counts}
	r := a.forValidator()
	r.Forward = a.forward
	a.validator = s.Validator.ForQuery(r, q, dnssec.Options{Insecure: s.Insecure, Proofs: query.DO()})
	return a
}

// resolve returns the reply that the client may have.
func (a *answer) resolve(ctx context.Context, h *hop.Hop) (_ hop.Reply, err error) {
	if a.validator.Fixed() && ednsVersion(a.query) == 0 {
		err = a.answerFixed(ctx)
	} else {
		err = a.validator.Retry(func() error { return a.askUpstream(ctx, h) })
	}
	if err != nil {
		return hop.Reply{}, err
	}
	message, err := forClient(a.query, a.upstream.Message, a.verdict)
	if err != nil {
		return hop.Reply{}, refusal.ReplyTooLarge
	}
	own := hop.Reply{Message: new(wire.Message), Protected: a.upstream.Protected, Local: a.upstream.Local, ProvenUntil: a.verdict.ProvenUntil}
	return own, own.Scan(message, a.Target.Verifier.Type)
}

// answerFixed stands in for the upstream, with a reply that has no records.
func (a *answer) answerFixed(ctx context.Context) error {
	empty := hop.Reply{Message: new(wire.Message), Local: true}
	if err := empty.Scan(a.query.Reply(nil, dns.RcodeSuccess, wire.FlagAA|wire.FlagRA, wire.ExtendedError{}), a.Target.Verifier.Type); err != nil {
		return err
	}
	return a.judge(ctx, empty, dnssec.OurFlags)
}

func (a *answer) askUpstream(ctx context.Context, h *hop.Hop) error {
	send := func(outgoing []byte, flags dnssec.Flags) error {
		return a.exchange(ctx, h, a.Target, outgoing, func(reply hop.Reply) error { return a.judge(ctx, reply, flags) })
	}
	if a.validator.Unvalidated() {
		return a.askAsSent(a.question, func(outgoing []byte, flags dnssec.Flags) (failed bool, _ error) {
			err := send(outgoing, flags)
			return err == nil && a.verdict.Rcode == dns.RcodeServerFailure, err
		})
	}
	outgoing, err := forValidator(a.query)
	if err != nil {
		return refusal.RequestTooLarge
	}
	return send(outgoing, dnssec.OurFlags)
}

// forward is [dnssec.Resolver.Forward].
func (a *answer) forward(ctx context.Context, q, via dnssec.Question, judge func(*dnssec.Reply) error) error {
	return a.askAsSent(q, func(outgoing []byte, flags dnssec.Flags) (failed bool, err error) {
		err = a.ask(ctx, via, outgoing, func(got hop.Reply) error {
			failed = got.Rcode() == dns.RcodeServerFailure
			reply, err := a.read(got.Message)
			if err != nil {
				return err
			}
			if q == a.question {
				a.upstream = got
			}
			a.upstream.Protected, a.upstream.Local = a.upstream.Protected && got.Protected, a.upstream.Local && got.Local
			reply.Flags = flags
			return judge(reply)
		})
		return failed, err
	})
}

// askAsSent asks for q with the client's own flags. send reports whether the upstream said SERVFAIL.
// A name that the operator has listed as insecure is then asked for with CD, since its signatures may
// be broken (RFC 7646). CD is not set at first, because it can turn DNS64 off.
func (a *answer) askAsSent(q dnssec.Question, send func([]byte, dnssec.Flags) (failed bool, _ error)) error {
	outgoing, err := asSent(a.query, q)
	if err != nil {
		return refusal.RequestTooLarge
	}
	failed, err := send(outgoing, dnssec.ClientsFlags)
	if failed && a.validator.Listed(q) {
		wire.SetFlags(outgoing, wire.Flags(outgoing)|wire.FlagCD)
		_, err = send(outgoing, dnssec.ClientsFlagsAndCD)
	}
	return err
}

// judge sets the verdict on a reply to the client's question.
func (a *answer) judge(ctx context.Context, got hop.Reply, flags dnssec.Flags) error {
	a.upstream = got
	switch rcode := got.Rcode(); {
	case dnssec.Conclusive(rcode):
	case !a.validator.Anchored() || isToBeExpected(rcode, a.query):
		a.verdict = dnssec.ValidatedReply{Rcode: rcode}
		return nil
	default: // DNSSEC cannot prove an error, and a stub may treat it as final.
		return refusal.Unproven.Because(fmt.Errorf("the upstream answered %s", wire.RcodeName(rcode)))
	}
	reply, err := a.read(got.Message)
	if err != nil {
		return err
	}
	reply.Flags = flags
	switch a.verdict, err = a.validator.Validate(ctx, reply); {
	case err != nil:
		return outOfReach(err)
	case a.verdict.Secure:
		a.counts.Secure.Add(1)
	default:
		a.counts.Insecure.Add(1)
	}
	return nil
}

// isToBeExpected reports whether an error is already SERVFAIL, or was caused by the query itself:
// resolvers refuse queries without RD, such as a load balancer's probes.
func isToBeExpected(rcode int, query *wire.Message) bool {
	return rcode == dns.RcodeServerFailure || rcode == dns.RcodeBadVers && ednsVersion(query) > 0 ||
		rcode == dns.RcodeRefused && !wire.Has(query.Bytes, wire.FlagRD)
}
