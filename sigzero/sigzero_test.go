package sigzero_test

import (
	"bytes"
	"crypto"
	"crypto/ed25519"
	"crypto/elliptic"
	"crypto/rsa"
	"errors"
	"fmt"
	"math/big"
	"slices"
	"sync"
	"testing"
	"time"

	"github.com/miekg/dns"

	"github.com/sig0proxy/sig0proxy/internal/format/wire"
	"github.com/sig0proxy/sig0proxy/internal/testpeer"
	"github.com/sig0proxy/sig0proxy/sigzero"
)

var (
	host    = seeded("host.example.test", 0)
	schemes = []sigzero.Scheme{sigzero.SIG0, sigzero.SIGZERO}
	atEpoch = sigzero.Verifier{Now: epoch}

	keyOfEachAlgorithm = sync.OnceValue(func() (keys []*sigzero.PrivateKey) {
		for _, a := range []sigzero.Algorithm{8, 10, 13, 14, 15, 16, 18} {
			keys = append(keys, testpeer.Must(sigzero.GenerateKey("host.example.test", sigzero.FlagsHost, a)))
		}
		return keys
	})
)

type position struct {
	name  string
	sign  func(s sigzero.Signer, msg, other []byte) ([]byte, error)
	parse func(v sigzero.Verifier, msg, other []byte) (*sigzero.Message, error)
}

var positions = []position{
	{
		"request",
		func(s sigzero.Signer, msg, _ []byte) ([]byte, error) { return s.SignRequest(msg) },
		func(v sigzero.Verifier, msg, _ []byte) (*sigzero.Message, error) { return v.ParseRequest(msg) },
	},
	{"reply", sigzero.Signer.SignReply, sigzero.Verifier.ParseReply},
	{"next", sigzero.Signer.SignNext, sigzero.Verifier.ParseNext},
}

func epoch() time.Time { return time.Unix(1_800_000_000, 0) }

func signerOf(key *sigzero.PrivateKey, scheme sigzero.Scheme) sigzero.Signer {
	return sigzero.Signer{Key: key, Scheme: scheme, Now: epoch}
}

func query() []byte {
	return testpeer.WithID(wire.NewQuery(wire.MustName("host.example.test"), dns.TypeA, 0, false), 0x1234)
}

func verifyRequest(v sigzero.Verifier, msg []byte, keys ...*sigzero.PublicKey) error {
	m, err := v.ParseRequest(msg)
	if err == nil {
		_, err = m.Verify(keys...)
	}
	return err
}

func wantError(t *testing.T, what string, got, want error) {
	t.Helper()
	if !errors.Is(got, want) {
		t.Errorf("%s: got %v, want %v", what, got, want)
	}
}

func TestEveryAlgorithmSchemeAndPosition(t *testing.T) {
	for _, key := range keyOfEachAlgorithm() {
		public := testpeer.Must(sigzero.ParsePublicKey(key.Public().String()))
		for _, scheme := range schemes {
			for _, p := range positions {
				what, signer := fmt.Sprintln(public.Algorithm(), scheme, p.name), signerOf(key, scheme)
				signed := testpeer.Must(p.sign(signer, query(), query()))
				if got := len(signed) - len(query()); got != signer.Overhead() {
					t.Errorf("%s: the overhead is %d, not %d", what, got, signer.Overhead())
				}
				_, err := testpeer.Must(p.parse(atEpoch, signed, query())).Verify(public)
				wantError(t, what, err, nil)
				signed[len(signed)-10] ^= 1
				_, err = testpeer.Must(p.parse(atEpoch, signed, query())).Verify(public)
				wantError(t, what, err, sigzero.ErrBadSignature)
			}
		}
	}
}

