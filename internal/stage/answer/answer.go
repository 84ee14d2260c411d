// Package answer is the stage that makes what the client gets. It drafts a reply that
// fits the client's transport with room for our signature, and then signs the draft.
//
// A Writer belongs to one goroutine at a time, and a draft is valid until its next.
// Only signing with a SIG Zero allocates. It also blocks if the key is in an agent or a TPM.
package answer

import (
	"net/netip"
	"time"

	"github.com/miekg/dns"

	"github.com/sig0proxy/sig0proxy/internal/format/wire"
	"github.com/sig0proxy/sig0proxy/internal/stage/auth"
	"github.com/sig0proxy/sig0proxy/internal/stage/hop"
	"github.com/sig0proxy/sig0proxy/internal/stage/outcome"
	"github.com/sig0proxy/sig0proxy/internal/stage/refusal"
	"github.com/sig0proxy/sig0proxy/internal/state/answercache"
)

// A Recipient is the request to be answered, and its transport.
type Recipient struct {
	Request *auth.Request
	Addr    netip.Addr
	// Datagram means that the reply must fit in a UDP datagram. QUIC means that RFC 9250 applies.
	Datagram, QUIC bool
	// Proven means that the client's own transport is a stream.
	Proven bool
	Host   auth.Host
}

// Signing says which replies get a signature.
type Signing struct {
	// Unsigned is the scheme of replies to unsigned requests.
	Unsigned wire.Scheme
	// TSIG and SIGZero are for replies to verified requests, each in its own scheme.
	TSIG, SIGZero bool
}

// A Writer answers one request.
type Writer struct {
	to      Recipient
	signing Signing
	// ownAD means that a reply has AD only if we have validated it.
	ownAD bool
	// shortened means that the reply must be no longer than its request.
	shortened bool
	// longSurvivor means that the reply keeps a SIGZERO of the upstream's that needs a stream.
	longSurvivor bool
	// out is where a reply is built. previous is the last message of a transfer.
	out, previous []byte
}

// A Draft is a reply, and how its request ends.
type Draft struct {
	// Bytes is nil if a transfer has already sent all its messages.
	Bytes   []byte
	Outcome outcome.Kind
	// Refusal is why the reply is our own, if it is.
	Refusal error
	// lacks is the signature that is still to be added.
	lacks wire.Scheme
}

// Costly reports whether [Writer.Sign] has public-key work to do.
func (d Draft) Costly() bool { return d.lacks.PublicKey() }

// Open begins to answer a request. Nothing is signed before [Writer.Allow].
func (w *Writer) Open(to Recipient) { w.to = to }

// Allow turns on the signing of replies. Call it once the source has been charged for that.
func (w *Writer) Allow(s Signing) { w.signing = s }

// OwnAD says that the proxy sets AD by its own validation, so an unprotected hop does not clear it.
func (w *Writer) OwnAD() { w.ownAD = true }

// Reset makes w ready for another request.
func (w *Writer) Reset() { *w = Writer{out: wire.Reuse(w.out)} }

// Scheme says how a reply is signed, unless it is untouched.
func (w *Writer) Scheme() wire.Scheme {
	switch class, scheme := w.to.Request.Class(), w.request().Scheme; {
	case class == auth.Unsigned:
		return w.signing.Unsigned
	case class != auth.Verified:
	case scheme == wire.TSIG && w.signing.TSIG, scheme.PublicKey() && w.signing.SIGZero:
		return scheme
	}
	return wire.Unsigned
}

func (w *Writer) request() *wire.Message { return w.to.Request.Message() }

// Relay drafts the upstream's reply.
func (w *Writer) Relay(reply hop.Reply) Draft {
	if reply.Untouched {
		return w.fit(Draft{Bytes: reply.Bytes, Outcome: outcome.Passed})
	}
	if request := w.request(); reply.RawQName() == nil && request.RawQName() != nil && !request.IsPrivileged() {
		w.out, reply.Survivors = reply.WithQuestion(w.out, request), nil // Stubs match replies by it.
	} else {
		w.out = reply.Stripped(w.out)
	}
	if changed := w.vouch(w.out, reply.Protected, reply.Local); !changed {
		w.appendSurvivors(reply)
	}
	return w.draft(outcome.Forwarded)
}

// Recall drafts an answer that was fetched for another query.
func (w *Writer) Recall(answer *answercache.Answer) Draft {
	w.out = answer.For(w.out, w.request(), w.to.Request.Arrived())
	w.vouch(w.out, answer.Protected, false)
	return w.draft(outcome.Cached)
}

// Repeat drafts the reply that the first copy of an update got.
func (w *Writer) Repeat(first []byte) Draft {
	w.out = append(w.out[:0], first...)
	return w.draft(outcome.Repeated)
}

