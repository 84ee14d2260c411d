package owner

import (
	"context"
	"errors"
	"slices"
	"time"

	"github.com/miekg/dns"

	"github.com/sig0proxy/sig0proxy/internal/format/wire"
	"github.com/sig0proxy/sig0proxy/internal/stage/permit"
	"github.com/sig0proxy/sig0proxy/internal/stage/prove"
	"github.com/sig0proxy/sig0proxy/internal/stage/refusal"
	"github.com/sig0proxy/sig0proxy/internal/trust/datasig"
	"github.com/sig0proxy/sig0proxy/internal/trust/policy"
	"github.com/sig0proxy/sig0proxy/resolverclient"
	"github.com/sig0proxy/sig0proxy/sigzero"
)

const (
	// maxTries bounds how often an update is sent for a zone that changes under it.
	maxTries = 8
	// firstPause comes before the second try, and doubles.
	firstPause = 5 * time.Millisecond
	// The limits for one try of a client's update.
	maxQueries, maxChecks = 512, 256
)

var updateReasons = reasons{
	datasig.Unsigned:  refusal.DataUnsigned,
	datasig.NoKey:     refusal.DataNoKey,
	datasig.Wrong:     refusal.DataWrong,
	datasig.OutOfTime: refusal.DataOutOfTime,
	datasig.TooCostly: refusal.DataTooLarge,
}

var errChanging = refusal.NameBusy.Because(errors.New("the records keep differing from those that were checked against their signatures"))

// A SendFunc returns the checked reply to an update. Its errors are those of a hop.
type SendFunc = func(context.Context, *permit.Grant) (*wire.Message, error)

// An Update stands last on the way to the primary, so that it sees what names and leases have made of a
// client's update, and what they delete on their own.
type Update struct {
	*Stage
	Request prove.Request
	Ask     policy.Ask
	Send    SendFunc

	// The rest is empty if no client is at work. Message is the client's, and has passed [Stage.Screen].
	Message *wire.Message
	Changes []policy.Change
	// Signers have signed that message. Their keys may sign data too, wherever they came from.
	Signers []*sigzero.PublicKey
}

// Apply is a [SendFunc]. It sends a granted update together with the changes to the stored signatures,
// and with prerequisites for the records that those were checked against.
func (u Update) Apply(ctx context.Context, grant *permit.Grant) (*wire.Message, error) {
	planning, cancel := context.WithTimeout(ctx, u.Request.Target.UpdateTimeout)
	defer cancel()
	for try := range maxTries {
		p, amended, err := u.plan(planning, grant)
		if err != nil {
			return nil, notSent(updateReasons.of(err))
		}
		reply, err := u.Send(ctx, amended)
		if err != nil {
			return nil, err
		}
		if reply.Rcode() == dns.RcodeSuccess {
			for name, signatures := range p.after {
				u.ends.note(name, signatures)
			}
		}
		switch outdated, err := p.isOutdated(planning, grant, reply); {
		case err != nil:
			return nil, notSent(err)
		case !outdated:
			return reply, nil
		}
		select { // A server that signs the zone may answer from an older copy for a moment.
		case <-time.After(firstPause << try):
		case <-planning.Done():
			return nil, notSent(errChanging)
		}
	}
	return nil, notSent(errChanging)
}

// isOutdated reports whether an update has failed on a prerequisite of the plan's, and not on one that was granted.
func (p *plan) isOutdated(ctx context.Context, grant *permit.Grant, reply *wire.Message) (bool, error) {
	switch {
	case len(p.prerequisites) == 0 || !isMismatch(reply.Rcode()):
		return false, nil
	case wire.Count(grant.Message().Bytes, wire.Prerequisite) == 0:
		return true, nil
	}
	holds, err := p.holds(ctx, p.prerequisites...)
	return !holds, err
}

func notSent(err error) error { return &resolverclient.Error{Err: err} }

// plan reads the zone, and returns the update that is to be sent.
func (u Update) plan(ctx context.Context, grant *permit.Grant) (*plan, *permit.Grant, error) {
	m := grant.Message()
	p := &plan{Update: u, zone: m.QName(), upkeep: grant.IsUpkeep(), after: map[wire.Name][]datasig.Signature{}}
	p.checker = datasig.Checker{Keys: u.keys, Work: u.Request.Work, Skew: u.Request.Target.Verifier.ClockSkew, Now: time.Now, Limit: maxChecks}
	if m.QClass != dns.ClassINET { // Screen has let only deletions through.
		return p, grant, nil
	}
	prerequisites, err := m.RRs(wire.Prerequisite)
	changes, changesErr := m.RRs(wire.Update)
	if err := errors.Join(err, changesErr); err != nil {
		return nil, nil, refusal.RequestTooLarge.Because(err)
	}
	p.required = datasig.Required(prerequisites)
	if !p.upkeep {
		signatures, err := p.readClient()
		if err != nil {
			return nil, nil, err
		}
		changes = append(changes, signatures...)
	}
	names := slices.DeleteFunc(datasig.EditsOf(changes), func(edits *datasig.Edits) bool {
		return !u.Domains.Contain(edits.Name) || u.Domains.Reserve(edits.Name)
	})
	if len(names) > 0 && !p.upkeep {
		if err := p.checkMode(ctx); err != nil {
			return nil, nil, err
		}
	}
	for _, edits := range names {
		if err := p.planName(ctx, edits); err != nil {
			return nil, nil, err
		}
	}
	if len(p.prerequisites)+len(p.stored) == 0 {
		return p, grant, nil
	}
	amended, err := grant.WithStored(p.prerequisites, p.stored)
	return p, amended, err
}

// keys returns those that may sign an update's data. Unlike a reader, the proxy before the primary
// may take that server's word: this check only spares a client from storing what nobody can use.
func (u Update) keys(ctx context.Context, s datasig.Signature) ([]*sigzero.PublicKey, error) {
	if slices.ContainsFunc(u.Signers, s.Matches) {
		return u.Request.Target.Keys().Trusted(u.Signers), nil
	}
	return u.lookUp(ctx, u.Request, s)
}
