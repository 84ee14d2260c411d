package rsakey

import (
	"bytes"
	"crypto"
	"crypto/ed25519"
	"crypto/rand"
	"crypto/rsa"
	"fmt"
	"math/big"
	"slices"
	"testing"
)

func ones(bits int) *big.Int {
	n := new(big.Int).Lsh(big.NewInt(1), uint(bits))
	return n.Sub(n, big.NewInt(1))
}

func TestParseKeepsToTheRFCsLimits(t *testing.T) {
	for _, c := range []struct {
		e, n *big.Int
		ok   bool
	}{
		{big.NewInt(3), ones(512), true}, {ones(4096), ones(4096), true},
		{big.NewInt(3), ones(511), false}, {big.NewInt(3), ones(4097), false}, {ones(4097), ones(4096), false},
		{big.NewInt(1), ones(1024), false}, {big.NewInt(1 << 32), ones(1024), false},
	} {
		e := c.e.Bytes()
		k, err := Parse(slices.Concat([]byte{0, byte(len(e) >> 8), byte(len(e))}, e, c.n.Bytes()))
		if (err == nil) != c.ok || c.ok && (k.E.Cmp(c.e) != 0 || k.N.Cmp(c.n) != 0) {
			t.Errorf("an exponent of %d bits and a modulus of %d: %v", c.e.BitLen(), c.n.BitLen(), err)
		}
	}
}

// Adding φ(n) to an exponent changes no result. So crypto/rsa can sign for a key that it cannot load.
func TestALongExponentVerifiesOnlyTheOneValidBlock(t *testing.T) {
	private, err := rsa.GenerateKey(rand.Reader, 1025) // Its top byte has room for s+n.
	if err != nil {
		t.Fatal(err)
	}
	one := big.NewInt(1)
	e := new(big.Int).Mul(new(big.Int).Sub(private.Primes[0], one), new(big.Int).Sub(private.Primes[1], one))
	k := Key{private.N, e.Add(e, big.NewInt(int64(private.E)))}
	raise := func(b []byte, to *big.Int) []byte {
		return new(big.Int).Exp(new(big.Int).SetBytes(b), to, k.N).FillBytes(make([]byte, len(b)))
	}
	for hash := range digestInfo {
		digest := bytes.Repeat([]byte{7}, hash.Size())
		signature, err := rsa.SignPKCS1v15(nil, private, hash, digest)
		if err != nil || !k.Verify(hash, digest, signature) {
			t.Fatalf("%s: a good signature fails: %v", hash, err)
		}
		wrong := [][]byte{
			nil, append([]byte{0}, signature...),
			new(big.Int).Add(new(big.Int).SetBytes(signature), k.N).FillBytes(make([]byte, len(signature))),
		}
		for i := 1; i < len(signature); i++ {
			block := raise(signature, big.NewInt(int64(private.E)))
			block[i] ^= 1
			wrong = append(wrong, raise(block, private.D))
		}
		for i, s := range wrong {
			if k.Verify(hash, digest, s) {
				t.Errorf("%s: wrong signature %d passes", hash, i)
			}
		}
	}
	if (Key{ones(512), big.NewInt(3)}).Verify(crypto.SHA512, make([]byte, 64), make([]byte, 64)) {
		t.Error("a digest that does not fit its key passes")
	}
}

// BenchmarkVerify shows what Cost has to match: each time, divided by that of Ed25519.
func BenchmarkVerify(b *testing.B) {
	private := ed25519.NewKeyFromSeed(make([]byte, ed25519.SeedSize))
	signature := ed25519.Sign(private, nil)
	b.Run("Ed25519", func(b *testing.B) {
		for b.Loop() {
			ed25519.Verify(private.Public().(ed25519.PublicKey), nil, signature)
		}
	})
	for _, n := range []int{1024, 2048, 4096} {
		for _, e := range []int{31, 35, 64, 256, 4096} {
			k := Key{new(big.Int).Sub(ones(n), new(big.Int).Lsh(new(big.Int).Exp(big.NewInt(3), big.NewInt(int64(n/2)), nil), 1)), ones(e)}
			b.Run(fmt.Sprintf("n=%d/e=%d", n, e), func(b *testing.B) {
				for b.Loop() {
					k.Verify(crypto.SHA256, make([]byte, 32), bytes.Repeat([]byte{0x5a}, n/8))
				}
				b.ReportMetric(float64(k.Cost()), "units")
			})
		}
	}
}
