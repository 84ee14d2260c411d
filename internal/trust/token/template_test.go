package token

import (
	"errors"
	"strings"
	"testing"

	"pgregory.net/rapid"

	"github.com/sig0proxy/sig0proxy/internal/format/wire"
	"github.com/sig0proxy/sig0proxy/internal/testpeer"
)

func mustTemplate(t testing.TB, text string) (template Template) {
	t.Helper()
	testpeer.NoError(t, template.UnmarshalText([]byte(text)))
	return template
}

func TestLabelsOfValues(t *testing.T) {
	template := mustTemplate(t, "{https://ci.test/job}.Jobs.example.test.")
	for value, want := range map[string]string{
		"web-1": "web-1", "acme/web-1": "x--acme-2fweb-2d1", "Web": "x---57eb", "a.b": "x--a-2eb", "*": "x---2a", "x--a": "x--x-2d-2da",
		strings.Repeat("a", 63): strings.Repeat("a", 63), strings.Repeat("a", 64): "", strings.Repeat("A", 21): "", "": "",
	} {
		name, err := template.fill(func(claim string) string { return map[string]string{"https://ci.test/job": value}[claim] })
		if want == "" && !errors.Is(err, ErrClaim) || want != "" && name != wire.MustName(want+".jobs.example.test") {
			t.Errorf("%q gives %q and %v, want %q", value, name, err, want)
		}
	}
}

func TestNoIdentityGetsAnothersNameOrOneBelowIt(t *testing.T) {
	template := mustTemplate(t, "{a}.x.{b}.example.test")
	// Few pieces make near misses common, and so do values that are another's label.
	pieces := rapid.SliceOfN(rapid.SampledFrom([]string{"a", "A", ".", "-", "x", "x--", "2e", "-2e", "-41", "*", "\\", "\x00", "é"}), 1, 3)
	rapid.Check(t, func(t *rapid.T) {
		var values []string
		for range 6 {
			value := strings.Join(pieces.Draw(t, "value"), "")
			values = append(values, value, encode(value), strings.ToLower(value), value+".x."+value)
		}
		owners := map[wire.Name][2]string{}
		for _, a := range values {
			for _, b := range values {
				name, err := template.fill(func(claim string) string { return map[string]string{"a": a, "b": b}[claim] })
				if err != nil {
					continue
				}
				if owner, taken := owners[name]; taken && owner != [2]string{a, b} {
					t.Fatalf("%q and %q both get %s", owner, []string{a, b}, name)
				}
				if owners[name] = [2]string{a, b}; name != wire.MustName(name.String()) || !template.Makes(name) {
					t.Fatalf("%s is not a name of the template, in lower case", name)
				}
			}
		}
		for name := range owners {
			for above := name.Parent(); above != ""; above = above.Parent() {
				if _, taken := owners[above]; taken {
					t.Fatalf("%s lies below %s", name, above)
				}
			}
		}
	})
}

func TestClaimsThatGiveNoName(t *testing.T) {
	for payload, claim := range map[string]string{
		`{"job":1}`: "job", `{"job":["a"]}`: "job", `{"JOB":"a"}`: "job", `{"job":"\ud800"}`: "job", `{"job":"a","job":"b"}`: "job",
		`{"namespace":"a"}`: "namespace", `{"sub":"system:serviceaccount:a:b:c"}`: "namespace", `{"sub":"system:node:a:b"}`: "serviceaccount",
	} {
		var c claims
		if c.read([]byte(payload)) == nil && c.text(claim) != "" {
			t.Errorf("%s has the %s %q", payload, claim, c.text(claim))
		}
	}
}
