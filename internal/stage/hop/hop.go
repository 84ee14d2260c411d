// Package hop is the stage that takes a request upstream: it puts our signature on it,
// sends it, and checks the reply.
//
// There are three ways to begin a hop, and they are all that can leave the proxy:
// [Hop.Query] for an ordinary query, [Hop.Granted] for what the policy has granted, and
// [Hop.Untouched], which never gets our signature.
//
// A Hop belongs to one goroutine at a time. Its errors are refusals, and wrap
// [resolverclient.ErrNotSent] exactly if the request never left.
package hop

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/miekg/dns"

	"github.com/sig0proxy/sig0proxy/internal/base/budget"
	"github.com/sig0proxy/sig0proxy/internal/base/panics"
	"github.com/sig0proxy/sig0proxy/internal/format/tsig"
	"github.com/sig0proxy/sig0proxy/internal/format/wire"
	"github.com/sig0proxy/sig0proxy/internal/stage/auth"
	"github.com/sig0proxy/sig0proxy/internal/stage/permit"
	"github.com/sig0proxy/sig0proxy/internal/stage/refusal"
	"github.com/sig0proxy/sig0proxy/internal/upstream/keylookup"
	"github.com/sig0proxy/sig0proxy/internal/upstream/route"
	"github.com/sig0proxy/sig0proxy/keycache"
	"github.com/sig0proxy/sig0proxy/originalid"
	"github.com/sig0proxy/sig0proxy/resolverclient"
	"github.com/sig0proxy/sig0proxy/sigzero"
)

// Shared is what all the hops of a proxy have in common.
type Shared struct {
	Verifier sigzero.Verifier
	Pool     *budget.Pool
	// Keys returns the current keys, so that a withdrawn key stops counting at once.
	Keys                       func() *keycache.Ring
	UpdateTimeout, IdleTimeout time.Duration
	// Guard turns a panic in an exchange into its error.
	Guard panics.Guard

	unverified unverified
}

// A Target is where one request goes, and on whose behalf.
type Target struct {
	*Shared
	Route *route.Route
	Host  auth.Host
	IDs   originalid.Pair
	// Stream rules out UDP.
	Stream bool
	// Urgent puts its public-key work ahead of what may be a flood.
	Urgent bool
	// MakeRoom, if set, counts a reply that has to wait for a goroutine, or refuses. It must not block.
	MakeRoom func(size int) error
}

// A treatment is what is done to a request's signatures.
type treatment uint8

const (
	// signed strips them and adds ours, if the scheme is not Unsigned.
	signed treatment = iota
	// signedIfNeeded strips them, and adds ours only for a second try.
	signedIfNeeded
	// untouched leaves the request and its reply as they are.
	untouched
	// clientsTSIG is untouched, and only the client has the key to check the reply.
	clientsTSIG
)

// edits are the ways in which a request differs from the client's, signatures aside.
type edits struct {
	cookie bool // has been removed
	nonce  bool // has been added
	quic   bool // padding and keepalive have been adjusted for QUIC
	token  bool // has been added
	opt    bool // has been added, to carry one of those
}

// A Hop is the upstream half of a request.
type Hop struct {
	target    Target
	treatment treatment
	scheme    wire.Scheme // of our signature
	edits     edits
	call      resolverclient.Call
	session   tsig.Session
	// previous is the last message of a transfer, while signers have to chain to it.
	previous []byte

	// last is the last reply that was judged.
	last judged
	// avoided has the upstreams whose replies are not taken.
	avoided []string

	vet    VetFunc
	waiter Waiter
	// objection is why a reply was rejected, for a hop that has no goroutine.
	objection error
}

// Query begins the hop of an ordinary query, with our signature if sign is set.
func (h *Hop) Query(target Target, query *wire.Message, sign bool) {
	h.begin(target, query, h.withoutCookie(query))
	switch {
	case !sign || query.IsPrivileged():
	case target.Route.Sign.PublicKey() && keylookup.CouldAsk(wire.MustName(h.target.Host.Key.Public().Name()), query.QName(), query.QType):
		// Draft 4: this may be the upstream's lookup of our KEY. If we signed it with a SIG Zero, the
		// upstream would need that KEY in order to answer.
		h.treatment = signedIfNeeded
	default:
		h.scheme = target.Route.Sign
	}
}

// Privileged begins the hop that a ruling allows.
func (h *Hop) Privileged(target Target, ruling permit.Ruling) {
	if ruling.Grant != nil {
		h.Granted(target, ruling.Grant)
	} else {
		h.Untouched(target, ruling.Passed)
	}
}

// Granted begins the hop of a privileged request that gets our signature.
func (h *Hop) Granted(target Target, grant *permit.Grant) {
	m := grant.Message()
	h.begin(target, m, h.withoutCookie(m))
	h.call.Stream = h.call.Stream || m.IsUpdate()
	var bare wire.Message
	// It fails to scan only if it has grown too long, which signing reports.
	if h.scheme = target.Route.Sign; h.scheme != wire.Unsigned && bare.Scan(h.call.Message, target.Verifier.Type) == nil {
		h.call.Message, h.edits.nonce, h.edits.opt = bare.WithNonce(h.call.Message), true, !m.HasEDNS()
	}
}

