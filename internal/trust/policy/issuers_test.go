package policy

import (
	"strings"
	"testing"

	"github.com/sig0proxy/sig0proxy/internal/format/wire"
)

func TestWarningsKnowThatATokenNeverMatchesAWiderGrant(t *testing.T) {
	const forTokens = "grant *.prod.example.test zonesub A;"
	for text, want := range map[string]string{
		"grant * zonesub A;" + forTokens:                                     "",
		"grant * zonesub A; deny * name a.example.test A;" + forTokens:       "",
		"deny * zonesub A;" + forTokens:                                      "never decides",
		forTokens + "grant a.b.prod.example.test zonesub A;":                 "never decides",
		"grant * zonesub A; grant *.lab.example.test zonesub A;" + forTokens: "never decides",
		"grant *.example.test zonesub A;":                                    "no grant is for an identity within prod.example.test.",
	} {
		p, err := Parse("policy", text, wire.MustName("prod.example.test"))
		if err != nil {
			t.Fatal(err)
		}
		if got := strings.Join(p.Warnings(), "\n"); !strings.Contains(got, want) || want == "" && got != "" {
			t.Errorf("%s\ngot %q, want %q", text, got, want)
		}
	}
}
