package wire

import (
	"strings"
	"testing"
)

func TestParseName(t *testing.T) {
	for text, want := range map[string]Name{
		".": Root, "A.b": "\x01a\x01b\x00", `a\.b.`: "\x03a.b\x00", `\065\010\255`: "\x03a\n\xff\x00",
		Name(longName(255)).String(): Name(longName(255)),
	} {
		if got, err := ParseName(text); got != want || MustName(got.String()) != want || strings.Contains(got.String(), "\n") {
			t.Errorf("%q: got %q, %v", text, got, err)
		}
	}
	for _, text := range []string{"", "a..b", ".a", `a\`, strings.Repeat("a", 64), Name(longName(256)).String()} {
		if got, err := ParseName(text); err == nil {
			t.Errorf("%q: got %q", text, got)
		}
	}
}

func TestWithin(t *testing.T) {
	for _, c := range []struct {
		name, zone string
		want       bool
	}{
		{"a.test", "test", true}, {"test", "test", true}, {"test", ".", true}, {".", ".", true},
		{"test", "a.test", false}, {"atest", "test", false}, {`a\.test`, "test", false}, {`a\004test`, "test", false},
	} {
		if got := MustName(c.name).Within(MustName(c.zone)); got != c.want {
			t.Errorf("%s within %s: got %v", c.name, c.zone, got)
		}
	}
	if Root.Within("") || Name("").Within(Root) || Name("").Within("") {
		t.Error("the zero Name is within a zone, or holds a name")
	}
}
