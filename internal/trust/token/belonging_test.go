package token

import (
	"crypto/rand"
	"crypto/rsa"
	"strings"
	"testing"
	"time"

	"github.com/go-jose/go-jose/v4"

	"github.com/sig0proxy/sig0proxy/internal/format/wire"
	"github.com/sig0proxy/sig0proxy/internal/testpeer"
)

var labWeb = testpeer.ServiceAccount("lab", "web")

// labAndRest are an issuer for one namespace, and one for all other tokens of the same platform.
func labAndRest(t *testing.T, i *testpeer.Issuer) []Config {
	t.Helper()
	lab, rest := configOf(t, i.URL, "lab.test"), configOf(t, i.URL, "prod.test")
	lab.Require, lab.MaxAge = Requirements{{"namespace", "lab"}}, time.Hour
	lab.Identity = mustTemplate(t, "{job}.lab.test")
	return []Config{lab, rest}
}

func TestATokenThatItsIssuerRefusesDoesNotTryTheNext(t *testing.T) {
	i := testpeer.NewIssuer(t)
	s, job := NewIssuers(labAndRest(t, i), 0), labWeb.With("job", "build")
	s.Use([]Files{filesOf(i), filesOf(i)})
	expect(t, s, i.Token(job), nil)
	expect(t, s, i.Token(web), nil)
	expect(t, s, i.Token(job.With("iat", time.Now().Add(-61*time.Minute).Unix())), ErrTooOld)
	expect(t, s, i.Token(job.With("job", strings.Repeat("x", 64))), ErrClaim)
	expect(t, s, i.Token(labWeb), ErrClaim)
}

func TestIssuersOfOnePlatformLearnOfANewKeyTogether(t *testing.T) {
	i := testpeer.NewIssuer(t)
	configs := labAndRest(t, i)
	for n := range configs {
		configs[n].Discovers, configs[n].KeysFrom = true, i.URL
	}
	s := NewIssuers(configs, 0)
	s.Use([]Files{{Roots: i.CA.Pool}, {Roots: i.CA.Pool}})
	s.Fetch(t.Context())
	i.Rotate()
	s.fetch(t.Context(), s.all[1].source, nil)
	if id := expect(t, s, i.Token(labWeb.With("job", "build")), nil); id != nil && id.Name != wire.MustName("build.lab.test") {
		t.Errorf("it gets the name %s", id.Name)
	}
}

func TestAKeyIsWithdrawnEvenIfItsSuccessorIsUseless(t *testing.T) {
	i := testpeer.NewIssuer(t)
	config, token := configOf(t, i.URL, "a.test"), i.Token(web)
	config.Discovers = true
	s := NewIssuers([]Config{config}, 0)
	s.Use([]Files{{Roots: i.CA.Pool}})
	s.Fetch(t.Context())
	id := expect(t, s, token, nil)
	i.RotateTo(testpeer.Must(rsa.GenerateKey(rand.Reader, 1024)), jose.RS256)
	i.Withdraw()
	s.Fetch(t.Context())
	if status := s.Statuses()[0]; id.Check(time.Now()) == nil || status.Failure == nil {
		t.Errorf("the token still counts, or the operator is not told: %+v", status)
	}
}
