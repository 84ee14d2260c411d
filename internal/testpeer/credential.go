package testpeer

import (
	"bytes"
	"crypto/hmac"
	"crypto/sha256"
	"encoding/base64"
	"encoding/binary"
	"encoding/hex"
	"fmt"
	"maps"
	"slices"
	"testing"
	"time"

	"github.com/miekg/dns"

	"github.com/sig0proxy/sig0proxy/internal/format/wire"
	"github.com/sig0proxy/sig0proxy/sigzero"
)

// Schemes are the three kinds of signature.
var Schemes = []wire.Scheme{wire.TSIG, wire.SIG0, wire.SIGZERO}

// A Credential signs raw messages in one scheme, as a client, a proxy or an upstream.
// The zero Credential leaves them unsigned. Its TSIG shares no code with the proxy's.
type Credential struct {
	Scheme wire.Scheme
	Name   string
	// Key is for SIG(0) and SIGZERO, and TSIG for TSIG.
	Key  *sigzero.PrivateKey
	TSIG TSIGKey
	// Skew is how far its clock is ahead.
	Skew time.Duration
}

// NewCredential makes an Ed25519 host key and an HMAC-SHA256 key of one name.
func NewCredential(name string, scheme wire.Scheme) Credential {
	const hostKey = 512
	return Credential{
		Scheme: scheme, Name: dns.Fqdn(name),
		Key: Must(sigzero.GenerateKey(name, hostKey, sigzero.ED25519)), TSIG: NewTSIGKey(dns.Fqdn(name), "hmac-sha256"),
	}
}

// In returns the same keys for another scheme.
func (c Credential) In(scheme wire.Scheme) Credential {
	c.Scheme = scheme
	return c
}

// WithAlgorithm returns the credential with a new host key.
func (c Credential) WithAlgorithm(algorithm sigzero.Algorithm) Credential {
	c.Key = Must(sigzero.GenerateKey(c.Name, sigzero.FlagsHost, algorithm))
	return c
}

// Skewed returns the same keys with a clock that is ahead by d.
func (c Credential) Skewed(d time.Duration) Credential {
	c.Skew = d
	return c
}

func (c Credential) now() time.Time { return time.Now().Add(c.Skew) }

func (c Credential) signer() sigzero.Signer {
	if c.Scheme == wire.SIG0 {
		return sigzero.Signer{Key: c.Key, Scheme: sigzero.SIG0, Now: c.now}
	}
	return sigzero.Signer{Key: c.Key, Scheme: sigzero.SIGZERO, Now: c.now}
}

// Sign returns the request with a signature.
func (c Credential) Sign(request []byte) []byte {
	switch c.Scheme {
	case wire.Unsigned:
		return request
	case wire.TSIG:
		return (&Chain{c: c, originalID: wire.ID(request)}).Sign(request)
	}
	return Must(c.signer().SignRequest(request))
}

// Forge returns the request with a signature that names the key and is wrong.
func (c Credential) Forge(request []byte) []byte {
	signed := c.Sign(request)
	tail := map[wire.Scheme]int{wire.TSIG: 6, wire.SIGZERO: 2}[c.Scheme] // The fields after the signature.
	signed[len(signed)-tail-8] ^= 1
	return signed
}

// SignReply returns the reply with a signature. A request without a TSIG cannot be
// given one, so its reply is returned as it is.
func (c Credential) SignReply(reply, request []byte) []byte { return c.Chain(request).Sign(reply) }

// SignReplies signs the messages of one reply with a signer that no Credential describes.
func SignReplies(signer sigzero.Signer, request []byte, messages ...[]byte) [][]byte {
	signed := [][]byte{Must(signer.SignReply(messages[0], request))}
	for i, msg := range messages[1:] {
		signed = append(signed, Must(signer.SignNext(msg, signed[i])))
	}
	return signed
}

// Answers is the script of an upstream that signs its usual [Answer].
func (c Credential) Answers(p *Packet) { p.Send(c.SignReply(Answer(p.Bytes), p.Bytes)) }

// A Chain signs the messages of one reply, in order.
type Chain struct {
	c                 Credential
	request, previous []byte
	originalID        uint16
	// covered is what the next MAC begins with: the last one, and the messages since.
	covered []byte
}

// Chain begins the reply to a request.
func (c Credential) Chain(request []byte) *Chain {
	chain := &Chain{c: c, request: request}
	if c.Scheme == wire.TSIG && SchemeOf(request) != wire.TSIG {
		chain.c.Scheme = wire.Unsigned
	} else if c.Scheme == wire.TSIG {
		record := tsigOf(request)
		chain.originalID, chain.covered = record.OrigId, withLength(Must(hex.DecodeString(record.MAC)))
	}
	return chain
}

// Sign returns the next message with its signature.
func (c *Chain) Sign(msg []byte) []byte {
	switch {
	case c.c.Scheme == wire.Unsigned:
		return msg
	case c.c.Scheme == wire.TSIG:
		c.previous = c.signTSIG(msg)
	case c.previous == nil:
		c.previous = Must(c.c.signer().SignReply(msg, c.request))
	default:
		c.previous = Must(c.c.signer().SignNext(msg, c.previous))
	}
	return bytes.Clone(c.previous)
}

