package client

import (
	"cmp"
	"errors"
	"fmt"
	"slices"
	"sync/atomic"
	"time"

	"github.com/miekg/dns"

	"github.com/sig0proxy/sig0proxy/internal/tsig"
	"github.com/sig0proxy/sig0proxy/internal/wire"
	"github.com/sig0proxy/sig0proxy/sigzero"
)

// clockSkew allows for servers that do not backdate their signatures.
const clockSkew = 5 * time.Second

var errMismatch = errors.New("the reply is to another request")

// A distrust is the reason for not believing a reply or a certificate.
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
	// certificateKey is the trusted key that the server proved in the handshake,
	// which net/http runs on a goroutine of its own.
	certificateKey atomic.Pointer[sigzero.PublicKey]
}

func (c *Client) begin(request []byte) (*exchange, error) {
	if _, err := wire.QuestionEnd(request); err != nil {
		return nil, err
	}
	if len(request) > wire.MaxSize {
		return nil, fmt.Errorf("the request has %d bytes, and a message holds %d", len(request), wire.MaxSize)
	}
	x := &exchange{Client: c, server: c.Server, request: slices.Clone(request), began: time.Now()}
	var err error
	if c.TSIG != nil {
		x.session = tsig.NewSession(c.TSIG, wire.ID(request))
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

// matches reports whether msg answers the request. The later messages of a stream
// need not repeat the question (RFC 5936, 2.2.1).
func (x *exchange) matches(msg []byte) bool {
	if len(msg) < wire.HeaderSize || wire.ID(msg) != wire.ID(x.request) {
		return false
	}
	if x.previous != nil && wire.Count(msg, wire.Question) == 0 {
		return wire.Has(msg, wire.FlagQR)
	}
	return wire.Answers(msg, x.request)
}

// accept checks the next message. An unsigned one in the middle of a TSIG stream
// is returned as not verified, and the caller must hold it back.
func (x *exchange) accept(msg []byte) (*Reply, error) {
	if !x.matches(msg) {
		return nil, errMismatch
	}
	reply := &Reply{Msg: new(dns.Msg), Bytes: msg, Request: x.request, Server: x.server, Elapsed: time.Since(x.began)}
	err := reply.scanned.Scan(msg, x.sigzeroType())
	if err == nil {
		err = reply.Msg.Unpack(reply.scanned.Stripped(nil))
	}
	if err != nil {
		return nil, fmt.Errorf("the reply is malformed: %w", err)
	}
	if x.TSIG != nil {
		err = x.checkTSIG(reply)
	} else {
		err = x.checkSIGZero(reply)
	}
	if err != nil {
		if reply.Msg.Rcode != dns.RcodeSuccess { // Often the only clue to what is wrong.
			err = fmt.Errorf("%w; unverified, it says %s", err, reply.Status())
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

func (x *exchange) checkSIGZero(reply *Reply) error {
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
	switch key := x.certificateKey.Load(); {
	case err == nil:
		s := proof.Signature
		reply.Origin = keyOrigin(s.Scheme.String(), s.Signer, s.Algorithm, s.KeyTag, true)
	case key != nil && (errors.Is(err, sigzero.ErrUnsigned) || errors.Is(err, sigzero.ErrNoKey)):
		reply.Origin = keyOrigin("TLS", key.Name(), key.Algorithm(), key.Tag(), true)
	default:
		return err
	}
	return nil
}
