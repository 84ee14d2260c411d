// Package printable makes text from the network safe for a terminal or a log. What it
// lets through has no control character, no format character such as a bidirectional
// override, and no invalid UTF-8.
//
// Its writers keep no state, so each is as safe for concurrent use as the one that it wraps.
// A character that is split between two writes is treated as invalid.
package printable

import (
	"fmt"
	"io"
	"strconv"
	"strings"
	"unicode"
	"unicode/utf16"
	"unicode/utf8"
)

// ASCII writes as \DDD each byte that is not printable ASCII, as a zone file does. It is for
// a part of a line.
func ASCII(text string) string {
	if !strings.ContainsFunc(text, func(r rune) bool { return r < ' ' || r > '~' }) {
		return text
	}
	var s strings.Builder
	for _, c := range []byte(text) {
		if ' ' <= c && c <= '~' {
			s.WriteByte(c)
		} else {
			s.Write([]byte{'\\', '0' + c/100, '0' + c/10%10, '0' + c%10})
		}
	}
	return s.String()
}

// Output returns a writer for a command's output. It passes newlines and tabs, and writes any
// other character that is not graphic as \uXXXX, which leaves JSON valid.
func Output(w io.Writer) io.Writer { return filter{w, nextOfOutput} }

// Log returns a writer for lines of JSON, each of which comes in one write. It makes the
// decoded strings safe, and not just their encoding, since the console format and tools such
// as jq decode them. An escape character becomes the six characters \u001b, and a newline
// the two characters \n.
func Log(w io.Writer) io.Writer { return filter{w, nextOfLog} }

type filter struct {
	out io.Writer
	// next returns the size of the character that p begins with, and what to write in its
	// place, if anything.
	next func(p []byte) (size int, replacement string)
}

// Write makes one write, and allocates only if p has to be changed.
func (f filter) Write(p []byte) (int, error) {
	var changed []byte
	copied := 0
	for i := 0; i < len(p); {
		if c := p[i]; ' ' <= c && c <= '~' && c != '\\' {
			i++
			continue
		}
		size, replacement := f.next(p[i:])
		if replacement != "" {
			changed, copied = append(append(changed, p[copied:i]...), replacement...), i+size
		}
		i += size
	}
	if changed == nil {
		return f.out.Write(p)
	}
	if _, err := f.out.Write(append(changed, p[copied:]...)); err != nil {
		return 0, err
	}
	return len(p), nil
}

func nextOfOutput(p []byte) (size int, replacement string) {
	r, size := utf8.DecodeRune(p)
	if invalid := r == utf8.RuneError && size == 1; !invalid && (unicode.IsGraphic(r) || r == '\n' || r == '\t') {
		return size, ""
	}
	for _, unit := range utf16.AppendRune(nil, r) {
		replacement += fmt.Sprintf(`\u%04x`, unit)
	}
	return size, replacement
}

func nextOfLog(p []byte) (size int, replacement string) {
	const shortEscape, longEscape = len(`\n`), len(`\u001b`)
	switch {
	case p[0] != '\\' || len(p) < shortEscape:
		size, replacement = nextOfOutput(p)
		return size, strings.ReplaceAll(replacement, `\`, `\\`)
	case p[1] == '\\' || p[1] == '"':
		return shortEscape, ""
	case p[1] == 'u' && len(p) >= longEscape:
		if code, err := strconv.ParseUint(string(p[2:longEscape]), 16, 16); err == nil && unicode.IsGraphic(rune(code)) {
			return longEscape, ""
		}
	}
	return 1, `\\` // The rest of the escape is then plain text.
}
