package sigzero_test

import (
	"bytes"
	"flag"
	"slices"
	"testing"

	"github.com/miekg/dns"
	"pgregory.net/rapid"

	"github.com/sig0proxy/sig0proxy/internal/testpeer"
	"github.com/sig0proxy/sig0proxy/sigzero"
)

func checkSeeded(t *testing.T, property func(*rapid.T)) {
	t.Helper()
	if seed := flag.Lookup("rapid.seed").Value; seed.String() == "0" {
		_ = seed.Set("1")
	}
	rapid.Check(t, property)
}

var messages = rapid.Custom(func(t *rapid.T) []byte {
	names := rapid.SampledFrom([]string{".", "example.test.", "Host.Example.test.", `a\.b.example.test.`})
	records := rapid.SliceOfN(rapid.Custom(func(t *rapid.T) dns.RR {
		h := dns.RR_Header{Name: names.Draw(t, "owner"), Rrtype: dns.TypeNULL, Class: rapid.Uint16().Draw(t, "class")}
		return &dns.NULL{Hdr: h, Data: string(rapid.SliceOfN(rapid.Byte(), 0, 20).Draw(t, "data"))}
	}), 0, 3)
	m := dns.Msg{Compress: rapid.Bool().Draw(t, "compress"), Ns: records.Draw(t, "authority"), Extra: records.Draw(t, "additional")}
	msg := testpeer.Must(m.SetQuestion(names.Draw(t, "name"), dns.TypeSOA).Pack())
	copy(msg, rapid.SliceOfN(rapid.Byte(), 4, 4).Draw(t, "ID and flags"))
	return msg
})

// An exchange is a signed message, and the other one that its signature covers.
type exchange struct {
	position
	scheme            sigzero.Scheme
	bare, self, other []byte
}

var exchanges = rapid.Custom(func(t *rapid.T) exchange {
	x := exchange{
		position: rapid.SampledFrom(positions).Draw(t, "position"), scheme: rapid.SampledFrom(schemes).Draw(t, "scheme"),
		bare: messages.Draw(t, "message"), other: messages.Draw(t, "other"),
	}
	x.self = testpeer.Must(x.sign(signerOf(host, x.scheme), x.bare, x.other))
	return x
})

func TestSigningThenStrippingGivesTheSameBytes(t *testing.T) {
	checkSeeded(t, func(t *rapid.T) {
		x := exchanges.Draw(t, "exchange")
		m := testpeer.Must(x.parse(atEpoch, x.self, x.other))
		if _, err := m.Verify(host.Public()); err != nil || !bytes.Equal(m.Stripped(), x.bare) {
			t.Fatalf("got %x, %v", m.Stripped(), err)
		}
	})
}

// unsigned reports whether a byte of x.self is outside the signature: SIGZERO's
// message ID, or a SIG(0)'s class and TTL (draft 5.2).
func (x exchange) unsigned(at int) bool {
	if x.scheme == sigzero.SIGZERO {
		return at < 2
	}
	return len(x.bare)+3 <= at && at < len(x.bare)+9
}

func TestChangingAnySignedBitFails(t *testing.T) {
	checkSeeded(t, func(t *rapid.T) {
		x := exchanges.Draw(t, "exchange")
		both := slices.Concat(x.self, x.other)
		if x.name == "request" {
			both = both[:len(x.self)]
		}
		for _, bit := range rapid.SliceOfN(rapid.IntRange(0, 8*len(both)-1), 10, 10).Draw(t, "bits") {
			x.checkFlip(t, both, bit)
		}
	})
	// And every bit of one message, so that no field of the record is missed.
	for _, scheme := range schemes {
		x := exchange{position: positions[0], scheme: scheme, bare: query()}
		x.self = testpeer.Must(signerOf(host, scheme).SignRequest(x.bare))
		for bit := range 8 * len(x.self) {
			x.checkFlip(t, x.self, bit)
		}
	}
}

func (x exchange) checkFlip(t rapid.TB, both []byte, bit int) {
	both = slices.Clone(both)
	both[bit/8] ^= 1 << (bit % 8)
	self, other := both[:len(x.self)], both[len(x.self):]
	m, err := x.parse(atEpoch, self, other)
	if err == nil {
		_, err = m.Verify(host.Public())
	}
	// A SIG(0)'s signer is tried in lower case too.
	recased := x.scheme == sigzero.SIG0 && bit/8 >= len(x.bare) && bit/8 < len(self)-64 && bit%8 == 5 && 'A' <= self[bit/8] && self[bit/8] <= 'Z'
	if err == nil && !recased && !x.unsigned(bit/8) || err != nil && x.unsigned(bit/8) {
		t.Fatalf("%s %s, byte %d, bit %d: got %v", x.scheme, x.name, bit/8, bit%8, err)
	}
}

// FuzzVerify knows no private key, so whatever verifies must be a vector in disguise.
func FuzzVerify(f *testing.F) {
	all := slices.DeleteFunc(vectors(f), func(v vector) bool { return v.Expect != "valid" })
	all = append(all, mldsaVector(sigzero.SIG0), mldsaVector(sigzero.SIGZERO))
	genuine := map[[32]byte]bool{}
	for i, v := range all {
		f.Add(uint8(i), []byte(v.Message), []byte(slices.Concat(v.Request, v.Previous)))
		proofs := v.proofs(f)
		if len(proofs) == 0 {
			f.Fatalf("seed %d does not verify", i)
		}
		for _, proof := range proofs {
			genuine[proof.Digest()] = true
		}
	}
	f.Fuzz(func(t *testing.T, i uint8, msg, other []byte) {
		v := all[int(i)%len(all)]
		v.Message, v.Request, v.Previous = msg, nil, nil
		if len(other) > 0 && all[int(i)%len(all)].Previous != nil {
			v.Previous = other
		} else if len(other) > 0 {
			v.Request = other
		}
		for _, proof := range v.proofs(t) {
			if !genuine[proof.Digest()] {
				t.Errorf("a forgery by %s verifies", proof.Key.Name())
			}
		}
	})
}

func (v vector) proofs(t testing.TB) []sigzero.Proof {
	m, err := v.parse()
	if err != nil {
		return nil
	}
	if _, err := atEpoch.ParseRequest(m.Reject(query(), dns.RcodeBadSig)); err != nil {
		t.Errorf("the refusal is malformed: %v", err)
	}
	proofs, _ := m.Verify(v.keys(t)...)
	return proofs
}
