package hop

import (
	"context"
	"fmt"
	"slices"
	"time"

	"github.com/miekg/dns"

	"github.com/sig0proxy/sig0proxy/internal/format/tsig"
	"github.com/sig0proxy/sig0proxy/internal/format/wire"
	"github.com/sig0proxy/sig0proxy/internal/stage/auth"
	"github.com/sig0proxy/sig0proxy/internal/stage/refusal"
	"github.com/sig0proxy/sig0proxy/resolverclient"
	"github.com/sig0proxy/sig0proxy/sigzero"
)

// A step is what to do after a reply has been accepted.
type step uint8

const (
	_ step = iota // The reply is handed on.
	// The other two ignore the reply, and send the request again.
	retryOnStream
	retrySigned
)

// judged is a reply, and the result of checking it.
type judged struct {
	message          wire.Message
	upstream         string
	rcode            int
	protected, local bool
	age              time.Duration
	next             step
}

// needsSigner reports whether a reply must be signed by one of the route's signers.
// Only then can checking it block.
func (h *Hop) needsSigner() bool {
	return len(h.target.Route.Signers) > 0 && h.scheme != wire.TSIG && h.treatment != clientsTSIG
}

// judge returns nil if it accepts a reply, so that the hop waits for no other.
func (h *Hop) judge(ctx context.Context, reply resolverclient.Reply) error {
	// A TC that we act on need not be authentic: nothing else in that reply is used.
	cut := !reply.Stream && wire.Has(reply.Message, wire.FlagTC)
	err := h.take(reply)
	if cut && h.retriesTruncated() {
		h.last.next = retryOnStream
		return nil
	}
	if err == nil {
		err = h.verify(ctx, reply.Channel)
	}
	switch {
	case err == nil && h.treatment == signedIfNeeded && h.last.message.Rcode() == dns.RcodeRefused:
		h.last.next = retrySigned // It may serve signed queries only.
	case err == nil:
	case cut: // An upstream leaves TC unsigned if it is busy, or if even its signature does not fit.
		h.last.next = retryOnStream
	case h.treatment == signedIfNeeded && h.needsSigner(): // It may sign its replies to signed queries only.
		h.last.next = retrySigned
	default:
		return refusal.BadReply.Because(fmt.Errorf("reply from %s: %w", reply.Upstream, err))
	}
	return nil
}

// take makes reply the one that h.last describes.
func (h *Hop) take(reply resolverclient.Reply) (err error) {
	h.last = judged{upstream: reply.Upstream, local: reply.Loopback, age: reply.Age}
	if h.scheme == wire.Unsigned && !h.isUntouched() && !h.call.Once {
		err = h.last.message.ScanLoosely(reply.Message, h.target.Verifier.Type)
	} else {
		err = h.last.message.Scan(reply.Message, h.target.Verifier.Type)
	}
	if err == nil {
		h.last.rcode = h.last.message.Rcode()
	}
	return err
}

// retriesTruncated reports whether the proxy itself retries over a stream after TC. It does so if
// signatures that the client never asked for took up the room. It also does for an update, whose
// client may read TC as success, and for a reply that is to be vetted, which must be whole.
func (h *Hop) retriesTruncated() bool {
	return h.vet != nil || wire.Opcode(h.call.Message) == dns.OpcodeUpdate || !h.isUntouched() && (h.scheme != wire.Unsigned || h.needsSigner())
}

// verify checks the signature of the last reply.
func (h *Hop) verify(ctx context.Context, channel *resolverclient.Channel) (err error) {
	switch {
	case h.scheme == wire.TSIG:
		err = h.verifyTSIG()
	case channel.Keyed: // The signer's KEY has authenticated the whole connection.
	case h.needsSigner():
		err = h.verifySigner(ctx)
	case !channel.Certified:
		return nil
	}
	h.last.protected = err == nil
	return err
}

func (h *Hop) verifyTSIG() error {
	record, err := tsig.Parse(&h.last.message)
	if err != nil {
		return err
	}
	return withCode(h.session.Verify(&record, time.Now()), record.Error)
}

func (h *Hop) verifySigner(ctx context.Context) error {
	signed, err := h.parseSigned()
	if err != nil {
		return err
	}
	ours := func(s sigzero.Signature) bool { return h.target.Route.HasSigner(s.Signer) }
	if len(signed.Signatures) > 0 && !slices.ContainsFunc(signed.Signatures, ours) {
		s := signed.Signatures[0]
		if s.Error != 0 {
			return withCode(fmt.Errorf("our signature was rejected: %s", wire.ErrorName(s.Error)), s.Error)
		}
		return fmt.Errorf("it is signed by %s, which is not an UPSTREAM_SIGNER", s.Signer)
	}
	ring := h.target.Keys()
	keys, err := auth.KeysFor(ctx, ring, signed, h.target.Route.HasSigner, nil)
	if err != nil {
		return fmt.Errorf("looking up its signer's KEY: %w", err)
	}
	h.target.Pool.Do(h.target.Urgent, func() { _, err = signed.VerifyAny(ring.Trusted(keys)...) })
	return err
}

func (h *Hop) parseSigned() (*sigzero.Message, error) {
	reply := h.last.message.Bytes
	if h.previous != nil {
		return h.target.Verifier.ParseNext(reply, h.previous)
	}
	wire.SetID(h.call.Message, wire.ID(reply)) // As this attempt was sent.
	return h.target.Verifier.ParseReply(reply, h.call.Message)
}
