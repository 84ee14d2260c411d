package names

import (
	"context"
	"net/netip"
	"time"

	"github.com/miekg/dns"

	"github.com/sig0proxy/sig0proxy/internal/format/srp"
	"github.com/sig0proxy/sig0proxy/internal/format/wire"
	"github.com/sig0proxy/sig0proxy/internal/names/internal/plan"
	"github.com/sig0proxy/sig0proxy/internal/stage/permit"
	"github.com/sig0proxy/sig0proxy/internal/stage/refusal"
	"github.com/sig0proxy/sig0proxy/sigzero"
)

// listWait is how long an update waits to change the list of service types, while another does.
const listWait = time.Second

// A Request is a granted update.
type Request struct {
	permit.Ruling
	// Message is the client's.
	Message *wire.Message
	Source  netip.Addr
	// Proven means that a handshake has shown Source to be the sender's.
	Proven bool
	// Dated means that its signature has times, which agree with our wall clock.
	Dated bool
	// Key has signed an enrolment.
	Key *sigzero.PublicKey
	// Reserves reports whether the policy or a configured key keeps a name from it.
	Reserves func(wire.Name) bool
	Upstream Upstream
}

// A Result is how a request has ended at the upstream.
type Result struct {
	Reply *wire.Message
	// Lease is what was granted, unless no record has got it.
	Lease *srp.Lease
}

// Apply carries out a request. Its errors are refusals, which wrap ErrNotSent unless the zone may
// have changed.
func (r *Registrar) Apply(ctx context.Context, req Request) (Result, error) {
	planner, lease, err := r.plannerFor(req)
	if err != nil {
		return Result{}, unapplied(err)
	}
	j := job{planner: planner, upstream: req.Upstream, granted: req.Grant, dated: req.Dated, wait: r.settings.UpdateTimeout}
	done, reply, err := r.run(ctx, j)
	switch {
	case err != nil:
		return Result{}, err
	case reply.Rcode() != dns.RcodeSuccess && req.isRegistration():
		return Result{}, unapplied(serverRefusal(reply.Rcode()))
	case reply.Rcode() != dns.RcodeSuccess:
		return Result{Reply: answer(req, reply, nil)}, nil
	}
	result := Result{Reply: answer(req, reply, lease)}
	if !done.Unleased {
		result.Lease = lease
	}
	source := ""
	if req.isRegistration() {
		source = plan.SourceID(req.Source)
	} else {
		j.granted = nil // It can only take a type off the list, which is upkeep.
	}
	r.listServices(ctx, j, done, source)
	return result, nil
}

func (req Request) isRegistration() bool {
	return req.Enrolment != nil && req.Enrolment.Registration != nil
}

// plannerFor makes the checks that need neither the ledger nor the zone.
func (r *Registrar) plannerFor(req Request) (plan.Planner, *srp.Lease, error) {
	planned := plan.Request{Ruling: req.Ruling, Source: req.Source, Proven: req.Proven}
	asked, err := srp.LeaseOf(req.Message)
	switch {
	case req.Enrolment == nil && !r.leases: // The option is the upstream's business.
	case err != nil:
		return nil, nil, refusal.BadUpdate.Because(err)
	case asked != nil:
		planned.Lease = new(r.settings.Bound(*asked))
	}
	if req.Enrolment != nil {
		if err := r.reserved.check(req.Enrolment, req.Reserves); err != nil {
			return nil, nil, err
		}
		planned.Key = plan.Key{PublicKey: req.Key}
	}
	planner, err := r.settings.Update(planned)
	return planner, planned.Lease, err
}

// listServices keeps the list of service types in step with what a job has done. If that fails,
// the next renewal adds a type, and expiry takes one off.
func (r *Registrar) listServices(ctx context.Context, j job, done *plan.Plan, source string) {
	if j.planner, j.wait = r.settings.ServiceList(done, source), listWait; j.planner != nil {
		_, _, _ = r.run(ctx, j)
	}
}

// answer returns the reply to the client's own request. The upstream's was to ours.
func answer(req Request, upstream *wire.Message, lease *srp.Lease) *wire.Message {
	if req.Enrolment == nil && lease == nil && upstream.HasEDNS() == req.Message.HasEDNS() {
		return upstream
	}
	question, rcode := *req.Message, upstream.Rcode()
	if req.isRegistration() {
		question.QuestionEnd = wire.HeaderSize // Keep the reply small, for devices on slow radios.
	}
	if rcode > dns.RcodeNotZone && !question.HasEDNS() {
		rcode = dns.RcodeServerFailure
	}
	reply := new(wire.Message)
	_ = reply.Scan(question.Reply(nil, rcode, 0, wire.ExtendedError{}), wire.TypeSIGZERO) // Both are of our own making.
	if lease != nil {
		_ = reply.Scan(reply.WithOption(nil, srp.OptionLease, lease.Value()), wire.TypeSIGZERO)
	}
	return reply
}
