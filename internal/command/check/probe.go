package check

import (
	"cmp"
	"context"
	"slices"
	"time"

	"github.com/miekg/dns"

	"github.com/sig0proxy/sig0proxy/internal/format/tsig"
	"github.com/sig0proxy/sig0proxy/internal/format/wire"
	"github.com/sig0proxy/sig0proxy/internal/trust/token"
	"github.com/sig0proxy/sig0proxy/keycache"
	"github.com/sig0proxy/sig0proxy/originalid"
	"github.com/sig0proxy/sig0proxy/resolverclient"
	"github.com/sig0proxy/sig0proxy/sigzero"
)

// A probe is one request to the upstream.
type probe struct {
	message []byte
	scheme  wire.Scheme
	stream  bool
	// forged corrupts a SIG Zero, to see whether the upstream notices.
	forged bool
}

// A result is the first reply to a probe, good or bad: the proxy would wait for a
// valid one, but check wants to see the faults.
type result struct {
	wire.Message
	channel *resolverclient.Channel
	// rejection is the Error field of its TSIG or SIGZERO.
	rejection uint16
	// verifyErr is why its signature does not verify, if it must be signed.
	verifyErr error
	// clock is the upstream's time, if its signature has one.
	clock time.Time
}

func soaQuery(name wire.Name) []byte { return wire.NewQuery(name, dns.TypeSOA, 0, false) }

// emptyUpdate returns an update that changes nothing (RFC 2136, 3.7).
func emptyUpdate(zone wire.Name) []byte {
	return wire.NewQuery(zone, dns.TypeSOA, dns.OpcodeUpdate<<11, false)
}

func (u *upstream) send(ctx context.Context, p probe) (*result, error) {
	originalid.Randomize(p.message)
	if u.route.Client.UsesQUIC() {
		wire.SetID(p.message, 0)
	}
	session := tsig.NewSession(u.route.TSIG, wire.ID(p.message))
	sent, err := u.sign(p, &session)
	if err != nil {
		return nil, err
	}
	query := resolverclient.Query{Message: sent, KeepID: true, Stream: p.stream || len(sent) > wire.OwnUDPSize}
	reply, err := u.route.Client.Exchange(ctx, query, func(resolverclient.Reply) error { return nil })
	if err != nil {
		return nil, err
	}
	if wire.Has(reply.Message, wire.FlagTC) && !p.stream {
		p.stream = true
		return u.send(ctx, p)
	}
	r := &result{channel: reply.Channel}
	if err := r.Scan(reply.Message, u.settings.SIGZEROType); err != nil {
		return nil, err
	}
	if p.scheme == wire.TSIG {
		r.readTSIG(&session)
	} else {
		u.readSIGZero(ctx, r, sent)
	}
	return r, nil
}

func (u *upstream) sign(p probe, session *tsig.Session) ([]byte, error) {
	signer := sigzero.Signer{Key: u.files.HostKey, Type: u.settings.SIGZEROType}
	switch p.scheme {
	case wire.Unsigned:
		return p.message, nil
	case wire.TSIG:
		return session.Sign(slices.Clone(p.message), time.Now())
	case wire.SIG0:
		signer.Scheme = sigzero.SIG0
	case wire.SIGZERO:
	}
	request := p.message
	if u.route.Token != nil && u.route.Client.CarriesTokens() {
		var err error
		signer.Key = cmp.Or(signer.Key, token.MemoryKey())
		if request, _, err = u.route.Token.Attach(slices.Clone(request), signer.Key.Public(), signer.Type); err != nil {
			return nil, err
		}
	}
	signed, err := signer.SignRequest(request)
	if err == nil && p.forged {
		signed[len(signed)-8] ^= 1 // Within the signature, in either scheme.
	}
	return signed, err
}

func (r *result) readTSIG(session *tsig.Session) {
	record, err := tsig.Parse(&r.Message)
	if err != nil {
		r.verifyErr = err
		return
	}
	r.rejection, r.clock, r.verifyErr = record.Error, record.Clock(), session.Verify(&record, time.Now())
}

func (u *upstream) readSIGZero(ctx context.Context, r *result, sent []byte) {
	signed, err := u.settings.Verifier().ParseReply(r.Bytes, sent)
	if err != nil {
		r.verifyErr = err
		return
	}
	var keys []*sigzero.PublicKey
	for _, s := range signed.Signatures {
		r.rejection, r.clock = s.Error, s.NotBefore.Add(s.NotAfter.Sub(s.NotBefore)/2)
		if u.route.HasSigner(s.Signer) {
			found, _ := u.rules.Keys.Keys(ctx, keycache.Request{Name: s.Signer}) // A failure has its own line.
			keys = append(keys, found...)
		}
	}
	if len(u.route.Signers) > 0 && !r.channel.Keyed {
		_, r.verifyErr = signed.VerifyAny(keys...)
	}
}
