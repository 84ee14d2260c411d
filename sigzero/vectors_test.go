package sigzero_test

import (
	"bytes"
	"crypto/ed25519"
	"encoding/hex"
	"encoding/json"
	"errors"
	"os"
	"testing"
	"time"

	"github.com/sig0proxy/sig0proxy/internal/testpeer"
	"github.com/sig0proxy/sig0proxy/sigzero"
)

type hexBytes []byte

func (h *hexBytes) UnmarshalText(text []byte) (err error) {
	*h, err = hex.DecodeString(string(text))
	return err
}

// A vector is one case of testdata/signatures.json, which testdata/README.md describes.
type vector struct {
	Name, Source, Expect       string
	Now                        int64
	Keys                       []string
	Message, Request, Previous hexBytes
}

func vectors(t testing.TB) []vector {
	t.Helper()
	text, err := os.ReadFile("testdata/signatures.json")
	if err != nil {
		t.Fatal(err)
	}
	var all []vector
	if err := json.Unmarshal(text, &all); err != nil {
		t.Fatal(err)
	}
	return all
}

func (v vector) clock() time.Time { return time.Unix(v.Now, 0) }

func (v vector) keys(t testing.TB) []*sigzero.PublicKey {
	t.Helper()
	var keys []*sigzero.PublicKey
	for _, record := range v.Keys {
		keys = append(keys, testpeer.Must(sigzero.ParsePublicKey(record)))
	}
	return keys
}

func (v vector) parse() (*sigzero.Message, error) {
	verifier := sigzero.Verifier{Now: v.clock, ClockSkew: 5 * time.Second}
	switch {
	case v.Request != nil:
		return verifier.ParseReply(v.Message, v.Request)
	case v.Previous != nil:
		return verifier.ParseNext(v.Message, v.Previous)
	}
	return verifier.ParseRequest(v.Message)
}

func TestVectors(t *testing.T) {
	expected := map[string]error{
		"valid": nil, "badsig": sigzero.ErrBadSignature, "badtime": sigzero.ErrBadTime,
		"nokey": sigzero.ErrNoKey, "formerr": sigzero.ErrFormat,
	}
	for _, v := range vectors(t) {
		t.Run(v.Name, func(t *testing.T) {
			want, ok := expected[v.Expect]
			if !ok {
				t.Fatalf("unknown expectation %q", v.Expect)
			}
			m, err := v.parse()
			if err == nil {
				_, err = m.Verify(v.keys(t)...)
			}
			if !errors.Is(err, want) {
				t.Errorf("got %v, want %s", err, v.Expect)
			}
		})
	}
}

// seeded returns the Ed25519 key whose seed counts up from first.
func seeded(name string, first byte) *sigzero.PrivateKey {
	seed := make([]byte, ed25519.SeedSize)
	for i := range seed {
		seed[i] = first + byte(i)
	}
	private := ed25519.NewKeyFromSeed(seed)
	public := testpeer.Must(sigzero.NewPublicKey(name, sigzero.FlagsHost, sigzero.ED25519, private.Public()))
	return testpeer.Must(sigzero.NewPrivateKey(public, private))
}

func TestSignerReproducesVectors(t *testing.T) {
	host, ns := seeded("host.example.test", 0), seeded("ns.example.test", 0x20)
	keys := map[string]*sigzero.PrivateKey{}
	for _, scheme := range []string{"sig0 ", "sigzero "} {
		for _, name := range []string{"update ED25519", "query"} {
			keys[scheme+name] = host
		}
		for _, name := range []string{"reply to a signed request", "reply to an unsigned request", "second message of a stream"} {
			keys[scheme+name] = ns
		}
	}
	for _, v := range vectors(t) {
		key := keys[v.Name]
		if key == nil {
			continue
		}
		delete(keys, v.Name)
		m := testpeer.Must(v.parse())
		signer := sigzero.Signer{Key: key, Scheme: m.Signatures[0].Scheme, Now: v.clock}
		var got []byte
		switch {
		case v.Request != nil:
			got = testpeer.Must(signer.SignReply(m.Stripped(), v.Request))
		case v.Previous != nil:
			got = testpeer.Must(signer.SignNext(m.Stripped(), v.Previous))
		default:
			got = testpeer.Must(signer.SignRequest(m.Stripped()))
		}
		if !bytes.Equal(got, v.Message) {
			t.Errorf("%s:\n got %x\nwant %x", v.Name, got, []byte(v.Message))
		}
	}
	if len(keys) > 0 {
		t.Errorf("vectors not found: %v", keys)
	}
}
