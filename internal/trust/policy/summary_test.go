package policy

import (
	"fmt"
	"testing"
)

func TestUpdatedNames(t *testing.T) {
	for text, want := range map[string]string{
		"": "[]",
		"deny * name a.test ANY; grant k transfer b.test;":                   "[]",
		"grant k name z.test A; grant *.a.test self . A; grant k zonesub A;": "[z.test. *.a.test. .]",
		`zone "b.test" { update-policy { grant k zonesub A; }; };`:           "[b.test.]",
	} {
		p, err := Parse("policy", text)
		if err != nil {
			t.Fatal(err)
		}
		if got := fmt.Sprint(p.UpdatedNames()); got != want {
			t.Errorf("%s: got %s, want %s", text, got, want)
		}
	}
}
