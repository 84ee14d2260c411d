// Package textfile reads the files that operators write, however their editor
// saved them. It is the one place where encodings and line ends are handled.
package textfile

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"os"
	"strings"

	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/transform"
)

// MaxSize is far above any real file: 10,000 RSA keys take a quarter of it.
const MaxSize = 16 << 20

// An Error is a fault at a place in a file. It never quotes a secret.
type Error struct {
	File string
	// Line counts from 1, and is 0 for a fault of the whole file.
	Line int
	Err  error
}

// Errorf returns an [Error].
func Errorf(file string, line int, format string, args ...any) error {
	return &Error{file, line, fmt.Errorf(format, args...)}
}

func (e *Error) Error() string {
	if e.Line == 0 {
		return fmt.Sprintf("%s: %v", e.File, e.Err)
	}
	return fmt.Sprintf("%s:%d: %v", e.File, e.Line, e.Err)
}

func (e *Error) Unwrap() error { return e.Err }

// Read returns a file's text as [Decode] does.
func Read(path string) (string, error) { return ReadUpTo(path, MaxSize) }

// ReadUpTo is [Read] for a kind of file that has a limit of its own, in bytes.
func ReadUpTo(path string, limit int) (string, error) {
	f, err := os.Open(path)
	if err != nil {
		return "", err
	}
	defer f.Close()
	return decode(path, f, limit)
}

// Decode reads r, which errors call name, and returns its text without a
// byte-order mark, in UTF-8 if it was UTF-16, and with "\n" ending every line.
// Bytes of a legacy code page are kept: they can do no harm in a comment.
func Decode(name string, r io.Reader) (string, error) { return decode(name, r, MaxSize) }

func decode(name string, r io.Reader, limit int) (string, error) {
	data, err := io.ReadAll(io.LimitReader(r, int64(limit)+1))
	if err != nil {
		return "", err
	}
	if len(data) > limit {
		return "", Errorf(name, 0, "larger than %d MiB; is this the right file?", limit>>20)
	}
	text, err := toUTF8(data)
	if err != nil {
		return "", &Error{File: name, Err: err}
	}
	// A mark can also stand mid-file, where two files were joined.
	text = strings.NewReplacer("\r\n", "\n", "\r", "\n", "\uFEFF", "", "\u00A0", " ").Replace(text)
	text = strings.TrimSuffix(text, "\x1a") // The end-of-file mark of DOS.
	if i := strings.IndexByte(text, 0); i >= 0 {
		return "", Errorf(name, 1+strings.Count(text[:i], "\n"), "not text: it has a NUL byte; save it as UTF-8")
	}
	if text != "" && !strings.HasSuffix(text, "\n") {
		text += "\n"
	}
	return text, nil
}

// Stream returns r without a byte-order mark, in UTF-8 if it was UTF-16 with one. It is for text
// that may be too large for [Decode].
func Stream(r io.Reader) io.Reader { return transform.NewReader(r, unicode.BOMOverride(transform.Nop)) }

// toUTF8 goes by the byte-order mark. UTF-16 without one is known by the zero byte of its
// first character, which is ASCII in all of our formats.
func toUTF8(data []byte) (string, error) {
	unmarked := transform.Transformer(transform.Nop)
	switch bytes.IndexByte(data, 0) {
	case 0:
		unmarked = unicode.UTF16(unicode.BigEndian, unicode.IgnoreBOM).NewDecoder()
	case 1:
		unmarked = unicode.UTF16(unicode.LittleEndian, unicode.IgnoreBOM).NewDecoder()
	}
	text, _, err := transform.Bytes(unicode.BOMOverride(unmarked), data)
	if bad := []byte("\uFFFD"); len(data)%2 == 1 && bytes.HasSuffix(text, bad) && !bytes.HasSuffix(data, bad) {
		return "", errors.New("UTF-16 text that ends in half a character; save it as UTF-8")
	}
	return string(text), err
}
