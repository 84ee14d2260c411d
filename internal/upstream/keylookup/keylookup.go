// Package keylookup sends the key cache's queries upstream.
//
// It prevents the deadlock that section 4 of the SIGZERO draft calls the deadly embrace. A
// lookup never has a SIG Zero, because this package has no access to a private key. Its reply
// never starts another lookup, because [Known] cannot make one. A Lookup is immutable.
package keylookup

import (
	"context"
	"crypto"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/miekg/dns"

	"github.com/sig0proxy/sig0proxy/internal/format/doq"
	"github.com/sig0proxy/sig0proxy/internal/format/tsig"
	"github.com/sig0proxy/sig0proxy/internal/format/wire"
	"github.com/sig0proxy/sig0proxy/internal/upstream/route"
	"github.com/sig0proxy/sig0proxy/keycache"
	"github.com/sig0proxy/sig0proxy/originalid"
	"github.com/sig0proxy/sig0proxy/resolverclient"
	"github.com/sig0proxy/sig0proxy/sigzero"
)

// Known gives the keys that are available without a lookup.
type Known interface {
	Pinned(name string) []*sigzero.PublicKey
	Peek(name string) []*sigzero.PublicKey
	Trusted([]*sigzero.PublicKey) []*sigzero.PublicKey
	Vouches(key *sigzero.PublicKey, peer crypto.PublicKey) bool
}

// A Lookup sends each query along its name's route.
type Lookup struct {
	Routes   *route.Table
	Known    Known
	Verifier sigzero.Verifier
}

// Do is a [keycache.LookupFunc].
func (l *Lookup) Do(ctx context.Context, q keycache.Query) (keycache.Answer, error) {
	name, err := wire.ParseName(q.Name)
	if err != nil {
		return keycache.Answer{}, err
	}
	flags := wire.FlagRD | wire.FlagAD
	if q.CheckingDisabled {
		flags |= wire.FlagCD
	}
	x := exchange{Lookup: l, name: name, route: l.Routes.Find([]byte(name), q.Type, route.Queries)}
	err = x.run(ctx, func() []byte { return wire.NewQuery(name, q.Type, flags, true) })
	if err == nil && needsAuthorityCheck(q, x.answer) {
		x.answer.Doubt = x.confirmAuthority(ctx)
	}
	return x.answer, err
}

func truncated(r resolverclient.Reply) bool { return !r.Stream && wire.Has(r.Message, wire.FlagTC) }

// An exchange is one question about a name's keys, and its answer.
type exchange struct {
	*Lookup
	name    wire.Name
	route   *route.Route
	query   []byte
	session tsig.Session

	answer   keycache.Answer
	upstream string
}

// run sends a query, and another over a stream if the reply is truncated.
func (x *exchange) run(ctx context.Context, newQuery func() []byte) error {
	reply, err := x.send(ctx, newQuery(), false)
	if err == nil && truncated(reply) {
		_, err = x.send(ctx, newQuery(), true)
	}
	return err
}

func (x *exchange) send(ctx context.Context, query []byte, stream bool) (_ resolverclient.Reply, err error) {
	if block := x.route.LookupClient.PaddingBlock(); block > 0 {
		query, _ = doq.Padding{Block: block, SIGZEROType: x.Verifier.Type}.Apply(query) // A TSIG's size tells nothing.
	}
	x.query = query
	if x.route.TSIG != nil {
		originalid.Randomize(query)
		x.session = tsig.NewSession(x.route.TSIG, wire.ID(query))
		if x.query, err = x.session.Sign(query, time.Now()); err != nil {
			return resolverclient.Reply{}, err
		}
	}
	return x.route.LookupClient.Exchange(ctx, resolverclient.Query{Message: x.query, Stream: stream}, x.checkReply)
}

func (x *exchange) checkReply(r resolverclient.Reply) error {
	if truncated(r) {
		return nil // Nothing in it is used.
	}
	var m wire.Message
	if err := m.Scan(r.Message, x.Verifier.Type); err != nil {
		return err
	}
	protected, err := x.protected(&m, r.Channel)
	if err == nil {
		m.Age(uint32(r.Age / time.Second))
		x.answer, x.upstream = keycache.Answer{Message: m.Stripped(nil), Protected: protected}, r.Upstream
	}
	return err
}

// unsignedBecause explains the replies to a TSIG that servers send without one.
var unsignedBecause = map[int]string{
	dns.RcodeRefused: ", which is how Knot answers for a zone that it does not serve",
	dns.RcodeNotAuth: ", which is how PowerDNS rejects a key",
}

// protected reports whether the reply's AA and AD flags can be trusted.
func (x *exchange) protected(m *wire.Message, channel *resolverclient.Channel) (bool, error) {
	if x.route.TSIG != nil {
		record, err := tsig.Parse(m)
		if err != nil {
			return false, fmt.Errorf("%w on a %s reply%s", err, wire.RcodeName(m.Rcode()), unsignedBecause[m.Rcode()])
		}
		return true, x.session.Verify(&record, time.Now())
	}
	if x.peerHasSignerKey(channel) {
		return true, nil
	}
	if signed, err := x.signedByPinned(m); signed || err != nil {
		return signed, err
	}
	// TLS to an unauthenticated peer is unprotected, even on loopback.
	return channel.Certified || channel.Loopback && channel.PeerKey == nil, nil
}

// peerHasSignerKey reports whether the peer's certificate has a signer's KEY. For the lookup
// of a signer's own KEY, only pinned keys count. Otherwise a key could authenticate itself,
// or two keys each other, and could never be withdrawn.
func (x *exchange) peerHasSignerKey(channel *resolverclient.Channel) bool {
	keys := x.Known.Peek
	if x.route.HasSigner(x.name.String()) {
		keys = x.Known.Pinned
	}
	return channel.PeerKey != nil && slices.ContainsFunc(x.route.Signers, func(signer string) bool {
		return slices.ContainsFunc(keys(signer), func(k *sigzero.PublicKey) bool { return x.Known.Vouches(k, channel.PeerKey) })
	})
}

// signedByPinned checks the reply against the signers whose keys are pinned. If
// all are, it has to be signed by one.
func (x *exchange) signedByPinned(m *wire.Message) (bool, error) {
	var keys []*sigzero.PublicKey
	required := true
	for _, signer := range x.route.Signers {
		pinned := x.Known.Pinned(signer)
		keys, required = append(keys, pinned...), required && len(pinned) > 0
	}
	if len(keys) == 0 {
		return false, nil
	}
	wire.SetID(x.query, wire.ID(m.Bytes))
	signed, err := x.Verifier.ParseReply(m.Bytes, x.query)
	if err == nil {
		_, err = signed.VerifyAny(x.Known.Trusted(keys)...)
	}
	if !required && (errors.Is(err, sigzero.ErrUnsigned) || errors.Is(err, sigzero.ErrNoKey)) {
		return false, nil
	}
	return err == nil, err
}