func TestWhatCannotBeSigned(t *testing.T) {
	sign := func(scheme sigzero.Scheme, msg []byte) error {
		_, err := signerOf(host, scheme).SignRequest(msg)
		return err
	}
	sig0, full := testpeer.Must(signerOf(host, sigzero.SIG0).SignRequest(query())), query()
	for range 8 {
		full = testpeer.Must(signerOf(host, sigzero.SIGZERO).SignRequest(full))
	}
	wantError(t, "eight SIGZEROs", verifyRequest(atEpoch, full, host.Public()), nil)
	wantError(t, "a ninth", sign(sigzero.SIGZERO, full), sigzero.ErrFormat)
	for _, scheme := range schemes {
		wantError(t, "after a SIG(0)", sign(scheme, sig0), sigzero.ErrFormat)
		_, err := signerOf(host, scheme).SignReply(query(), sig0[:len(sig0)-1])
		wantError(t, "the reply to a request that is cut short", err, sigzero.ErrFormat)
		for excess, want := range []error{nil, sigzero.ErrTooLarge} {
			size := wire.MaxSize + excess - signerOf(host, scheme).Overhead() - len(query()) - 11
			msg := append(wire.AppendFixed(append(query(), 0), dns.TypeNULL, dns.ClassINET, 0, size), make([]byte, size)...)
			wire.AddCount(msg, wire.Additional, 1)
			wantError(t, "at the size limit", sign(scheme, msg), want)
		}
	}
}

// impostors returns other keys with the name, algorithm and tag of host. The tag
// is a sum, so rotating a key by two bytes keeps it.
func impostors(n int) (keys []*sigzero.PublicKey) {
	material := host.Signer().Public().(ed25519.PublicKey)
	for range n {
		material = slices.Concat(material[2:], material[:2])
		keys = append(keys, testpeer.Must(sigzero.NewPublicKey("host.example.test", sigzero.FlagsHost, sigzero.ED25519, material)))
	}
	return keys
}

func TestOperationLimit(t *testing.T) {
	once := testpeer.Must(signerOf(host, sigzero.SIGZERO).SignRequest(query()))
	twice := testpeer.Must(signerOf(host, sigzero.SIGZERO).SignRequest(once))
	for _, c := range []struct {
		msg       []byte
		impostors int
		want      error
	}{{once, 7, nil}, {once, 8, sigzero.ErrBadSignature}, {twice, 3, nil}, {twice, 4, sigzero.ErrBadSignature}} {
		wantError(t, fmt.Sprint(c.impostors, " impostors"), verifyRequest(atEpoch, c.msg, append(impostors(c.impostors), host.Public())...), c.want)
	}
	_, err := testpeer.Must(atEpoch.ParseRequest(twice)).VerifyAny(append(impostors(8), host.Public())...)
	wantError(t, "VerifyAny", err, sigzero.ErrBadSignature)
}

func TestAnUnknownCosigner(t *testing.T) {
	signed := testpeer.Must(signerOf(host, sigzero.SIGZERO).SignRequest(testpeer.Must(signerOf(seeded("other", 1), sigzero.SIGZERO).SignRequest(query()))))
	wantError(t, "Verify", verifyRequest(atEpoch, signed, host.Public()), sigzero.ErrNoKey)
	_, err := testpeer.Must(atEpoch.ParseRequest(signed)).VerifyAny(host.Public())
	wantError(t, "VerifyAny", err, nil)
	signed[len(signed)-10] ^= 1
	wantError(t, "beside a wrong signature", verifyRequest(atEpoch, signed, host.Public()), sigzero.ErrBadSignature)
}

func TestLiteralReadingOfReplyIDs(t *testing.T) {
	request := testpeer.Must(signerOf(host, sigzero.SIGZERO).SignRequest(query()))
	reply := testpeer.WithID(query(), 0x9999) // as the server sees it behind a load balancer
	signed := testpeer.Must(signerOf(host, sigzero.SIGZERO).SignReply(reply, testpeer.WithID(request, 0x9999)))
	verify := func(reply, request []byte) error {
		_, err := testpeer.Must(atEpoch.ParseReply(reply, request)).Verify(host.Public())
		return err
	}
	wantError(t, "ours, with the ID restored", verify(testpeer.WithID(signed, 0x1234), request), nil)
	wantError(t, "for another Original ID", verify(signed, testpeer.WithID(query(), 0x9999)), sigzero.ErrBadSignature)

	// Draft 6.3, to the letter: only the request's ID is replaced.
	value := signed[len(signed)-2-ed25519.SignatureSize : len(signed)-2]
	clear(value)
	copy(value, ed25519.Sign(host.Signer().(ed25519.PrivateKey), slices.Concat(signed[len(reply):], query(), reply)))
	wantError(t, "literal", verify(signed, request), nil)
	wantError(t, "literal, with the ID restored", verify(testpeer.WithID(signed, 0x1234), request), sigzero.ErrBadSignature)
}

