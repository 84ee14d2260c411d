package token

import (
	"crypto/ecdsa"
	"crypto/ed25519"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/rsa"
	"errors"
	"fmt"
	"io"
	"net/http"
	"os"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/go-jose/go-jose/v4"

	"github.com/sig0proxy/sig0proxy/internal/format/wire"
	"github.com/sig0proxy/sig0proxy/internal/testpeer"
)

var web = testpeer.ServiceAccount("shop", "web")

// tally is work without limits.
type tally struct{ cost int }

func (w *tally) Compute(cost int, work func()) error {
	w.cost += cost
	work()
	return nil
}

func (*tally) Wait(wait func()) error {
	wait()
	return nil
}

func configOf(t testing.TB, url, domain string) Config {
	t.Helper()
	return Config{URL: url, Audience: testpeer.Audience, MaxAge: 2 * time.Hour, Identity: mustTemplate(t, "{serviceaccount}."+domain)}
}

func filesOf(i *testpeer.Issuer) Files {
	return Files{Keys: testpeer.Must(parseKeys([]byte(i.JWKS())))}
}

func trusting(t testing.TB, i *testpeer.Issuer) *Issuers {
	t.Helper()
	s := NewIssuers([]Config{configOf(t, i.URL, "a.test")}, 0)
	s.Use([]Files{filesOf(i)})
	return s
}

func discovering(t *testing.T, i *testpeer.Issuer) *Issuers {
	t.Helper()
	config := configOf(t, i.URL, "a.test")
	config.Discovers = true
	s := NewIssuers([]Config{config}, 0)
	s.Use([]Files{{Roots: i.CA.Pool}})
	var running sync.WaitGroup
	running.Go(func() { s.Run(t.Context(), nil, func(Status) {}) })
	t.Cleanup(running.Wait)
	return s
}

func expect(t *testing.T, s *Issuers, token string, want error) *Identity {
	t.Helper()
	id, err := s.Identify(t.Context(), []byte(token), new(tally))
	if !errors.Is(err, want) {
		t.Errorf("got %v, want %v", err, want)
	}
	return id
}

func TestEachKindOfKey(t *testing.T) {
	i, rsaKey := testpeer.NewIssuer(t), testpeer.Must(rsa.GenerateKey(rand.Reader, 2048))
	for _, rotate := range []func(){
		func() { i.RotateTo(rsaKey, jose.RS256) },
		func() { i.RotateTo(rsaKey, jose.PS512) },
		func() { i.RotateTo(testpeer.Must(ecdsa.GenerateKey(elliptic.P521(), rand.Reader)), jose.ES512) },
		func() { i.RotateTo(ed25519.NewKeyFromSeed(make([]byte, ed25519.SeedSize)), jose.EdDSA) },
	} {
		rotate()
		expect(t, trusting(t, i), i.Token(web.With("aud", testpeer.Audience)), nil)
	}
	i.RotateTo(testpeer.Must(rsa.GenerateKey(rand.Reader, 1024)), jose.RS256)
	expect(t, trusting(t, i), i.Token(web), ErrUnknownKey)
}

func TestARememberedTokenCostsNothingAndStillEnds(t *testing.T) {
	i := testpeer.NewIssuer(t)
	s, token, again := trusting(t, i), i.Token(web), new(tally)
	id, lasting := expect(t, s, token, nil), expect(t, s, i.Token(web.With("exp", time.Now().AddDate(5, 0, 0).Unix())), nil)
	if _, err := s.Identify(t.Context(), []byte(token), again); err != nil || again.cost > 0 {
		t.Errorf("the second use costs %d: %v", again.cost, err)
	}
	if err := id.Check(id.expires); !errors.Is(err, ErrExpired) {
		t.Errorf("at its exp: %v", err)
	}
	if err := lasting.Check(time.Now().Add(3 * time.Hour)); !errors.Is(err, ErrTooOld) {
		t.Errorf("after MAX_AGE: %v", err)
	}
	i.Rotate()
	i.Withdraw()
	s.Use([]Files{filesOf(i)})
	expect(t, s, token, ErrUnknownKey)
}

