// Package registrar is the stage for the rules that keep state: register, claim and
// keyowner, and leases on any update. It stands where an update is sent, and composes the
// one that really goes upstream.
//
// The zone says who owns a name: every update carries prerequisites for what it relies
// on. The ledger says what was let in under which lease. Each change, an expiry too, is
// one transaction of transact.go: lock and write ahead, send, write the result.
//
// A Registrar is safe for concurrent use, also by several replicas on one ledger.
package registrar

import (
	"context"
	"net/netip"
	"sync/atomic"
	"time"

	"github.com/miekg/dns"

	"github.com/sig0proxy/sig0proxy/internal/format/srp"
	"github.com/sig0proxy/sig0proxy/internal/format/wire"
	"github.com/sig0proxy/sig0proxy/internal/stage/permit"
	"github.com/sig0proxy/sig0proxy/internal/stage/refusal"
	"github.com/sig0proxy/sig0proxy/internal/state/replay"
	"github.com/sig0proxy/sig0proxy/internal/trust/policy"
	"github.com/sig0proxy/sig0proxy/sigzero"
)

// Options are the settings of the same names.
type Options struct {
	Leases                                      bool
	LeaseMin, LeaseMax, KeyLeaseMax             time.Duration
	MaxNames, MaxNamesPerSource, MaxNamesPerKey int
	// Reserved are labels.
	Reserved []string
}

// An Upstream is the server of a zone.
type Upstream struct {
	Ask policy.Ask
	// Send returns the checked reply. Its errors are those of a hop.
	Send func(context.Context, *permit.Grant) (*wire.Message, error)
}

// A Registrar keeps names and leases.
type Registrar struct {
	options Options
	ledger  replay.Ledger
	// patience is how long the upstream may take over an update.
	patience time.Duration
	reserved map[wire.Name]bool // Each label as a top-level name.
	progress progress
	// holds means that the ledger had entries at the last sweep. They outlive their rules.
	holds atomic.Bool
}

// New returns a registrar. Records expire only while someone calls [Registrar.Expire].
func New(o Options, ledger replay.Ledger, updateTimeout time.Duration) *Registrar {
	r := &Registrar{options: o, ledger: ledger, patience: updateTimeout, reserved: map[wire.Name]bool{}}
	for _, label := range o.Reserved {
		if name, err := wire.ParseName(label); err == nil {
			r.reserved[name] = true
		}
	}
	return r
}

// A Request is a granted update.
type Request struct {
	permit.Ruling
	// Message is the client's.
	Message *wire.Message
	Source  netip.Addr
	// Proven means that a handshake has shown Source to be the sender's.
	Proven bool
	// Key has signed an enrolment.
	Key *sigzero.PublicKey
	// Reserves reports whether the policy or a configured key keeps a name from it.
	Reserves func(wire.Name) bool
	Upstream Upstream
}

// A Result is how a request has ended at the upstream.
type Result struct {
	Reply *wire.Message
	// Lease is what was granted, if one was asked for.
	Lease *srp.Lease
}

// Concerns reports whether an update that rules have granted has to go through Apply. Once
// anything is kept, all have to: one may delete a leased record, or add it for good.
func (r *Registrar) Concerns(rules *policy.Policy, update *wire.Message) bool {
	return (r.options.Leases || rules.KeepsState() || r.holds.Load()) && update.IsUpdate() && update.QClass == dns.ClassINET
}

// Apply carries out a request. Its errors are refusals, which wrap ErrNotSent unless the
// zone may have changed.
func (r *Registrar) Apply(ctx context.Context, req Request) (Result, error) {
	asked, err := srp.LeaseOf(req.Message)
	switch {
	case req.Enrolment == nil && !r.options.Leases:
		asked = nil // The option is the upstream's business.
	case err != nil:
		return Result{}, unapplied(refusal.BadUpdate.Because(err))
	}
	if req.Enrolment != nil {
		if err := r.CheckUnreserved(req.Enrolment, req.Reserves); err != nil {
			return Result{}, unapplied(err)
		}
	}
	lease := r.bound(asked)
	reply, err := r.transact(ctx, req.Upstream, req.Grant, r.plannerFor(req, lease))
	switch {
	case err != nil:
		return Result{}, err
	case reply.Rcode() != dns.RcodeSuccess && req.Enrolment != nil && req.Enrolment.Registration != nil:
		return Result{}, unapplied(serverRefusal(reply.Rcode()))
	case reply.Rcode() != dns.RcodeSuccess:
		lease = nil
	}
	return Result{Reply: answer(req, reply, lease), Lease: lease}, nil
}

func (r *Registrar) plannerFor(req Request, lease *srp.Lease) planner {
	switch e := req.Enrolment; {
	case e == nil:
		return ordinary{r, req, lease}.plan
	case e.Registration == nil:
		return claim{ordinary{r, req, lease}}.plan
	}
	return registration{r, req, *lease}.plan
}

// bound returns the lease that is granted for one that is asked.
func (r *Registrar) bound(asked *srp.Lease) *srp.Lease {
	if asked == nil {
		return nil
	}
	clamp := func(seconds uint32, most time.Duration) uint32 {
		if seconds == 0 {
			return 0
		}
		return uint32(max(r.options.LeaseMin, min(time.Duration(seconds)*time.Second, most)) / time.Second)
	}
	lease := srp.Lease{Records: clamp(asked.Records, r.options.LeaseMax), Key: clamp(asked.Key, r.options.KeyLeaseMax), Short: asked.Short}
	if lease.Short {
		lease.Key = lease.Records
	}
	return &lease
}

// answer returns the reply to the client's own request. The upstream's was to ours.
func answer(req Request, upstream *wire.Message, lease *srp.Lease) *wire.Message {
	if req.Enrolment == nil && lease == nil && upstream.HasEDNS() == req.Message.HasEDNS() {
		return upstream
	}
	question, rcode := *req.Message, upstream.Rcode()
	if req.Enrolment != nil && req.Enrolment.Registration != nil {
		question.QuestionEnd = wire.HeaderSize // Radio time is dear.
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

// HeldKeys returns the KEYs that were put at a name through us. They may since have left
// the zone, which Apply finds out.
func (r *Registrar) HeldKeys(ctx context.Context, name wire.Name) (keys []wire.RR, _ error) {
	tenures, err := r.load(ctx, []wire.Name{name})
	if err != nil {
		return nil, err
	}
	for _, h := range tenures[0].records {
		if h.isKeyAt(name) {
			keys = append(keys, h.RR)
		}
	}
	return keys, nil
}
