package client

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/miekg/dns"

	"github.com/sig0proxy/sig0proxy/internal/format/doq"
	"github.com/sig0proxy/sig0proxy/internal/format/tsig"
	"github.com/sig0proxy/sig0proxy/internal/format/wire"
	"github.com/sig0proxy/sig0proxy/resolverclient"
	"github.com/sig0proxy/sig0proxy/sigzero"
)

// clockSkew allows for servers that do not backdate their signatures.
const clockSkew = 5 * time.Second

var errTruncated = errors.New("the reply is truncated")

// A distrust is why a reply or a certificate is not trusted.
type distrust struct{ error }

func (d distrust) Unwrap() error { return d.error }

// An exchange is one signed request and the state for checking its replies.
type exchange struct {
	*Client
	// server is the Client's, with the transport now in use.
	server   Server
	request  []byte
	began    time.Time
	session  tsig.Session
	previous []byte
}

func (c *Client) begin(request []byte) (*exchange, error) {
	if _, err := wire.QuestionEnd(request); err != nil {
		return nil, err
	}
	if len(request) > wire.MaxSize {
		return nil, fmt.Errorf("the request has %d bytes, and the limit is %d", len(request), wire.MaxSize)
	}
	x := &exchange{Client: c, server: c.Server, request: slices.Clone(request), began: time.Now()}
	var err error
	if c.Token != nil && len(c.Keys) == 1 {
		if x.request, _, err = c.Token.Attach(x.request, c.Keys[0].Public(), c.sigzeroType()); err != nil {
			return nil, err
		}
	}
	if c.Server.Transport == QUIC {
		x.prepareForQUIC()
	}
	if c.TSIG != nil {
		x.session = tsig.NewSession(c.TSIG, wire.ID(x.request))
		x.request, err = x.session.Sign(x.request, c.now())
		return x, err
	}
	for _, key := range c.Keys {
		signer := sigzero.Signer{Key: key, Scheme: c.Scheme, Type: c.SIGZEROType, Now: c.Now}
		if x.request, err = signer.SignRequest(x.request); err != nil {
			return nil, err
		}
	}
	return x, nil
}

// prepareForQUIC sets the ID to 0, and pads a request that has EDNS (RFC 9250, 4.2.1 and 5.4).
func (x *exchange) prepareForQUIC() {
	wire.SetID(x.request, 0)
	var m wire.Message
	if m.Scan(x.request, x.sigzeroType()) == nil && m.HasEDNS() {
		x.request, _ = doq.Padding{Block: doq.QueryBlock, SIGZEROType: x.sigzeroType()}.Apply(x.request)
	}
}

func (x *exchange) useStream() { x.server.Transport = max(x.server.Transport, TCP) }

// ask returns the one reply. Anyone can send a datagram, so one that fails the checks
// is ignored. Its error is returned only if no good reply follows.
func (x *exchange) ask(ctx context.Context, upstream *resolverclient.Client) (reply *Reply, rejected error) {
	_, err := upstream.Exchange(ctx, x.query(), func(r resolverclient.Reply) error {
		if !r.Stream && wire.Has(r.Message, wire.FlagTC) { // Nothing in it is used, so it needs no signature.
			rejected = errTruncated
			return nil
		}
		reply, rejected = x.accept(r)
		if r.Stream {
			return nil
		}
		return rejected
	})
	return reply, cmp.Or(rejected, err)
}

// accept checks the next message. An unsigned one in the middle of a TSIG stream
// is returned as not verified, and the caller must not use it until a later one verifies.
func (x *exchange) accept(r resolverclient.Reply) (*Reply, error) {
	msg := slices.Clone(r.Message)
	reply := &Reply{Bytes: msg, Request: x.request, Server: x.server, Elapsed: time.Since(x.began)}
	err := reply.scanned.Scan(msg, x.sigzeroType())
	if err == nil {
		err = reply.unpack(reply.scanned.Stripped(nil))
	}
	if err != nil {
		return nil, fmt.Errorf("the reply is malformed: %w", err)
	}
	if x.TSIG != nil {
		err = x.checkTSIG(reply)
	} else {
		err = x.checkSIGZero(reply, r.Channel)
	}
	if err != nil {
		if reply.Msg.Rcode != dns.RcodeSuccess { // Often the only clue to what is wrong.
			err = reply.markIfBusy(fmt.Errorf("%w; the unverified reply says %s", err, reply.Status()))
		}
		return nil, distrust{err}
	}
	x.previous = msg
	return reply, nil
}

func (x *exchange) checkTSIG(reply *Reply) error {
	m := &reply.scanned
	if m.Scheme == wire.Unsigned {
		return x.session.Skip(m.Bytes)
	}
	record, err := tsig.Parse(m)
	if err != nil {
		return err
	}
	reply.Origin = Origin{Proof: "TSIG", Signer: x.TSIG.Name().String(), Algorithm: x.TSIG.Algorithm(), Verified: true}
	return x.session.Verify(&record, x.now())
}

func (x *exchange) checkSIGZero(reply *Reply, channel *resolverclient.Channel) error {
	verifier := sigzero.Verifier{ClockSkew: clockSkew, Type: x.SIGZEROType, Now: x.Now}
	parse, other := verifier.ParseReply, x.request
	if x.previous != nil {
		parse, other = verifier.ParseNext, x.previous
	}
	m, err := parse(reply.Bytes, other)
	if err != nil {
		return err
	}
	for _, s := range m.Signatures {
		reply.rejection = cmp.Or(reply.rejection, s.Error)
		if len(s.Value) > 0 {
			reply.Origin = keyOrigin(s.Scheme.String(), s.Signer, s.Algorithm, s.KeyTag, false)
		}
	}
	if len(x.Trusted) == 0 {
		return nil
	}
	proof, err := m.VerifyAny(x.Trusted...)
	switch {
	case err == nil:
		s := proof.Signature
		reply.Origin = keyOrigin(s.Scheme.String(), s.Signer, s.Algorithm, s.KeyTag, true)
	case channel.Keyed && (errors.Is(err, sigzero.ErrUnsigned) || errors.Is(err, sigzero.ErrNoKey)):
		key := x.trustedKey(channel.PeerKey)
		reply.Origin = keyOrigin("TLS", key.Name(), key.Algorithm(), key.Tag(), true)
	default:
		return err
	}
	return nil
}
