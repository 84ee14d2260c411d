package token

import (
	"crypto/ecdsa"
	"crypto/ed25519"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/x509"
	"encoding/base64"
	"encoding/json"
	"fmt"
	"maps"
	"math/big"
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"
	"time"

	"github.com/go-jose/go-jose/v4"

	"github.com/sig0proxy/sig0proxy/internal/format/wire"
	"github.com/sig0proxy/sig0proxy/internal/testpeer"
)

const fixedIssuer = "https://issuer.test"

// fixedKey is the same in every process, as a fuzzer's workers need.
var fixedKey = ed25519.NewKeyFromSeed(make([]byte, ed25519.SeedSize))

type members = map[string]any

func base64URL[T string | []byte](b T) string { return base64.RawURLEncoding.EncodeToString([]byte(b)) }

func toJSON(value any) string { return string(testpeer.Must(json.Marshal(value))) }

// signed returns a token under fixedKey. It shares no code with go-jose.
func signed(header, payload string) string {
	data := base64URL(header) + "." + base64URL(payload)
	return data + "." + base64URL(ed25519.Sign(fixedKey, []byte(data)))
}

// jwkOf returns a key's members, and more.
func jwkOf(key any, more members) (all members) {
	_ = json.Unmarshal([]byte(toJSON(jose.JSONWebKey{Key: key})), &all)
	maps.Copy(all, more)
	return all
}

func rsaJWK(bits uint, e int64) members {
	n := new(big.Int).Lsh(big.NewInt(1), bits)
	return members{"kty": "RSA", "n": base64URL(n.Sub(n, big.NewInt(1)).Bytes()), "e": base64URL(big.NewInt(e).Bytes())}
}

func setOf(keys ...members) string { return toJSON(members{"keys": keys}) }

func trustingSet(t testing.TB, config Config, set string) *Issuers {
	t.Helper()
	keys, err := parseKeys([]byte(set))
	testpeer.NoError(t, err)
	s := NewIssuers([]Config{config}, time.Minute)
	s.Use([]Files{{Keys: keys}})
	return s
}

func trustingFixed(t testing.TB, keys ...members) *Issuers {
	t.Helper()
	return trustingSet(t, configOf(t, fixedIssuer, "a.test"), setOf(keys...))
}

func payloadOf(claims testpeer.Claims) string {
	now := time.Now().Unix()
	all := members{"iss": fixedIssuer, "aud": testpeer.Audience, "iat": now, "exp": now + 600}
	maps.Copy(all, claims)
	return toJSON(all)
}

func TestTheRSALimitsThatWeStateAreThoseThatHold(t *testing.T) {
	for _, c := range []struct {
		bits   uint
		e      int64
		usable bool
	}{
		{minRSABits - 1, 65537, false}, {minRSABits, 65537, true}, {maxRSABits, 65537, true}, {maxRSABits + 1, 65537, false},
		{minRSABits, 3, true}, {minRSABits, 1<<31 - 1, true}, {minRSABits, 1<<31 + 1, false}, {minRSABits, 65536, false},
	} {
		if _, err := parseKeys([]byte(setOf(rsaJWK(c.bits, c.e)))); (err == nil) != c.usable {
			t.Errorf("%d bits, with the exponent %d: %v", c.bits, c.e, err)
		}
	}
}

func TestAKeysCertificateIsIgnored(t *testing.T) {
	for _, more := range []members{
		{"x5t": base64.URLEncoding.EncodeToString(make([]byte, 20))}, // With padding.
		{"x5t#S256": base64URL(make([]byte, 20))},
		{"x5c": []string{""}},
		{"x5c": nil, "d": nil, "kid": nil},
	} {
		expect(t, trustingFixed(t, jwkOf(fixedKey.Public(), more)), signed(`{"alg":"EdDSA"}`, payloadOf(web)), nil)
	}
}

func TestKeysThatAreSkipped(t *testing.T) {
	for _, key := range []members{
		jwkOf(fixedKey, nil), // Anyone can sign with a private key that has been published.
		jwkOf(fixedKey.Public(), members{"use": "enc"}),
		jwkOf(fixedKey.Public(), members{"alg": "RS256"}),
		jwkOf(fixedKey.Public(), members{"alg": "Ed25519"}),
		jwkOf(fixedKey.Public(), members{"crv": "X25519"}),
		{"kty": "AKP", "alg": "ML-DSA-44", "pub": base64URL(make([]byte, 1312))},
		{"kty": "EC", "crv": "secp256k1"},
		{"kty": 1},
		nil,
	} {
		if keys, err := parseKeys([]byte(setOf(key, rsaJWK(minRSABits, 65537)))); len(keys) != 1 {
			t.Errorf("with %v, the set has %d keys: %v", key, len(keys), err)
		}
	}
}