// sig0With returns query with a SIG(0) whose signer is sent one way and hashed another.
func sig0With(key *sigzero.PublicKey, sent, hashed string, sign func(data []byte) []byte) []byte {
	msg := testpeer.Must(signerOf(host, sigzero.SIG0).SignRequest(query()))[:len(query())+11+18]
	fixed := msg[len(msg)-18:]
	fixed[2], fixed[16], fixed[17] = byte(key.Algorithm()), byte(key.Tag()>>8), byte(key.Tag())
	rdata := slices.Concat(fixed, []byte(sent), sign(slices.Concat(fixed, []byte(hashed), query())))
	return append(wire.AppendFixed(msg[:len(query())+1], dns.TypeSIG, dns.ClassANY, 0, len(rdata)), rdata...)
}

const (
	lowerSigner = "\x04host\x07example\x04test\x00"
	mixedSigner = "\x04Host\x07example\x04TEST\x00"
)

func byHost(data []byte) []byte { return ed25519.Sign(host.Signer().(ed25519.PrivateKey), data) }

func TestCaseOfTheSigner(t *testing.T) {
	verify := func(sent, hashed string) error {
		return verifyRequest(atEpoch, sig0With(host.Public(), sent, hashed, byHost), host.Public())
	}
	wantError(t, "as it came", verify(mixedSigner, mixedSigner), nil)
	wantError(t, "as dnsjava does", verify(mixedSigner, lowerSigner), nil)
	wantError(t, "lowered in transit", verify(lowerSigner, mixedSigner), sigzero.ErrBadSignature)
}

func TestSHA1VerifiesOnlyWhenListed(t *testing.T) {
	private := keyOfEachAlgorithm()[0].Signer()
	for _, algorithm := range []sigzero.Algorithm{sigzero.RSASHA1, sigzero.RSASHA1NSEC3SHA1} {
		public := testpeer.Must(sigzero.NewPublicKey("host.example.test", sigzero.FlagsHost, algorithm, private.Public()))
		msg := sig0With(public, lowerSigner, lowerSigner, func(data []byte) []byte {
			return testpeer.Must(crypto.SignMessage(private, nil, data, crypto.SHA1))
		})
		listed := sigzero.Verifier{Now: epoch, Algorithms: []sigzero.Algorithm{algorithm}}
		wantError(t, "by default", verifyRequest(atEpoch, msg, public), sigzero.ErrNoKey)
		wantError(t, "listed", verifyRequest(listed, msg, public), nil)
		wantError(t, "one not listed", verifyRequest(listed, testpeer.Must(signerOf(host, sigzero.SIG0).SignRequest(query())), host.Public()), sigzero.ErrNoKey)
		_, err := sigzero.NewPrivateKey(public, private)
		wantError(t, "signing", err, sigzero.ErrAlgorithm)
	}
}

func TestRSABounds(t *testing.T) {
	for _, c := range []struct {
		bits, exponent int
		ok             bool
	}{{1023, 65537, false}, {1024, 65537, true}, {4096, 3, true}, {4097, 3, false}, {2048, 1, false}, {2048, 4, false}} {
		modulus := new(big.Int).SetBit(big.NewInt(1), c.bits-1, 1)
		if _, err := sigzero.NewPublicKey("h", 0, sigzero.RSASHA256, &rsa.PublicKey{N: modulus, E: c.exponent}); (err == nil) != c.ok {
			t.Errorf("%+v: got %v", c, err)
		}
	}
}

func TestPrivateKey(t *testing.T) {
	if _, err := sigzero.NewPrivateKey(host.Public(), seeded("h", 1).Signer()); err == nil {
		t.Error("halves that do not match were paired")
	}
	if got, want := fmt.Sprintf("%#v", host), fmt.Sprint("private key host.example.test./", host.Public().Tag()); got != want {
		t.Errorf("a key prints as %s", got)
	}
}

