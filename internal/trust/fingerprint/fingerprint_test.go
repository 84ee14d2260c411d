package fingerprint

import (
	"bytes"
	"encoding/base64"
	"fmt"
	"slices"
	"strings"
	"testing"

	"github.com/sig0proxy/sig0proxy/internal/testpeer"
	"github.com/sig0proxy/sig0proxy/sigzero"
)

func of(header string, material ...[]byte) string {
	return Of(testpeer.Must(sigzero.ParsePublicKey(header + " " + base64.StdEncoding.EncodeToString(slices.Concat(material...))))).String()
}

// The values are those of sha256sum. Stored revocations depend on them.
func TestEveryRecordOfAKeyHasOneFingerprint(t *testing.T) {
	modulus, zeros := bytes.Repeat([]byte{0xc5}, 128), []byte{0, 0}
	for _, header := range []string{"a.test. IN KEY 512 3", "B.other. CH KEY 1 255"} {
		if got := of(header+" 15", modulus[:32]); got != "b605cc9cea02f9bbefb56598" {
			t.Errorf("%s: got %s", header, got)
		}
		for _, algorithm := range []int{5, 7, 8, 10} {
			for _, exponent := range [][]byte{{3, 1, 0, 1}, {5, 0, 0, 1, 0, 1}, {0, 0, 3, 1, 0, 1}, {0, 0, 4, 0, 1, 0, 1}} {
				for padding := range len(zeros) + 1 {
					if got := of(fmt.Sprint(header, " ", algorithm), exponent, zeros[:padding], modulus); got != "9f224ef3f29227e67dfe4196" {
						t.Errorf("%s %d, exponent %x, %d zeros: got %s", header, algorithm, exponent, padding, got)
					}
				}
			}
		}
	}
}

func TestParse(t *testing.T) {
	const text = "00112233445566778899aabb"
	if got, err := Parse(strings.ToUpper(text)); err != nil || got.String() != text {
		t.Errorf("got %s, %v", got, err)
	}
	for _, bad := range []string{"", text[2:], text + "00", text[1:] + "g"} {
		if _, err := Parse(bad); err == nil {
			t.Errorf("%q was taken", bad)
		}
	}
}
