package testpeer

import (
	"crypto"
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/tls"
	"encoding/json"
	"io"
	"log"
	"maps"
	"net/http"
	"net/http/httptest"
	"os"
	"strconv"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/go-jose/go-jose/v4"
)

// Audience is that of an [Issuer]'s tokens, unless a test gives another.
const Audience = "gateway.example.test"

// Claims are those of a token.
type Claims map[string]any

// ServiceAccount returns the claims by which Kubernetes names a workload.
func ServiceAccount(namespace, name string) Claims {
	return Claims{"sub": "system:serviceaccount:" + namespace + ":" + name}
}

// With returns the claims and one more. A nil value leaves out one that a token would have.
func (c Claims) With(name string, value any) Claims {
	c = maps.Clone(c)
	c[name] = value
	return c
}

// An Issuer is an OpenID issuer on loopback, with discovery over HTTPS. Its keys are where a
// Kubernetes API server has them.
type Issuer struct {
	// URL is the tokens' iss, and CA has signed the server's certificate.
	URL string
	CA  *CA
	// Away makes it answer every request with an error.
	Away atomic.Bool
	// Fetches counts the requests for its keys. Authorization is that header of the last request.
	Fetches       atomic.Int64
	Authorization atomic.Pointer[string]

	mu sync.Mutex
	// keys are published, and the last one signs.
	keys []jose.JSONWebKey
}

// NewIssuer starts an issuer with one key.
func NewIssuer(t testing.TB) *Issuer {
	t.Helper()
	i := &Issuer{CA: NewCA(t)}
	i.Rotate()
	server := httptest.NewUnstartedServer(http.HandlerFunc(i.serve))
	server.TLS = &tls.Config{Certificates: []tls.Certificate{i.CA.Issue(t, "127.0.0.1").TLS}}
	server.Config.ErrorLog = log.New(io.Discard, "", 0)
	i.URL = "https://" + server.Listener.Addr().String()
	server.StartTLS()
	t.Cleanup(server.Close)
	return i
}

func (i *Issuer) serve(w http.ResponseWriter, r *http.Request) {
	i.Authorization.Store(new(r.Header.Get("Authorization")))
	switch {
	case i.Away.Load():
		http.Error(w, "away", http.StatusServiceUnavailable)
	case r.URL.Path == "/.well-known/openid-configuration":
		_ = json.NewEncoder(w).Encode(map[string]string{"issuer": i.URL, "jwks_uri": i.URL + "/openid/v1/jwks"})
	case r.URL.Path == "/openid/v1/jwks":
		i.Fetches.Add(1)
		_, _ = io.WriteString(w, i.JWKS())
	default:
		http.NotFound(w, r)
	}
}

// Rotate publishes a new P-256 key, which signs from now on.
func (i *Issuer) Rotate() {
	i.RotateTo(Must(ecdsa.GenerateKey(elliptic.P256(), rand.Reader)), jose.ES256)
}

// RotateTo is Rotate for a given key.
func (i *Issuer) RotateTo(key crypto.Signer, algorithm jose.SignatureAlgorithm) {
	i.mu.Lock()
	defer i.mu.Unlock()
	i.keys = append(i.keys, jose.JSONWebKey{Key: key, KeyID: rand.Text(), Algorithm: string(algorithm), Use: "sig"})
}

// Withdraw stops publishing every key but the newest.
func (i *Issuer) Withdraw() {
	i.mu.Lock()
	defer i.mu.Unlock()
	i.keys = i.keys[len(i.keys)-1:]
}

// JWKS returns the public keys.
func (i *Issuer) JWKS() string {
	i.mu.Lock()
	defer i.mu.Unlock()
	var set jose.JSONWebKeySet
	for _, key := range i.keys {
		set.Keys = append(set.Keys, key.Public())
	}
	return string(Must(json.Marshal(set)))
}

// Token returns a new token for [Audience] that lasts an hour, unless the claims say otherwise.
func (i *Issuer) Token(claims Claims) string {
	now := time.Now()
	all := Claims{"iss": i.URL, "aud": []string{Audience}, "iat": now.Unix(), "exp": now.Add(time.Hour).Unix(), "jti": rand.Text()}
	maps.Copy(all, claims)
	maps.DeleteFunc(all, func(_ string, value any) bool { return value == nil })
	i.mu.Lock()
	key := i.keys[len(i.keys)-1]
	i.mu.Unlock()
	signer := Must(jose.NewSigner(jose.SigningKey{Algorithm: jose.SignatureAlgorithm(key.Algorithm), Key: key}, nil))
	return Must(Must(signer.Sign(Must(json.Marshal(all)))).CompactSerialize())
}

// TokenFile writes a new token to a new file, and returns its path.
func (i *Issuer) TokenFile(t testing.TB, claims Claims) string {
	t.Helper()
	return WriteFile(t, t.TempDir(), "token", i.Token(claims))
}

// ReplaceFile gives a file new text in one step, as Kubernetes does with a token.
func ReplaceFile(t testing.TB, path, text string) {
	t.Helper()
	NoError(t, os.WriteFile(path+".new", []byte(text), 0o600))
	NoError(t, os.Rename(path+".new", path))
}

// TrustedBy adds the issuer to a gateway's settings, after those that it has, and returns them.
func (i *Issuer) TrustedBy(gateway Settings, identity string) Settings {
	prefix := "ISSUERS_0_"
	for n := 1; gateway[prefix+"URL"] != ""; n++ {
		prefix = "ISSUERS_" + strconv.Itoa(n) + "_"
	}
	maps.Copy(gateway, Settings{prefix + "URL": i.URL, prefix + "CA_FILE": i.CA.File, prefix + "AUDIENCE": Audience, prefix + "IDENTITY": identity})
	return gateway
}

// SignWithToken is Sign for a request that carries a token. It follows the manual, and shares no code
// with the proxy's.
func (c Credential) SignWithToken(request []byte, token string) []byte {
	const option = 65321
	key := c.Key.Public().Data()
	return c.Sign(Scan(request).WithOption(nil, option, append(withLength(key), token...)))
}