func TestDigestSurvivesReencoding(t *testing.T) {
	p256 := keyOfEachAlgorithm()[2]
	digest := func(msg []byte) [32]byte {
		proofs := testpeer.Must(testpeer.Must(atEpoch.ParseRequest(msg)).Verify(host.Public(), p256.Public()))
		return proofs[len(proofs)-1].Digest()
	}
	sig0, sigzeroed := sig0With(host.Public(), lowerSigner, lowerSigner, byHost), testpeer.Must(signerOf(host, sigzero.SIGZERO).SignRequest(query()))
	ecdsa := testpeer.Must(signerOf(p256, sigzero.SIG0).SignRequest(query()))
	negated := slices.Clone(ecdsa)
	s := negated[len(negated)-32:]
	new(big.Int).Sub(elliptic.P256().Params().N, new(big.Int).SetBytes(s)).FillBytes(s)
	bare, pointer := len(query()), []byte("\xc0\x0c")

	for name, pair := range map[string][2][]byte{
		"SIG(0) signer compressed": {sig0, sig0With(host.Public(), string(pointer), lowerSigner, byHost)},
		"SIG(0) signer recased":    {sig0, sig0With(host.Public(), mixedSigner, lowerSigner, byHost)},
		"SIG(0) with an owner":     {sig0, slices.Concat(sig0[:bare], pointer, sig0[bare+1:])},
		"ECDSA s negated":          {ecdsa, negated},
		"SIGZERO ID changed":       {sigzeroed, testpeer.WithID(sigzeroed, 1)},
		"SIGZERO owner compressed": {sigzeroed, slices.Concat(sigzeroed[:bare], pointer, sigzeroed[bare+len(lowerSigner):])},
		"SIGZERO co-signed":        {sigzeroed, testpeer.Must(signerOf(host, sigzero.SIGZERO).SignRequest(testpeer.Must(signerOf(p256, sigzero.SIGZERO).SignRequest(query()))))},
	} {
		if bytes.Equal(pair[0], pair[1]) || digest(pair[0]) != digest(pair[1]) {
			t.Errorf("%s: the messages are the same, or the digests differ", name)
		}
	}
	later := sigzero.Signer{Key: host, Now: func() time.Time { return epoch().Add(time.Second) }}
	if digest(testpeer.Must(later.SignRequest(query()))) == digest(sigzeroed) {
		t.Error("a new signature has the old digest")
	}
}

func TestReject(t *testing.T) {
	for _, scheme := range schemes {
		request := testpeer.Must(signerOf(host, scheme).SignRequest(query()))
		m := testpeer.Must(atEpoch.ParseReply(testpeer.Must(atEpoch.ParseRequest(request)).Reject(query(), dns.RcodeBadTime), request))
		if _, err := m.VerifyAny(host.Public()); err == nil || !bytes.Equal(m.Stripped(), query()) {
			t.Errorf("%s: the refusal verifies, or was changed", scheme)
		}
		if s := m.Signatures; scheme == sigzero.SIGZERO && (s[0].Error != dns.RcodeBadTime || s[0].OriginalID != 0x1234 || len(s[0].Value) != 0) {
			t.Errorf("got %+v", s)
		}
	}
}

func BenchmarkSign(b *testing.B) {
	for _, key := range keyOfEachAlgorithm() {
		b.Run(key.Public().Algorithm().String(), func(b *testing.B) {
			b.ReportAllocs()
			for msg := query(); b.Loop(); {
				testpeer.Must(signerOf(key, sigzero.SIGZERO).SignRequest(msg))
			}
		})
	}
}

func BenchmarkVerify(b *testing.B) {
	for _, key := range keyOfEachAlgorithm() {
		b.Run(key.Public().Algorithm().String(), func(b *testing.B) {
			b.ReportAllocs()
			for msg := testpeer.Must(signerOf(key, sigzero.SIGZERO).SignRequest(query())); b.Loop(); {
				testpeer.Must(testpeer.Must(atEpoch.ParseRequest(msg)).Verify(key.Public()))
			}
		})
	}
}
