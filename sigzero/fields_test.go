package sigzero_test

import (
	"bytes"
	"crypto/ed25519"
	"encoding/binary"
	"fmt"
	"slices"
	"testing"
	"time"

	"github.com/miekg/dns"

	"github.com/sig0proxy/sig0proxy/internal/format/wire"
	"github.com/sig0proxy/sig0proxy/internal/testpeer"
	"github.com/sig0proxy/sig0proxy/sigzero"
)

// The records here are laid out straight from the draft's figures, and not by a Signer.

// sig0Fields are those of draft 5.2 that a test varies.
type sig0Fields struct {
	owner            string
	class            uint16
	ttl, originalTTL uint32
	labels           uint8
	// begins and ends are in seconds from the epoch.
	begins, ends int64
}

func (f sig0Fields) sign(msg []byte) []byte {
	data := binary.BigEndian.AppendUint32([]byte{0, 0, byte(sigzero.ED25519), f.labels}, f.originalTTL)
	data = binary.BigEndian.AppendUint32(data, uint32(epoch().Unix()+f.ends))
	data = binary.BigEndian.AppendUint32(data, uint32(epoch().Unix()+f.begins))
	data = append(binary.BigEndian.AppendUint16(data, host.Public().Tag()), lowerSigner...)
	data = append(data, byHost(slices.Concat(data, msg))...)
	return withRecord(msg, append(wire.AppendFixed([]byte(f.owner), dns.TypeSIG, f.class, f.ttl, len(data)), data...))
}

// sigzeroFields are those of draft 5.1 that a test varies.
type sigzeroFields struct {
	ttl              uint32
	state            uint8
	errorCode, fudge uint16
}

func (f sigzeroFields) sign(msg []byte) []byte {
	data := binary.BigEndian.AppendUint16([]byte{byte(sigzero.ED25519), f.state}, wire.ID(msg))
	data = binary.BigEndian.AppendUint16(binary.BigEndian.AppendUint16(data, f.errorCode), f.fudge)
	data = binary.BigEndian.AppendUint16(wire.AppendUint48(data, epoch().Unix()), ed25519.SignatureSize)
	data = binary.BigEndian.AppendUint16(data, host.Public().Tag())
	const signatureAndOtherLength = ed25519.SignatureSize + 2
	data = append(data, make([]byte, signatureAndOtherLength)...)
	record := append(wire.AppendFixed([]byte(lowerSigner), 248, dns.ClassANY, f.ttl, len(data)), data...)
	copy(record[len(record)-signatureAndOtherLength:], byHost(slices.Concat(record, msg)))
	return withRecord(msg, record)
}

func withRecord(msg, record []byte) []byte {
	msg = slices.Concat(msg, record)
	wire.AddCount(msg, wire.Additional, 1)
	return msg
}

func sig0Between(begins, ends int64) []byte {
	return sig0Fields{owner: "\x00", class: dns.ClassANY, begins: begins, ends: ends}.sign(query())
}

func TestFieldsAsSent(t *testing.T) {
	for scheme, want := range map[sigzero.Scheme][]byte{
		sigzero.SIG0: sig0Between(-300, 300), sigzero.SIGZERO: sigzeroFields{fudge: 300}.sign(query()),
	} {
		if got := testpeer.Must(signerOf(host, scheme).SignRequest(query())); !bytes.Equal(got, want) {
			t.Errorf("%s:\n got %x\nwant %x", scheme, got, want)
		}
	}
}

func TestFieldsThatAreIgnoredOnReceipt(t *testing.T) {
	for name, msg := range map[string][]byte{
		"SIG(0)":  sig0Fields{owner: "\x01x\x00", class: dns.ClassINET, ttl: 9, originalTTL: 7, labels: 5}.sign(query()),
		"SIGZERO": sigzeroFields{ttl: 9, state: 1, errorCode: dns.RcodeBadSig}.sign(query()),
	} {
		wantError(t, name, verifyRequest(atEpoch, msg, host.Public()), nil)
	}
}

