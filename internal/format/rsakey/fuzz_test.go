package rsakey

import (
	"bytes"
	"crypto"
	"crypto/x509/pkix"
	"encoding/asn1"
	"math/big"
	"slices"
	"testing"
)

// A key has all the bytes of its field, keeps to the limits, and takes no signature that anyone can make.
func FuzzParse(f *testing.F) {
	f.Add(slices.Concat([]byte{3, 1, 0, 1}, ones(1024).Bytes()))
	f.Add(slices.Concat([]byte{0, 0, 5, 1, 0, 0, 0, 1}, ones(512).Bytes()))
	f.Add(slices.Concat([]byte{1, 1}, ones(512).Bytes()))
	f.Add([]byte{0, 1, 0})
	f.Fuzz(func(t *testing.T, field []byte) {
		k, err := Parse(field)
		if err != nil {
			return
		}
		start, size := 1, int(field[0])
		if size == 0 {
			start, size = 3, int(field[1])<<8|int(field[2])
		}
		if !bytes.Equal(field[start:], slices.Concat(k.E.FillBytes(make([]byte, size)), k.N.FillBytes(make([]byte, len(field)-start-size)))) {
			t.Errorf("it is read as %v", k)
		}
		if k.N.BitLen() < 512 || max(k.N.BitLen(), k.E.BitLen()) > 4096 || k.E.Cmp(big.NewInt(3)) < 0 || k.E.Bit(0) == 0 || k.Cost() < 1 {
			t.Errorf("it takes %v, at a cost of %d", k, k.Cost())
		}
		if digest := make([]byte, 32); k.Verify(crypto.SHA256, digest, make([]byte, (k.N.BitLen()+7)/8)) {
			t.Error("a signature of zero passes")
		}
	})
}

// validBlock follows RFC 8017, 9.2, for SHA-256.
func validBlock(t testing.TB, size int, digest []byte) []byte {
	t.Helper()
	info, err := asn1.Marshal(struct {
		Algorithm pkix.AlgorithmIdentifier
		Digest    []byte
	}{pkix.AlgorithmIdentifier{Algorithm: asn1.ObjectIdentifier{2, 16, 840, 1, 101, 3, 4, 2, 1}, Parameters: asn1.NullRawValue}, digest})
	if err != nil {
		t.Fatal(err)
	}
	return slices.Concat([]byte{0, 1}, bytes.Repeat([]byte{0xff}, size-3-len(info)), []byte{0}, info)
}

// The fuzzer's block is signed with the private key. Only the one valid block passes, with crypto/rsa and without.
func FuzzVerify(f *testing.F) {
	var (
		keys    []Key
		private []*big.Int
		digest  = bytes.Repeat([]byte{7}, 32)
	)
	// Mersenne primes give the same keys in every process: a usual one, one with a long exponent, and a short one.
	for i, c := range []struct {
		p, q int
		e    int64
	}{{521, 607, 65537}, {521, 607, 1<<32 + 15}, {521, 127, 65537}} {
		p, q, one := ones(c.p), ones(c.q), big.NewInt(1)
		k := Key{new(big.Int).Mul(p, q), big.NewInt(c.e)}
		keys, private = append(keys, k), append(private, new(big.Int).ModInverse(k.E, p.Mul(p.Sub(p, one), q.Sub(q, one))))
		block := validBlock(f, len(k.N.Bytes()), digest)
		f.Add(uint8(i), block)
		f.Add(uint8(i), append(slices.Delete(slices.Clone(block), 2, 3), 0)) // Less padding, and a byte after the digest.
	}
	f.Fuzz(func(t *testing.T, i uint8, block []byte) {
		k, m := keys[int(i)%len(keys)], new(big.Int).SetBytes(block)
		if m.Cmp(k.N) >= 0 {
			return
		}
		size := len(k.N.Bytes())
		valid := bytes.Equal(m.FillBytes(make([]byte, size)), validBlock(t, size, digest))
		if signature := m.Exp(m, private[int(i)%len(keys)], k.N).FillBytes(make([]byte, size)); k.Verify(crypto.SHA256, digest, signature) != valid {
			t.Errorf("the verdict is not %t", valid)
		}
	})
}
