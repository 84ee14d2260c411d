package proxy

import (
	"time"

	"github.com/miekg/dns"

	"github.com/sig0proxy/sig0proxy/internal/wire"
)

// maxUDPReply bounds amplification, whatever size a client offers.
const maxUDPReply = 4096

// relay answers the client with the upstream's checked reply.
func (r *request) relay() {
	reply := &r.hop.reply
	r.cause = nil
	if r.hop.untouched {
		r.answer(reply.Bytes)
		return
	}
	r.out = reply.Stripped(r.out)
	if changed := r.vouch(r.out, r.hop.protected); !changed && reply.Scheme == wire.SIGZERO {
		r.out = r.appendSurvivors(r.out)
	}
	r.answer(r.out)
}

// vouch clears the flags that we cannot stand behind, because the reply came over an
// unprotected hop. It reports whether it changed any.
func (r *request) vouch(reply []byte, protected bool) bool {
	var doubtful uint16
	switch {
	case protected:
	case r.msg.QType == dns.TypeKEY && !r.hop.local:
		// A proxy behind us trusts a KEY with AA or AD if its hop to us is protected.
		doubtful = wire.FlagAA | wire.FlagAD
	case r.replyScheme() != wire.Unsigned: // Draft 7.1
		doubtful = wire.FlagAD
	}
	changed := wire.Has(reply, doubtful)
	wire.SetFlags(reply, wire.Flags(reply)&^doubtful)
	return changed
}

// appendSurvivors puts back the SIGZEROs that we were not set up to check and that
// the client still can (draft 7.1). A SIG(0) never survives: it covers our hop's ID.
func (r *request) appendSurvivors(out []byte) []byte {
	reply, scheme := &r.hop.reply, r.replyScheme()
	if r.hop.sign == wire.TSIG || scheme == wire.TSIG || scheme == wire.SIG0 {
		return out
	}
	signed, err := r.hop.parseSigned()
	if err != nil {
		return out
	}
	room, i := wire.MaxSignatures, 0
	if scheme == wire.SIGZERO {
		room--
	}
	for record := range reply.SignatureRecords() {
		s := &signed.Signatures[i]
		i++
		if room == 0 || s.OriginalID != r.ids.Original || len(s.Value) == 0 || r.hop.route.HasSigner(s.Signer) {
			continue
		}
		if longer, err := reply.AppendRecord(out, record); err == nil {
			out, room = longer, room-1
			wire.AddCount(out, wire.Additional, 1)
		}
	}
	return out
}

// answer signs a reply, or as much of it as fits, and ends the request.
func (r *request) answer(reply []byte) {
	r.ids.Restore(reply)
	limit := r.sizeLimit() - r.signatureSize()
	if len(reply) > limit && r.source.Transport != UDP && !r.isUpdate() {
		r.refuse(replyTooLarge)
		return
	}
	if len(reply) > limit {
		if reply = r.shorten(reply, limit); len(reply) > limit {
			r.send(reply) // Not even the signature alone fits. TC is set.
			return
		}
	}
	if r.inline && r.replyScheme().PublicKey() {
		r.leaveToPool(reply)
		return
	}
	r.sendSigned(r.sign(reply))
}

// leaveToPool has a worker sign the reply and end the request.
func (r *request) leaveToPool(reply []byte) {
	if !r.p.hold(&r.hop, len(reply)) {
		r.refuse(r.because(overloaded, errNoRoom))
		return
	}
	if len(reply) <= keptBuffer {
		r.out = reuse(r.out) // It may have held a long reply, which hold has not counted.
	}
	r.out, r.hop.reply = append(r.out[:0], reply...), wire.Message{}
	r.p.pool.Go(r.urgent(), func() { r.sendSigned(r.signNow(r.out)) })
}

func (r *request) sendSigned(signed []byte, err error) {
	if err != nil {
		r.class = unchecked // So that this refusal is not signed either.
		r.refuse(r.because(cannotSign, err))
		return
	}
	r.send(signed)
}

func (r *request) send(reply []byte) {
	if r.trail != nil {
		r.trail.rcode = r.p.rcodeOf(reply)
	}
	r.finish(reply)
}

func (r *request) sizeLimit() int {
	if r.source.Transport == UDP {
		return min(r.msg.UDPSize(), maxUDPReply)
	}
	return wire.MaxSize
}

// shorten returns what stands in for a reply that is too long (draft 5.2).
func (r *request) shorten(reply []byte, limit int) []byte {
	flags, rcode := wire.Flags(reply)&(wire.FlagAA|wire.FlagRA), dns.RcodeSuccess
	if r.isUpdate() {
		// Some clients ignore TC, and would read RCODE 0 as success. The RCODE is all that
		// they need, so they get TC only if there is no other way to sign it.
		rcode = r.p.rcodeOf(reply)
		if r.out = r.msg.Reply(r.out, rcode, flags, wire.ExtendedError{}); len(r.out) <= limit {
			return r.out
		}
	}
	r.out = r.msg.Reply(r.out, rcode, flags|wire.FlagTC, wire.ExtendedError{})
	return r.out
}

func (p *Proxy) rcodeOf(reply []byte) int {
	var m wire.Message
	if m.Scan(reply, p.options.Verifier.Type) != nil {
		return dns.RcodeServerFailure
	}
	return m.Rcode()
}

// replyScheme says how the reply is signed.
func (r *request) replyScheme() wire.Scheme {
	switch {
	case !r.admitted || r.hop.untouched:
	case r.class == unsigned:
		return r.p.options.SignUnsigned
	case r.class != verified:
	case r.msg.Scheme == wire.TSIG, r.rules.HostKey != nil && !r.p.options.NeverSign:
		return r.msg.Scheme
	}
	return wire.Unsigned
}

func (r *request) signatureSize() int {
	switch scheme := r.replyScheme(); scheme {
	case wire.Unsigned:
		return 0
	case wire.TSIG:
		return r.session.Key().Overhead()
	default:
		return r.p.signer(r.rules, scheme).Overhead()
	}
}

// sign signs the reply, or the next message of a transfer.
func (r *request) sign(reply []byte) (_ []byte, err error) {
	switch r.replyScheme() {
	case wire.Unsigned:
		return reply, nil
	case wire.TSIG:
		r.out, err = r.session.Sign(reply, time.Now())
		return r.out, err
	default:
		return r.signOnPool(reply)
	}
}

// signOnPool stands apart because its closure puts the results on the heap.
func (r *request) signOnPool(reply []byte) (signed []byte, err error) {
	r.p.pool.Do(r.urgent(), func() { signed, err = r.signNow(reply) })
	return signed, err
}

// signNow adds a SIG Zero. It is for the pool's workers.
func (r *request) signNow(reply []byte) (_ []byte, err error) {
	if signer := r.p.signer(r.rules, r.replyScheme()); r.previous == nil {
		r.previous, err = signer.SignReply(reply, r.msg.Bytes)
	} else {
		r.previous, err = signer.SignNext(reply, r.previous)
	}
	return r.previous, err
}
