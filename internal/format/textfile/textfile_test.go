package textfile_test

import (
	"encoding/binary"
	"errors"
	"io/fs"
	"path/filepath"
	"strings"
	"testing"
	"unicode/utf16"

	"github.com/sig0proxy/sig0proxy/internal/format/textfile"
)

func toUTF16(order binary.AppendByteOrder, text string) string {
	var b []byte
	for _, unit := range utf16.Encode([]rune(text)) {
		b = order.AppendUint16(b, unit)
	}
	return string(b)
}

const clean = "a b ; é𝄞\nc\n"

var spellings = map[string]string{
	"clean":                clean,
	"CRLF":                 "a b ; é𝄞\r\nc\r\n",
	"CR":                   "a b ; é𝄞\rc\r",
	"no final newline":     "a b ; é𝄞\nc",
	"mark":                 "\uFEFF" + clean,
	"two files joined":     "\uFEFFa b ; é𝄞\n\uFEFFc\n",
	"no-break space":       "a\u00A0b ; é𝄞\nc\n",
	"DOS end of file":      clean + "\x1a",
	"UTF-16LE":             toUTF16(binary.LittleEndian, "\uFEFF"+clean),
	"UTF-16BE":             toUTF16(binary.BigEndian, "\uFEFF"+clean),
	"UTF-16LE with no BOM": toUTF16(binary.LittleEndian, clean),
	"UTF-16BE with no BOM": toUTF16(binary.BigEndian, clean),
}

func TestDecode(t *testing.T) {
	for name, text := range spellings {
		if got, err := textfile.Decode("f", strings.NewReader(text)); got != clean || err != nil {
			t.Errorf("%s: got %q, %v", name, got, err)
		}
	}
	for text, want := range map[string]string{"": "", "\uFEFF": "", "a": "a\n", "; caf\xe9\n": "; caf\xe9\n", "\uFEFF; caf\xe9": "; caf\xe9\n", "; \uFFFD": "; \uFFFD\n"} {
		if got, err := textfile.Decode("f", strings.NewReader(text)); got != want || err != nil {
			t.Errorf("%q: got %q, %v", text, got, err)
		}
	}
}

func TestDecodeRefuses(t *testing.T) {
	for text, want := range map[string]string{
		"one\ntwo\x00":                  "f:2: not text",
		"\xff\xfea\x00b":                "f: UTF-16 text that ends in half a character",
		"\xff\xfe\x00\x00a\x00\x00\x00": "f:1: not text", // UTF-32
	} {
		if _, err := textfile.Decode("f", strings.NewReader(text)); err == nil || !strings.HasPrefix(err.Error(), want) {
			t.Errorf("%q: got %v, want %s", text, err, want)
		}
	}
}

// endless counts what is read of it.
type endless struct{ read int }

func (e *endless) Read(p []byte) (int, error) {
	e.read += len(p)
	return len(p), nil
}

func TestDecodeStopsAtMaxSize(t *testing.T) {
	var r endless
	if _, err := textfile.Decode("f", &r); err == nil || !strings.Contains(err.Error(), "larger than 16 MiB") || r.read > textfile.MaxSize+1 {
		t.Errorf("got %v after %d bytes", err, r.read)
	}
}

func TestReadNamesTheFile(t *testing.T) {
	dir := t.TempDir()
	if _, err := textfile.Read(filepath.Join(dir, "gone")); !errors.Is(err, fs.ErrNotExist) {
		t.Errorf("missing file: got %v", err)
	}
	if _, err := textfile.Read(dir); err == nil || !strings.Contains(err.Error(), dir) {
		t.Errorf("folder: got %v", err)
	}
}

func FuzzDecode(f *testing.F) {
	for _, text := range spellings {
		f.Add(text)
	}
	f.Fuzz(func(t *testing.T, raw string) {
		text, err := textfile.Decode("f", strings.NewReader(raw))
		if err == nil && (strings.ContainsAny(text, "\r\x00") || text != "" && !strings.HasSuffix(text, "\n")) {
			t.Errorf("got %q", text)
		}
	})
}
