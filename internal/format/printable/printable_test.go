package printable

import (
	"bytes"
	"encoding/json"
	"errors"
	"io"
	"strings"
	"testing"
	"unicode"
	"unicode/utf8"

	"github.com/rs/zerolog"
	"pgregory.net/rapid"
)

const hostile = "a\x1b[2J\u009b2J\u202e\x7f\xff\U000e0001\r\n\t\\n\"é"

func acts(text string) bool {
	return !utf8.ValidString(text) || strings.ContainsFunc(text, func(r rune) bool {
		return unicode.In(r, unicode.Cc, unicode.Cf, unicode.Zl, unicode.Zp)
	})
}

func TestASCII(t *testing.T) {
	if got := ASCII("a \\\t\n\x7f\xc2\x9b"); got != `a \\009\010\127\194\155` {
		t.Errorf("got %q", got)
	}
}

func TestOutput(t *testing.T) {
	var out strings.Builder
	n, err := io.WriteString(Output(&out), hostile)
	if want := `a\u001b[2J\u009b2J\u202e\u007f\ufffd\udb40\udc01\u000d` + "\n\t\\n\"é"; out.String() != want || n != len(hostile) || err != nil {
		t.Errorf("got %q, %d, %v", out.String(), n, err)
	}
}

func logEveryWay(w io.Writer, text string) {
	log := zerolog.New(Log(w))
	log.Warn().Str("string", text).Strs("list", []string{text}).Err(errors.New(text)).Msg(text)
}

func TestLog(t *testing.T) {
	var out bytes.Buffer
	logEveryWay(&out, hostile)
	var line struct{ Message string }
	if err := json.Unmarshal(out.Bytes(), &line); err != nil || line.Message != `a\u001b[2J\u009b2J\u202e\u007f`+"\ufffd"+`\udb40\udc01\r\n\t\n"é` {
		t.Errorf("got %q, %v", line.Message, err)
	}
}

func TestNoControlCharacterGetsThrough(t *testing.T) {
	piece := rapid.OneOf(rapid.SampledFrom(strings.Split(hostile+`\u0/`+"\b\f\u2028", "")), rapid.StringN(1, 1, -1))
	rapid.Check(t, func(t *rapid.T) { expectHarmless(t, strings.Join(rapid.SliceOf(piece).Draw(t, "text"), "")) })
}

func FuzzText(f *testing.F) {
	f.Add(hostile)
	f.Fuzz(func(t *testing.T, text string) { expectHarmless(t, text) })
}

// expectHarmless sends text through both logs and through a command's output.
func expectHarmless(t rapid.TB, text string) {
	var encoded, console, output, quoted bytes.Buffer
	logEveryWay(&encoded, text)
	logEveryWay(zerolog.ConsoleWriter{Out: &console, NoColor: true}, text)
	var line struct {
		String, Error, Message string
		List                   [1]string
	}
	err := json.Unmarshal(encoded.Bytes(), &line)
	all := strings.TrimSuffix(encoded.String(), "\n") + strings.TrimSuffix(console.String(), "\n") + line.String + line.Error + line.Message + line.List[0]
	if err != nil || console.Len() == 0 || acts(all) {
		t.Fatalf("the logs have %q: %v", all, err)
	}
	if !strings.ContainsFunc(text, func(r rune) bool { return !unicode.IsGraphic(r) || r == utf8.RuneError }) && line.String != text {
		t.Fatalf("plain text became %q", line.String)
	}

	_, _ = io.WriteString(Output(&output), text)
	if acts(strings.NewReplacer("\n", "", "\t", "").Replace(output.String())) {
		t.Fatalf("the output is %q", output.String())
	}
	var back string
	_ = json.NewEncoder(Output(&quoted)).Encode(text)
	if err := json.Unmarshal(quoted.Bytes(), &back); err != nil || back != string([]rune(text)) {
		t.Fatalf("JSON output reads back as %q: %v", back, err)
	}
}

func TestPlainLinesDoNotAllocate(t *testing.T) {
	log, line := Log(io.Discard), []byte(`{"changes":["add a\\032b. 60 TXT \"é\""]}`+"\n")
	if n := testing.AllocsPerRun(100, func() { _, _ = log.Write(line) }); n > 0 {
		t.Errorf("%v allocations", n)
	}
}