// Refuse drafts an answer of our own, for a stage's error.
func (w *Writer) Refuse(err error) Draft {
	why, _ := refusal.Of(err)
	w.out = why.Reply(w.out, w.request(), w.to.Proven)
	w.addCookie()
	code := why.SignatureError()
	if w.to.Request.Class() == auth.Unverifiable && why.Outcome() == outcome.Rejected {
		code = dns.RcodeBadKey
	}
	d := Draft{Outcome: why.Outcome(), Refusal: err}
	if code == 0 {
		d.Bytes, d.lacks = w.out, w.Scheme()
		return w.fit(d)
	}
	if d.Bytes = w.to.Request.Explain(w.out, code); len(d.Bytes) > w.sizeLimit() {
		d.Bytes = why.Reply(w.out, w.request(), w.to.Proven)
	}
	return d
}

// draft makes a draft of w.out.
func (w *Writer) draft(kind outcome.Kind) Draft {
	w.addCookie()
	return w.fit(Draft{Bytes: w.out, Outcome: kind, lacks: w.Scheme()})
}

// vouch clears the flags that cannot be trusted in a reply that came over an unprotected hop. It
// reports whether it changed any.
func (w *Writer) vouch(reply []byte, protected, local bool) bool {
	var doubtful uint16
	switch {
	case protected:
	case w.request().QType == dns.TypeKEY && !local:
		// A proxy behind us trusts a KEY with AA or AD if its hop to us is protected.
		doubtful = wire.FlagAA | wire.FlagAD
	case w.Scheme() != wire.Unsigned: // Draft 7.1
		doubtful = wire.FlagAD
	}
	if w.ownAD {
		doubtful &^= wire.FlagAD
	}
	changed := wire.Has(reply, doubtful)
	wire.SetFlags(reply, wire.Flags(reply)&^doubtful)
	return changed
}

// appendSurvivors puts back those of the upstream's SIGZEROs that can be sent together with our own
// signature.
func (w *Writer) appendSurvivors(reply hop.Reply) {
	room := [...]int{wire.Unsigned: wire.MaxSignatures, wire.SIGZERO: wire.MaxSignatures - 1}[w.Scheme()]
	for _, record := range reply.Survivors[:min(room, len(reply.Survivors))] {
		if longer, err := reply.AppendRecord(w.out, record); err == nil {
			w.out, w.longSurvivor = longer, w.longSurvivor || needsStream(record.End-record.Start)
			wire.AddCount(w.out, wire.Additional, 1)
		}
	}
}

// Keep copies the draft to a buffer of about its size, so that it uses little memory while it waits.
func (w *Writer) Keep(d Draft) Draft {
	if len(d.Bytes) <= wire.KeptBuffer {
		w.out = wire.Reuse(w.out) // An earlier, long reply may have grown it.
	}
	w.out = append(w.out[:0], d.Bytes...)
	d.Bytes = w.out
	return d
}

// Sign returns the draft as it is to be sent: signed, or else an unsigned refusal.
func (w *Writer) Sign(d Draft) Draft {
	if w.to.QUIC && d.Bytes != nil {
		d = w.suitQUIC(d)
	}
	signed, err := w.sign(d.Bytes, d.lacks, w.to.Host.Answering(w.to.Request, d.Bytes, d.Refusal != nil))
	if err != nil {
		why := refusal.CannotSign
		if was, _ := refusal.Of(d.Refusal); w.request().IsUpdate() && (was == refusal.None || was == refusal.OutcomeUnknown) {
			why = refusal.OutcomeUnknown // The request has gone upstream.
		}
		w.Allow(Signing{})
		d = w.Refuse(why.Because(err))
		if w.shortened {
			return w.Shorten(d)
		}
		return d
	}
	d.Bytes, d.lacks = signed, wire.Unsigned
	return d
}

func (w *Writer) sign(reply []byte, scheme wire.Scheme, host auth.Host) (_ []byte, err error) {
	switch {
	case scheme == wire.Unsigned:
		return reply, nil
	case scheme == wire.TSIG:
		w.out, err = w.to.Request.Session().Sign(reply, time.Now())
		return w.out, err
	case w.previous == nil:
		w.previous, err = host.Signer(scheme).SignReply(reply, w.to.Request.Signed())
	default:
		w.previous, err = host.Signer(scheme).SignNext(reply, w.previous)
	}
	return w.previous, err
}

func (w *Writer) signatureSize(scheme wire.Scheme) int {
	switch scheme {
	case wire.Unsigned:
		return 0
	case wire.TSIG:
		return w.to.Request.Session().Key().Overhead()
	}
	return w.to.Host.Signer(scheme).Overhead()
}
