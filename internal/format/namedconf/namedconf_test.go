package namedconf

import (
	"errors"
	"fmt"
	"strings"
	"testing"

	"github.com/sig0proxy/sig0proxy/internal/format/textfile"
)

// outline prints statements with each word as text@line.
func outline(statements []Statement) string {
	var s strings.Builder
	for _, st := range statements {
		for _, w := range st.Words {
			fmt.Fprintf(&s, "%s@%d ", w.Text, w.Line)
		}
		if st.HasBlock {
			s.WriteString("{" + outline(st.Block) + "}")
		}
		s.WriteString(";")
	}
	return s.String()
}

var wellFormed = []struct{ name, text, want string }{
	{"nothing", "", ""},
	{"only comments and semicolons", "# a\n// b\n/* c */;;", ""},
	{"words", "a b;\n\tc;", "a@1 b@1 ;c@2 ;"},
	{"last semicolon left out", "a; b", "a@1 ;b@1 ;"},
	{"blocks", "a { b { c }; d; } e {};", "a@1 {b@1 {c@1 ;};d@1 ;};e@1 {};"},
	{"no spaces", `a"b"{c;};`, "a@1 b@1 {c@1 ;};"},
	{"block without words", "{ a; };", "{a@1 ;};"},
	{"quotes hide syntax", `"a; {b} # c // d /* e" "";`, "a; {b} # c // d /* e@1 @1 ;"},
	{"backslashes are kept", `a\;b "c\"d" e\`, `a\;b@1 c\"d@1 e\@1 ;`},
	{"comments inside a statement", "a # ;\nb // ;\n/* ;\n*/ c#d\n;", "a@1 b@2 c@4 ;"},
	{"comments do not nest", "/* /* */ a;", "a@1 ;"},
	{"a comment's star does not close it", "/*/ a; */ b;", "b@1 ;"},
	{"one slash is text", "10.0.0.0/8;", "10.0.0.0/8@1 ;"},
	{"lines inside quotes count", "\"a\nb\" c;", "a\nb@1 c@2 ;"},
	{"CRLF", "a;\r\nb;\r\n", "a@1 ;b@2 ;"},
}

var malformed = []struct{ text, want string }{
	{"a;\nsecret {\nb;", `f:2: "{" is never closed`},
	{"secret;\n}", `f:2: "}" closes nothing`},
	{"a\n\"secret;\n", "f:2: a quote is never closed"},
	{`"secret\"`, "f:1: a quote is never closed"},
	{"\n/* secret\n", `f:2: "/*" is never closed`},
	{"a\nsecret//b\n;", `f:2: "//" or "/*" inside a word`},
	{"secret/* b */;", `f:1: "//" or "/*" inside a word`},
	{strings.Repeat("secret {", maxDepth+1), "f:1: blocks are nested more than 16 deep"},
}

func TestParse(t *testing.T) {
	for _, c := range wellFormed {
		statements, err := Parse("f", c.text)
		if got := outline(statements); err != nil || got != c.want {
			t.Errorf("%s: got %q, %v; want %q", c.name, got, err, c.want)
		}
	}
}

func TestErrorsNameTheLineAndQuoteNothing(t *testing.T) {
	for _, c := range malformed {
		_, err := Parse("f", c.text)
		if err == nil || !strings.HasPrefix(err.Error(), c.want) || strings.Contains(err.Error(), "secret") {
			t.Errorf("%q: got %v, want %s", c.text, err, c.want)
		}
	}
}

func TestIs(t *testing.T) {
	if w := (Word{Text: "Zone"}); !w.Is("zone") || w.Is("zones") {
		t.Error("Is must ignore letter case, and nothing else")
	}
}

// spell writes statements out again, with every word in quotes.
func spell(statements []Statement) string {
	var s strings.Builder
	for _, st := range statements {
		for _, w := range st.Words {
			s.WriteString(`"` + w.Text + `"`)
		}
		if st.HasBlock {
			s.WriteString("{" + spell(st.Block) + "}")
		}
		s.WriteString(";")
	}
	return s.String()
}

func FuzzParse(f *testing.F) {
	for _, c := range wellFormed {
		f.Add(c.text)
	}
	for _, c := range malformed {
		f.Add(c.text)
	}
	f.Fuzz(func(t *testing.T, text string) {
		text += "\n" // As textfile ends it. A final backslash could not be put in quotes.
		statements, err := Parse("f", text)
		if err != nil {
			if at, ok := errors.AsType[*textfile.Error](err); !ok || at.Line < 1 || at.Line > 1+strings.Count(text, "\n") {
				t.Fatalf("the error has no line of the text: %v", err)
			}
			return
		}
		want := spell(statements)
		if again, err := Parse("f", want); err != nil || spell(again) != want {
			t.Fatalf("%q reads back as %q, %v", want, spell(again), err)
		}
	})
}