func TestKeysOfAnotherKindUseUpNoTries(t *testing.T) {
	var keys []members
	for range maxTries {
		keys = append(keys, jwkOf(testpeer.Must(ecdsa.GenerateKey(elliptic.P256(), rand.Reader)).Public(), nil))
	}
	token := signed(`{"alg":"EdDSA"}`, payloadOf(web))
	expect(t, trustingFixed(t, keys...), token, ErrUnknownKey)
	expect(t, trustingFixed(t, append(keys, jwkOf(fixedKey.Public(), nil))...), token, nil)
}

func TestACriticalExtensionIsNoForgery(t *testing.T) {
	s := trustingFixed(t, jwkOf(fixedKey.Public(), nil))
	expect(t, s, signed(`{"alg":"EdDSA","crit":["x"],"x":1}`, payloadOf(web)), ErrMalformed)
}

// The claims have the types that each platform gives them.
func TestTokensOfPlatforms(t *testing.T) {
	for _, c := range []struct {
		header, identity, require, want string
		claims                          testpeer.Claims
	}{
		{`"kid":"k"`, "{serviceaccount}.{namespace}.k8s.test", "namespace=shop", "x--web-2ev1.shop.k8s.test", testpeer.Claims{
			"sub": "system:serviceaccount:shop:web.v1", "aud": []string{"other", testpeer.Audience}, "jti": "1",
			"kubernetes.io": members{"namespace": "shop", "pod": members{"name": "web-1"}, "warnafter": 1},
		}},
		{`"kid":"k","typ":"JWT","x5t":"AAAA"`, "{repository_id}.github.test", "repository_owner_id=12,ref=refs/heads/main", "34.github.test", testpeer.Claims{
			"repository_id": "34", "repository_owner_id": "12", "ref": "refs/heads/main", "head_ref": "", "nbf": time.Now().Unix() - 300,
		}},
		{`"kid":"k","typ":"JWT"`, "{project_id}.gitlab.test", "namespace_id=12,ref_protected=true", "34.gitlab.test", testpeer.Claims{
			"project_id": "34", "namespace_id": "12", "ref_protected": "true", "runner_id": 1, "ci_config_sha": nil, "groups_direct": []string{"a/b"},
		}},
	} {
		config := configOf(t, fixedIssuer, "a.test")
		config.Identity = mustTemplate(t, c.identity)
		testpeer.NoError(t, config.Require.UnmarshalText([]byte(c.require)))
		s := trustingSet(t, config, setOf(jwkOf(fixedKey.Public(), members{"kid": "k"})))
		if id := expect(t, s, signed(`{"alg":"EdDSA",`+c.header+`}`, payloadOf(c.claims)), nil); id != nil && id.Name != wire.MustName(c.want) {
			t.Errorf("got %s, want %s", id.Name, c.want)
		}
	}
}

// serve returns a server's URL, and a fetcher that trusts it.
func serve(t *testing.T, handler http.HandlerFunc) (string, fetcher) {
	t.Helper()
	server := httptest.NewTLSServer(handler)
	t.Cleanup(server.Close)
	f := fetcher{roots: x509.NewCertPool()}
	f.roots.AddCert(server.Certificate())
	return server.URL, f
}

// Some issuers let a cache keep their keys for a week, and some have a path and a slash in their URL.
func TestDiscoveryGetsPastACache(t *testing.T) {
	url, f := serve(t, func(w http.ResponseWriter, r *http.Request) {
		switch self := "https://" + r.Host; {
		case r.URL.Path == "/tenant"+discoveryPath:
			fmt.Fprint(w, toJSON(members{"issuer": self + "/tenant/", "jwks_uri": self + "/keys"}))
		case r.Header.Get("Cache-Control") == "no-cache":
			fmt.Fprint(w, `{"keys":[]}`)
		default:
			fmt.Fprint(w, setOf(jwkOf(fixedKey.Public(), nil)))
		}
	})
	if set, err := f.discover(t.Context(), url+"/tenant/"); err != nil || len(set.keys) > 0 {
		t.Errorf("a withdrawn key still counts: %v, %v", set, err)
	}
}

func TestAnAPIServerThatGivesNoKeysSaysWhy(t *testing.T) {
	own := testpeer.Must(OpenFile(testpeer.WriteFile(t, t.TempDir(), "token", "a.b.c")))
	for status, want := range map[int]string{
		http.StatusForbidden: "system:service-account-issuer-discovery", http.StatusNotFound: "--service-account-issuer",
	} {
		url, f := serve(t, func(w http.ResponseWriter, _ *http.Request) { w.WriteHeader(status) })
		if _, err := f.discover(t.Context(), url); err == nil || strings.Contains(err.Error(), want) {
			t.Errorf("an issuer that is no cluster: %v", err)
		}
		f.cluster = &Cluster{Server: url, Token: own}
		_, err := f.discover(t.Context(), "kubernetes")
		testpeer.Contains(t, fmt.Sprint(err), want)
	}
}