// Skip leaves the next message for a later TSIG to cover (RFC 8945, 5.3.1). Like NSD,
// it hashes that message under the Original ID.
func (c *Chain) Skip(msg []byte) []byte {
	c.covered = append(c.covered, WithID(msg, c.originalID)...)
	return msg
}

// signTSIG follows RFC 8945, 4.3.
func (c *Chain) signTSIG(msg []byte) []byte {
	const fudge = 300
	now := c.c.now().Unix()
	variables := binary.BigEndian.AppendUint16(wire.AppendUint48(nil, now), fudge)
	if c.previous == nil {
		const anyClassNoTTL, noErrorNoData = "\x00\xff\x00\x00\x00\x00", "\x00\x00\x00\x00"
		names := wire.MustName(c.c.Name) + anyClassNoTTL + wire.MustName(dns.HmacSHA256)
		variables = slices.Concat([]byte(names), variables, []byte(noErrorNoData))
	}
	h := hmac.New(sha256.New, Must(base64.StdEncoding.DecodeString(c.c.TSIG.Secret)))
	h.Write(slices.Concat(c.covered, WithID(msg, c.originalID), variables))
	mac := h.Sum(nil)
	c.covered = withLength(mac)
	return WithRecord(msg, wire.Additional, &dns.TSIG{
		Hdr: dns.RR_Header{Name: c.c.Name, Rrtype: dns.TypeTSIG, Class: dns.ClassANY}, Algorithm: dns.HmacSHA256,
		TimeSigned: uint64(now), Fudge: fudge, MACSize: sha256.Size, MAC: hex.EncodeToString(mac), OrigId: c.originalID,
	})
}

func withLength(mac []byte) []byte { return wire.AppendFrame(nil, mac) }

func tsigOf(msg []byte) *dns.TSIG {
	rr, _, err := dns.UnpackRR(msg, Scan(msg).BodyEnd)
	return Must(rr, err).(*dns.TSIG)
}

// Check returns nil if the request has the credential's signature, in its scheme.
func (c Credential) Check(request []byte) error {
	return c.check(request, nil, false, sigzero.Verifier{}.ParseRequest)
}

// CheckReply is Check for each message of the reply to a request.
func (c Credential) CheckReply(request []byte, messages ...[]byte) error {
	before, parse := request, sigzero.Verifier{}.ParseReply
	for i, msg := range messages {
		if err := c.check(msg, before, i > 0, func(msg []byte) (*sigzero.Message, error) { return parse(msg, before) }); err != nil {
			return fmt.Errorf("message %d: %w", i+1, err)
		}
		before, parse = msg, sigzero.Verifier{}.ParseNext
	}
	return nil
}

func (c Credential) check(msg, before []byte, later bool, parse func([]byte) (*sigzero.Message, error)) error {
	switch scheme := SchemeOf(msg); {
	case scheme != c.Scheme:
		return fmt.Errorf("its scheme is %s, not %s", scheme, c.Scheme)
	case scheme == wire.Unsigned:
		return nil
	case scheme == wire.TSIG && before == nil:
		return dns.TsigVerify(bytes.Clone(msg), c.TSIG.Secret, "", false)
	case scheme == wire.TSIG:
		return dns.TsigVerify(bytes.Clone(msg), c.TSIG.Secret, tsigOf(before).MAC, later)
	}
	m, err := parse(msg)
	if err == nil {
		_, err = m.VerifyAny(c.Key.Public())
	}
	return err
}

// AsHost returns the settings that make the credential a proxy's host key.
func (c Credential) AsHost(t testing.TB) Settings {
	t.Helper()
	return Settings{"HOST_KEY": WriteFile(t, t.TempDir(), "host.pem", privatePEM(c.Key.Signer())), "HOST_KEY_NAME": c.Name}
}

// AsSigner is AsHost for a proxy that also signs its requests with the credential.
func (c Credential) AsSigner(t testing.TB) Settings {
	t.Helper()
	settings := c.AsHost(t)
	settings["UPSTREAM_SIGN"] = c.Scheme.String()
	if c.Scheme == wire.TSIG {
		settings["UPSTREAM_TSIG_KEY"] = c.TSIG.File(t)
	}
	return settings
}

// Trusting returns the settings that make a proxy trust the credentials.
func Trusting(t testing.TB, credentials ...Credential) Settings {
	t.Helper()
	var records, secrets string
	for _, c := range credentials {
		if c.Scheme == wire.TSIG {
			secrets += c.TSIG.Statement()
		} else {
			records += c.Key.Public().String() + "\n"
		}
	}
	dir := t.TempDir()
	return Settings{"TRUSTED_KEYS": WriteFile(t, dir, "trusted.key", records), "TSIG_KEYS": WriteFile(t, dir, "clients.key", secrets)}
}

// Merged returns all the settings together. Of two with one name, the later counts.
func Merged(all ...Settings) Settings {
	merged := Settings{}
	for _, settings := range all {
		maps.Copy(merged, settings)
	}
	return merged
}
