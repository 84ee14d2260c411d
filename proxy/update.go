package proxy

import (
	"context"
	"crypto/sha256"
	"encoding/binary"
	"errors"
	"slices"
	"time"

	"github.com/miekg/dns"

	"github.com/sig0proxy/sig0proxy/internal/replay"
	"github.com/sig0proxy/sig0proxy/internal/wire"
	"github.com/sig0proxy/sig0proxy/resolverclient"
)

const (
	// foldWindow is how long copies of an unsigned datagram count as one update.
	foldWindow = 5 * time.Second
	// storeTimeout bounds a write to the replay store.
	storeTimeout = 2 * time.Second
)

// update forwards an update that is granted or passed. One that is granted is
// applied at most once.
func (r *request) update() {
	claim, first, why := r.claim()
	switch {
	case why != none:
		r.refuse(why)
		return
	case first != nil:
		r.outcome, r.out = repeated, append(r.out[:0], first...)
		r.answer(r.out)
		return
	}

	if why := r.prepare(); why != none { // Only now, so that a replay costs no signing here.
		r.settle(claim, nil)
		r.refuse(why)
		return
	}
	query := r.call.Query
	query.Stream, query.Timeout = query.Stream || !r.hop.untouched, r.p.options.UpdateTimeout
	err := r.hop.exchange(r.p.ctx, query)
	if errors.Is(err, resolverclient.ErrNotSent) {
		r.settle(claim, nil)
		r.refuse(r.upstreamFailure(err))
		return
	}
	r.forgetChanged()
	if err != nil {
		r.settle(claim, r.refusal(nil, outcomeUnknown))
		r.refuse(r.because(outcomeUnknown, err))
		return
	}
	r.settle(claim, r.storedOutcome())
	r.relay()
}

// claim returns the right to forward the update, which is nil if there is nothing to
// know it again by; or else the first outcome, if this is a repeat.
func (r *request) claim() (_ replay.Claim, first []byte, _ reason) {
	marks := r.marks()
	if len(marks) == 0 {
		return nil, nil, none
	}
	ctx, cancel := context.WithTimeout(r.p.ctx, r.p.options.UpdateTimeout+storeTimeout)
	defer cancel()
	claim, first, err := r.p.options.Replay.Begin(ctx, marks)
	switch {
	case errors.Is(err, replay.ErrFull):
		return nil, nil, r.because(replayFull, err)
	case errors.Is(err, replay.ErrInFlight), err == nil && claim == nil && len(first) < wire.HeaderSize:
		return nil, nil, r.because(outcomeUnknown, err)
	case errors.Is(err, replay.ErrExpired) && r.class == verified:
		return nil, nil, r.because(badTime, err)
	case err != nil:
		return nil, nil, r.because(replayDown, err)
	}
	return claim, first, none
}

// marks returns what a repeat of the update is known by.
func (r *request) marks() (marks []replay.Mark) {
	const inclusive = time.Second // A window includes all of its last second.
	switch {
	case r.hop.untouched:
		return nil
	case r.class == unsigned && !r.source.Proven:
		// Without the port: some clients retransmit from a new socket.
		addr := r.source.Addr.Addr().As16()
		marks = append(marks, replay.Mark{Digest: digest("unsigned", addr[:], r.msg.Bytes), Until: r.arrived.Add(foldWindow)})
	case r.msg.Scheme == wire.TSIG:
		marks = append(marks, replay.Mark{Digest: r.tsigRecord.Digest(), Until: r.tsigRecord.NotAfter().Add(inclusive)})
	}
	for _, proof := range r.proofs {
		s := proof.Signature
		until := s.NotAfter.Add(inclusive)
		marks = append(marks, replay.Mark{Digest: proof.Digest(), Until: until})
		if r.msg.Scheme == wire.SIGZERO {
			// Whoever holds a co-signed update can send it once with each signature alone.
			// Those copies share no signature, but they do share their body and its time.
			signedAt := binary.BigEndian.AppendUint64(nil, uint64(s.NotBefore.Unix()+s.NotAfter.Unix())/2)
			body := replay.Mark{Digest: digest("cosigned", signedAt, r.msg.AppendCovered(nil, s.OriginalID)), Until: until}
			if !slices.Contains(marks, body) {
				marks = append(marks, body)
			}
		}
	}
	return marks
}

func digest(kind string, detail, msg []byte) [sha256.Size]byte {
	return sha256.Sum256(slices.Concat([]byte(kind), detail, msg))
}

// storedOutcome is what a repeat is answered with: the reply, without what held
// only for this hop, or just its RCODE if it is long.
func (r *request) storedOutcome() []byte {
	reply := &r.hop.reply
	if reply.BodyEnd > replay.MaxOutcome {
		return r.msg.Reply(nil, reply.Rcode(), 0, wire.ExtendedError{})
	}
	outcome := reply.Stripped(nil)
	wire.SetFlags(outcome, wire.Flags(outcome)&^wire.FlagAD)
	return outcome
}

// settle records the outcome or, if there is none, forgets the update. Should that
// fail, the update stays remembered as in flight, which is safe.
func (r *request) settle(claim replay.Claim, outcome []byte) {
	if claim == nil {
		return
	}
	ctx, cancel := context.WithTimeout(context.Background(), storeTimeout)
	defer cancel()
	if outcome == nil {
		r.trail.storeErr = claim.Release(ctx)
	} else {
		r.trail.storeErr = claim.Finish(ctx, outcome)
	}
}

// forgetChanged drops what the update may have made stale.
func (r *request) forgetChanged() {
	if cache, zone := r.p.options.Answers, r.msg.QName(); cache != nil && zone != "" {
		cache.Drop(zone)
	}
	if r.hop.untouched && r.hop.reply.Bytes != nil && r.hop.reply.Rcode() != dns.RcodeSuccess {
		return // Anyone under a pass rule could otherwise empty the key cache.
	}
	for record := range r.msg.Records() {
		if record.Section == wire.Update && (record.Type == dns.TypeKEY || record.Type == dns.TypeANY) {
			r.p.options.KeyCache.Forget(r.msg.Owner(record).String())
		}
	}
}
