package proxy

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/miekg/dns"

	"github.com/sig0proxy/sig0proxy/internal/route"
	"github.com/sig0proxy/sig0proxy/internal/tsig"
	"github.com/sig0proxy/sig0proxy/internal/wire"
	"github.com/sig0proxy/sig0proxy/originalid"
	"github.com/sig0proxy/sig0proxy/resolverclient"
	"github.com/sig0proxy/sig0proxy/sigzero"
)

// A hop is the upstream half of a request: our signature, and the check of the reply.
type hop struct {
	p     *Proxy
	route *route.Route
	// sign is the scheme of our signature. It is Unsigned if the request is untouched.
	sign      wire.Scheme
	untouched bool
	// signIfNeeded is set for a query that goes unsigned first. An upstream may sign
	// its replies to signed queries only, and is then asked again.
	signIfNeeded bool
	// clientChecks is set for an untouched TSIG request, whose reply only the client
	// has the key for.
	clientChecks bool
	urgent       bool

	// held is its share of [Proxy.heldReplies].
	held int64

	sent    []byte
	session tsig.Session
	// previous is the last message of a transfer, while signers have to chain to it.
	previous []byte

	// The rest describes the last reply that was judged.

	reply    wire.Message
	upstream string
	// protected means that TSIG, a signer or TLS vouches for it.
	protected bool
	// local means that it never left the machine.
	local bool
	// truncated means that it is to be ignored, and the request repeated over a stream.
	truncated bool
	// unproven means that it is to be ignored, and the request repeated with a signature.
	unproven bool
}

var errNoRoom = errors.New("too many long replies are waiting for public-key work")

// An objection is why a reply was not accepted.
type objection struct{ error }

func (o objection) Unwrap() error { return o.error }

func isObjection(err error) bool {
	_, ok := errors.AsType[objection](err)
	return ok
}

func tooLargeToSign(err error) bool {
	return errors.Is(err, tsig.ErrTooLarge) || errors.Is(err, sigzero.ErrTooLarge)
}

func (h *hop) needsSigner() bool {
	return len(h.route.Signers) > 0 && h.sign != wire.TSIG && !h.clientChecks
}

func (h *hop) needsPublicKeys() bool { return h.sign.PublicKey() || h.needsSigner() }

// signRequest puts our signature on h.sent.
func (h *hop) signRequest(rules *Rules, ids originalid.Pair, now time.Time) (err error) {
	switch h.sign {
	case wire.Unsigned:
		return nil
	case wire.TSIG:
		h.session = tsig.NewSession(h.route.TSIG, ids.Original)
		h.sent, err = h.session.Sign(h.sent, now)
		return err
	case wire.SIGZERO:
		ids.Stamp(h.sent)
	case wire.SIG0:
		originalid.Randomize(h.sent)
	}
	return h.signPublic(rules)
}

// signPublic stands apart because its closure puts err on the heap.
func (h *hop) signPublic(rules *Rules) (err error) {
	h.p.pool.Do(h.urgent, func() { h.sent, err = h.p.signer(rules, h.sign).SignRequest(h.sent) })
	return err
}

// exchange sends the request and waits for a reply that passes.
func (h *hop) exchange(ctx context.Context, q resolverclient.Query) error {
	for {
		var noRoom error
		_, err := h.route.Client.Exchange(ctx, q, func(reply resolverclient.Reply) error {
			if !q.Once && !h.p.hold(h, len(reply.Message)) {
				noRoom = errNoRoom
			} else if err := h.judge(reply); err != nil {
				return objection{err}
			}
			return nil
		})
		if err = cmp.Or(err, noRoom); err != nil || !h.truncated {
			return err
		}
		q.Stream = true
	}
}

// hold makes room for a long reply, which may have to wait for the pool. Short ones are
// covered by the weight of their requests.
func (p *Proxy) hold(h *hop, size int) bool {
	more := int64(size) - h.held
	if size <= keptBuffer || more <= 0 {
		return true
	}
	if p.heldReplies.Add(more) > maxHeldReplies {
		p.heldReplies.Add(-more)
		return false
	}
	h.held += more
	return true
}

// judge returns nil for a reply that ends the wait.
func (h *hop) judge(reply resolverclient.Reply) error {
	// A TC that we act on need not be authentic: nothing else in that reply is used.
	cut := !reply.Stream && wire.Has(reply.Message, wire.FlagTC)
	err := h.take(reply)
	if h.truncated = cut && h.retriesTruncated(); err == nil && !h.truncated {
		err = h.verify(reply.Channel)
	}
	if h.unproven = err != nil && !cut && h.signIfNeeded && h.needsSigner(); h.unproven {
		return nil
	}
	if err != nil && !cut {
		return fmt.Errorf("reply from %s: %w", reply.Upstream, err)
	}
	// An upstream leaves TC unsigned if it is busy, or if even its signature does not fit.
	h.truncated = h.truncated || err != nil
	return nil
}

// take makes reply the one that h describes.
func (h *hop) take(reply resolverclient.Reply) error {
	h.upstream, h.protected, h.local = reply.Upstream, false, reply.Loopback
	return h.reply.Scan(reply.Message, h.p.options.Verifier.Type)
}

// retriesTruncated reports whether TC is ours to deal with. It is if signatures that
// the client never asked for took up the room, and for an update, whose client may
// take TC for success.
func (h *hop) retriesTruncated() bool {
	return wire.Opcode(h.sent) == dns.OpcodeUpdate || !h.untouched && (h.sign != wire.Unsigned || h.needsSigner())
}

// verify checks the signature of h.reply.
func (h *hop) verify(channel *resolverclient.Channel) (err error) {
	switch {
	case h.sign == wire.TSIG:
		err = h.verifyTSIG()
	case channel.Keyed: // The signer's KEY has authenticated the whole connection.
	case h.needsSigner():
		err = h.verifySigner()
	case !channel.Certified:
		return nil
	}
	h.protected = err == nil
	return err
}

func (h *hop) verifyTSIG() error {
	record, err := tsig.Parse(&h.reply)
	if err != nil {
		return err
	}
	return h.session.Verify(&record, time.Now())
}

func (h *hop) verifySigner() error {
	signed, err := h.parseSigned()
	if err != nil {
		return err
	}
	ours := func(s sigzero.Signature) bool { return h.route.HasSigner(s.Signer) }
	if len(signed.Signatures) > 0 && !slices.ContainsFunc(signed.Signatures, ours) {
		s := signed.Signatures[0]
		if s.Error != 0 {
			return fmt.Errorf("our signature was rejected: %s", wire.ErrorName(s.Error))
		}
		return fmt.Errorf("it is signed by %s, which is not an UPSTREAM_SIGNER", s.Signer)
	}
	// The newest rules, so that a key that has been withdrawn vouches for nothing more.
	keys, err := h.p.keysFor(h.p.rules.Load(), signed, h.route.HasSigner, nil)
	if err != nil {
		return fmt.Errorf("looking up its signer's KEY: %w", err)
	}
	h.p.pool.Do(h.urgent, func() { _, err = signed.VerifyAny(keys...) })
	return err
}

func (h *hop) parseSigned() (*sigzero.Message, error) {
	if h.previous != nil {
		return h.p.options.Verifier.ParseNext(h.reply.Bytes, h.previous)
	}
	wire.SetID(h.sent, wire.ID(h.reply.Bytes)) // As this attempt was sent.
	return h.p.options.Verifier.ParseReply(h.reply.Bytes, h.sent)
}