func TestTheKeySaysWhichClusterATokenIsFrom(t *testing.T) {
	const iss = "https://kubernetes.default.svc"
	a, b := testpeer.NewIssuer(t), testpeer.NewIssuer(t)
	shop := configOf(t, iss, "shop.test")
	shop.Require = Requirements{{"namespace", "shop"}, {"protected", "true"}}
	s := NewIssuers([]Config{configOf(t, iss, "a.test"), shop, configOf(t, iss, "b.test")}, 0)
	files := []Files{filesOf(a), filesOf(b), filesOf(b)}
	files[0].Keys[0].jwk.KeyID = files[1].Keys[0].jwk.KeyID // One cluster copies the other's key ID.
	s.Use(files)
	for token, want := range map[string]string{
		b.Token(web.With("iss", iss).With("protected", true)):  "web.shop.test",
		b.Token(web.With("iss", iss).With("protected", false)): "web.b.test",
	} {
		if id := expect(t, s, token, nil); id.Name != wire.MustName(want) {
			t.Errorf("got %s, want %s", id.Name, want)
		}
	}
	expect(t, s, b.Token(web.With("iss", iss).With("exp", 1)), ErrExpired)
}

func TestUnknownKeysCauseFewFetches(t *testing.T) {
	t.Parallel()
	i, began := testpeer.NewIssuer(t), time.Now()
	s, forgery := discovering(t, i), testpeer.NewIssuer(t).Token(web.With("iss", i.URL))
	expect(t, s, i.Token(web), nil)
	var all sync.WaitGroup
	for range 200 {
		all.Go(func() { expect(t, s, forgery, ErrUnknownKey) })
	}
	i.Rotate()
	expect(t, s, i.Token(web), nil)
	all.Wait()
	if n := i.Fetches.Load(); n > 1+int64(time.Since(began)/fetchGap) {
		t.Errorf("%d fetches in %s", n, time.Since(began))
	}
}

func TestTheLastKeysServeWhileTheIssuerIsAway(t *testing.T) {
	t.Parallel()
	i := testpeer.NewIssuer(t)
	s, later := discovering(t, i), i.Token(web)
	expect(t, s, i.Token(web), nil)
	i.Away.Store(true)
	i.Rotate()
	expect(t, s, i.Token(web), ErrIssuerAway)
	expect(t, s, later, nil)
	if status := s.Statuses()[0]; status.Failure == nil || status.Keys != 1 {
		t.Errorf("%+v", status)
	}
	i.Away.Store(false)
	expect(t, s, i.Token(web), nil)
}

func TestDiscoveryThatIsRefused(t *testing.T) {
	var reply http.HandlerFunc
	url, f := serve(t, func(w http.ResponseWriter, r *http.Request) { reply(w, r) })
	says := func(text string) http.HandlerFunc {
		return func(w http.ResponseWriter, _ *http.Request) { _, _ = io.WriteString(w, text) }
	}
	const document, plain = `{"issuer":%q,"jwks_uri":%q}`, "http://127.0.0.1:1/"
	for want, handler := range map[string]http.HandlerFunc{
		"calls itself":            says(fmt.Sprintf(document, url+"/", url)),
		"which is not HTTPS":      says(fmt.Sprintf(document, url, plain)),
		"it is not a JWKS":        says(fmt.Sprintf(document, url, url)),
		"no OpenID configuration": says("<html>"),
		"more than 1048576":       says(strings.Repeat(" ", 2<<20)),
		"away from HTTPS":         http.RedirectHandler(plain, http.StatusFound).ServeHTTP,
		"too many redirects":      http.RedirectHandler("/", http.StatusFound).ServeHTTP,
	} {
		reply = handler
		_, err := f.discover(t.Context(), url)
		testpeer.Contains(t, fmt.Sprint(err), want)
	}
}

func TestFilesOfKeysThatAreRefused(t *testing.T) {
	for text, want := range map[string]string{
		`{"kty":"RSA"}`: "not a JWKS", ``: "not a JWKS", "{\"keys\":\n[],}": "line 2", `{"keys":[{"kty":"oct","k":"c2VjcmV0"}]}`: "no public key",
	} {
		_, err := ReadKeys(testpeer.WriteFile(t, t.TempDir(), "keys.json", text))
		testpeer.Contains(t, fmt.Sprint(err), want, "keys.json")
	}
}

func TestATokensFileAsItChanges(t *testing.T) {
	path := testpeer.WriteFile(t, t.TempDir(), "token", "a.b.c\n")
	f := testpeer.Must(OpenFile(path))
	for _, step := range [][2]string{{"", "a.b.c"}, {"\uFEFFd.e.f\r\n", "d.e.f"}, {"a secret", ""}, {"g.h.i", "g.h.i"}} {
		testpeer.ReplaceFile(t, path, step[0])
		if got, err := f.Read(); got != step[1] || strings.Contains(fmt.Sprint(err), "secret") {
			t.Errorf("%q gives %q and %v", step[0], got, err)
		}
	}
	testpeer.NoError(t, os.Remove(path))
	if got, err := f.Read(); err == nil {
		t.Errorf("a file that is gone gives %q", got)
	}
}