// withoutCookie strips a request. The client's cookie is meant for our address, so an upstream would
// answer it with its own cookie, or with BADCOOKIE. A query for only a cookie (RFC 7873, 5.4) keeps
// it, or it would be malformed.
func (h *Hop) withoutCookie(m *wire.Message) []byte {
	if _, h.edits.cookie = m.Option(dns.EDNS0COOKIE); !h.edits.cookie || m.RawQName() == nil {
		return m.Stripped(h.call.Message)
	}
	return m.WithoutOption(h.call.Message, dns.EDNS0COOKIE)
}

// Untouched begins the hop of a request that passes byte for byte, as its reply does.
func (h *Hop) Untouched(target Target, m *wire.Message) {
	h.begin(target, m, append(h.call.Message[:0], m.Bytes...))
	// TSIG has its own copy of the ID. A SIG Zero, here or on the reply, may not.
	h.treatment, h.call.KeepID = untouched, m.Scheme != wire.TSIG
	if m.Scheme == wire.TSIG {
		h.treatment = clientsTSIG
	}
	h.call.ZeroForQUIC = m.Scheme != wire.SIG0
}

func (h *Hop) begin(target Target, m *wire.Message, outgoing []byte) {
	h.target = target.withKey()
	h.call.Query = resolverclient.Query{Message: outgoing, Stream: target.Stream, Once: m.IsPrivileged()}
	if m.IsUpdate() {
		h.call.Timeout = target.UpdateTimeout
	}
}

// Reset makes h ready for another request.
func (h *Hop) Reset() {
	buf := wire.Reuse(h.call.Message)
	*h = Hop{}
	h.call.Message = buf
}

// Ask sends the upstream a query of the proxy's own.
func Ask(ctx context.Context, target Target, name wire.Name, qtype uint16) (*wire.Message, error) {
	reply, err := newQuestion(target, name, qtype).Exchange(ctx)
	return reply.Message, err
}

func newQuestion(target Target, name wire.Name, qtype uint16) *Hop {
	// In a signed zone, DNSSEC's records tell which types a name has.
	query := wire.NewQuery(name, qtype, 0, qtype == dns.TypeANY || qtype == dns.TypeNSEC)
	originalid.Randomize(query)
	target.IDs, target.Urgent = originalid.Pair{Original: wire.ID(query)}, true
	h := &Hop{target: target.withKey(), scheme: target.Route.Sign}
	// Once and Stream send it to the server that would get an update, over a transport that is hard to
	// forge.
	h.call.Query = resolverclient.Query{Message: query, Stream: true, Once: true}
	return h
}

func (h *Hop) isUntouched() bool { return h.treatment >= untouched }

// sign puts our signature on the request, which for a SIG Zero is work for [auth.Host.Do].
func (h *Hop) sign() (err error) {
	if panicked := h.target.Guard.Do(func() { err = h.addSignature() }); panicked != nil {
		return refusal.Panicked.Because(fmt.Errorf("%w: %w", resolverclient.ErrNotSent, panicked))
	}
	return err
}

func (h *Hop) addSignature() (err error) {
	q, overQUIC := &h.call.Query, h.target.Route.Client.UsesQUIC()
	err = h.addToken()
	if overQUIC {
		h.suitQUIC()
	}
	switch {
	case err != nil:
	case len(q.Message) > wire.MaxSize:
		err = sigzero.ErrTooLarge
	case h.scheme == wire.TSIG:
		h.session = tsig.NewSession(h.target.Route.TSIG, h.target.IDs.Original)
		q.Message, err = h.session.Sign(q.Message, time.Now())
	case h.scheme == wire.SIGZERO:
		h.target.IDs.Stamp(q.Message)
		q.Message, err = h.target.Host.Signer(h.scheme).SignRequest(q.Message)
	case h.scheme == wire.SIG0:
		originalid.Randomize(q.Message)
		if overQUIC {
			wire.SetID(q.Message, 0) // A reply to that would be easy to forge over UDP.
			q.Stream = true
		}
		q.Message, err = h.target.Host.Signer(h.scheme).SignRequest(q.Message)
		q.KeepID = true
	}
	if err == nil {
		q.Stream = q.Stream || !h.isUntouched() && len(q.Message) > wire.OwnUDPSize
		return nil
	}
	why := refusal.CannotSign
	if errors.Is(err, tsig.ErrTooLarge) || errors.Is(err, sigzero.ErrTooLarge) {
		why = refusal.RequestTooLarge
	}
	return why.Because(fmt.Errorf("%w: %w", resolverclient.ErrNotSent, err))
}

// signAndWait is sign for a hop that may block.
func (h *Hop) signAndWait() (err error) {
	if !h.scheme.PublicKey() {
		return h.sign()
	}
	h.target.Host.Do(h.target.Pool, h.target.Urgent, func() { err = h.sign() })
	return err
}

// A Summary describes a hop for the log.
type Summary struct {
	// Begun is false for a request that got no further than the proxy.
	Begun bool
	// Upstream is empty unless a reply came.
	Upstream  string
	Scheme    wire.Scheme
	Protected bool
	Rcode     int
}

// End releases the reply, which may be long, and returns the hop's summary.
func (h *Hop) End() Summary {
	h.last.message = wire.Message{}
	return Summary{Begun: h.target.Shared != nil, Upstream: h.last.upstream, Scheme: h.scheme, Protected: h.last.protected, Rcode: h.last.rcode}
}