func TestBoundsOfTheWindow(t *testing.T) {
	lenient := sigzero.Verifier{Now: epoch, ClockSkew: 5 * time.Second}
	for name, c := range map[string]struct {
		msg  []byte
		want error
	}{
		"it begins within the skew": {sig0Between(5, 300), nil},
		"it begins after the skew":  {sig0Between(6, 300), sigzero.ErrBadTime},
		"it ended within the skew":  {sig0Between(-300, -1), sigzero.ErrBadTime},
		"it ends before it begins":  {sig0Between(2, 1), sigzero.ErrBadTime},
		"an hour":                   {sig0Between(0, 3600), nil},
		"over an hour":              {sig0Between(0, 3601), sigzero.ErrBadTime},
		"a fudge of half an hour":   {sigzeroFields{fudge: 1800}.sign(query()), nil},
		"a longer fudge":            {sigzeroFields{fudge: 1801}.sign(query()), sigzero.ErrBadTime},
	} {
		wantError(t, name, verifyRequest(lenient, c.msg, host.Public()), c.want)
	}
}

// RFC 3008, 3.
func TestWhichKeysMaySign(t *testing.T) {
	const user, zone, signatory, noConfidentiality, noAuthentication = 0, 0x0100, 0x000F, 0x4000, 0x8000
	for flags, want := range map[uint16]error{
		user: nil, zone: nil, sigzero.FlagsHost | signatory: nil, noConfidentiality: nil,
		noAuthentication: sigzero.ErrNoKey, noAuthentication | noConfidentiality: sigzero.ErrNoKey,
	} {
		key := testpeer.Must(sigzero.NewPublicKey("host.example.test", flags, sigzero.ED25519, host.Signer().Public()))
		wantError(t, fmt.Sprint("flags ", flags), verifyRequest(atEpoch, sig0With(key, lowerSigner, lowerSigner, byHost), key), want)
	}

	private := keyOfEachAlgorithm()[0]
	signed, tag := testpeer.Must(signerOf(private, sigzero.SIG0).SignRequest(query())), private.Public().Tag()
	twin := func(name string, flags uint16, algorithm sigzero.Algorithm) *sigzero.PublicKey {
		return testpeer.Must(sigzero.NewPublicKey(name, flags, algorithm, private.Signer().Public()))
	}
	for name, c := range map[string]struct {
		key     *sigzero.PublicKey
		sameTag bool
	}{
		"another name":      {twin("other.example.test", sigzero.FlagsHost, sigzero.RSASHA256), true},
		"another algorithm": {twin("host.example.test", sigzero.FlagsHost-2, sigzero.RSASHA512), true}, // The tag is a sum.
		"another tag":       {twin("host.example.test", user, sigzero.RSASHA256), false},
	} {
		if (c.key.Tag() == tag) != c.sameTag {
			t.Errorf("%s: the tags are %d and %d", name, c.key.Tag(), tag)
		}
		wantError(t, name, verifyRequest(atEpoch, signed, c.key), sigzero.ErrNoKey)
	}
}

// Draft 6.3 to 6.5: SIGZERO leaves out the other message's signatures, and SIG(0) covers them.
func TestSignaturesOfTheOtherMessage(t *testing.T) {
	for scheme, want := range map[sigzero.Scheme]error{sigzero.SIGZERO: nil, sigzero.SIG0: sigzero.ErrBadSignature} {
		for _, p := range positions[1:] {
			signer := signerOf(host, scheme)
			signed := testpeer.Must(p.sign(signer, query(), testpeer.Must(signer.SignRequest(query()))))
			_, err := testpeer.Must(p.parse(atEpoch, signed, query())).Verify(host.Public())
			wantError(t, fmt.Sprint(scheme, " ", p.name), err, want)
		}
	}
}
