package backup

import (
	"bufio"
	"bytes"
	"crypto/sha256"
	"encoding/hex"
	"encoding/json"
	"errors"
	"fmt"
	"hash"
	"io"
	"time"

	"github.com/sig0proxy/sig0proxy/internal/format/textfile"
	"github.com/sig0proxy/sig0proxy/internal/names"
	"github.com/sig0proxy/sig0proxy/internal/state/keylist"
	"github.com/sig0proxy/sig0proxy/internal/state/replay"
)

const (
	formatName    = "sig0proxy-state"
	formatVersion = 1
	// maxLine is more than the largest entry takes, with every byte of its names escaped.
	maxLine = 8 << 20
	// tagsPerLine bounds the work of one write to a store.
	tagsPerLine = 256
)

var errCutOff = errors.New("the export is cut off; copy or export it again")

type header struct {
	Format  string    `json:"format"`
	Version int       `json:"version"`
	Time    time.Time `json:"time"`
}

// A line has one of its fields set.
type line struct {
	Revocation *keylist.Revocation `json:"revocation,omitempty"`
	Marks      *marks              `json:"marks,omitempty"`
	Entry      *names.Exported     `json:"entry,omitempty"`
	End        *end                `json:"end,omitempty"`
}

type marks struct {
	Second int64       `json:"second"`
	Tags   replay.Tags `json:"tags"`
}

type end struct {
	SHA256 string `json:"sha256"`
}

func (l line) check() error {
	set := 0
	for _, isSet := range []bool{l.Revocation != nil, l.Marks != nil, l.Entry != nil, l.End != nil} {
		if isSet {
			set++
		}
	}
	switch {
	case set != 1:
		return errors.New("the line must have exactly one of these: a revocation, a list of marks, an entry, or the end")
	case l.Revocation != nil:
		return l.Revocation.Check()
	case l.Entry != nil:
		return l.Entry.Check()
	case l.Marks != nil && len(l.Marks.Tags) > tagsPerLine:
		return fmt.Errorf("it has more than %d marks", tagsPerLine)
	}
	return nil
}

// A writer makes an export. What it has not ended cannot be imported.
type writer struct {
	out    *bufio.Writer
	digest hash.Hash
	lines  *json.Encoder
}

func newWriter(out io.Writer, asOf time.Time) (*writer, error) {
	w := &writer{out: bufio.NewWriterSize(out, 32<<10), digest: sha256.New()}
	w.lines = json.NewEncoder(io.MultiWriter(w.out, w.digest))
	return w, w.lines.Encode(header{formatName, formatVersion, asOf.UTC().Truncate(time.Millisecond)})
}

func (w *writer) write(l line) error { return w.lines.Encode(l) }

func (w *writer) end() error {
	if err := w.write(line{End: &end{hex.EncodeToString(w.digest.Sum(nil))}}); err != nil {
		return err
	}
	return w.out.Flush()
}

// A reader reads an export. It knows that to be whole only at its end.
type reader struct {
	header
	file    string
	scanner *bufio.Scanner
	number  int
	digest  hash.Hash
}

// newReader reads the first line. Errors call the input file.
func newReader(file string, in io.Reader) (*reader, error) {
	r := &reader{file: file, scanner: bufio.NewScanner(textfile.Stream(in)), digest: sha256.New()}
	r.scanner.Buffer(nil, maxLine)
	text, err := r.nextText()
	switch {
	case err != nil:
		return nil, err
	case text == nil:
		return nil, textfile.Errorf(file, 0, "it is empty; the export may have failed, or kubectl exec may lack -i")
	case bytes.IndexByte(text, 0) >= 0:
		return nil, r.errorf("it has a NUL byte, so it is not an export, or is UTF-16 without a byte-order mark; save it as UTF-8")
	case bytes.IndexByte(text, '\r') >= 0:
		return nil, r.errorf("its lines end in CR alone; save it with LF or CRLF")
	case json.Unmarshal(text, &r.header) != nil || r.Format != formatName || r.Version < 1 || r.Time.IsZero():
		return nil, r.errorf(`this is not the first line that "sig0proxy state export" writes; give its output as it is`)
	case r.Version > formatVersion:
		return nil, r.errorf("a newer release wrote it, in format %d, and this one reads format %d; import it with that release", r.Version, formatVersion)
	}
	r.count(text)
	return r, nil
}

// nextText returns the next line that is not empty, or nil at the end of the input.
func (r *reader) nextText() ([]byte, error) {
	for r.scanner.Scan() {
		r.number++
		if text := bytes.TrimSpace(r.scanner.Bytes()); len(text) > 0 {
			return text, nil
		}
	}
	switch err := r.scanner.Err(); {
	case errors.Is(err, bufio.ErrTooLong):
		return nil, textfile.Errorf(r.file, r.number+1, "the line is too long for an export; is this the right file?")
	case err != nil:
		return nil, &textfile.Error{File: r.file, Err: err}
	}
	return nil, nil
}

func (r *reader) count(text []byte) {
	r.digest.Write(text)
	r.digest.Write([]byte{'\n'})
}

func (r *reader) errorf(format string, args ...any) error {
	return textfile.Errorf(r.file, r.number, format, args...)
}

// each shows the lines between the first and the last, and returns nil if the export was whole.
func (r *reader) each(show func(line) error) error {
	for {
		text, err := r.nextText()
		if err != nil {
			return err
		}
		var l line
		if err = json.Unmarshal(text, &l); err == nil {
			err = l.check()
		}
		switch {
		case err != nil:
			return r.damaged(text, err)
		case l.End != nil:
			return r.checkEnd(*l.End)
		}
		r.count(text)
		if err := show(l); err != nil {
			return err
		}
	}
}

// damaged tells a line that is wrong from the last of an export that is cut off.
func (r *reader) damaged(text []byte, cause error) error {
	damage := r.errorf("the export is damaged: %.300s", cause)
	if err := json.NewDecoder(bytes.NewReader(text)).Decode(new(json.RawMessage)); errors.Is(err, io.EOF) || errors.Is(err, io.ErrUnexpectedEOF) {
		if more, err := r.nextText(); more == nil && err == nil {
			return r.errorf("%w", errCutOff)
		}
	}
	return damage
}

func (r *reader) checkEnd(last end) error {
	if last.SHA256 != hex.EncodeToString(r.digest.Sum(nil)) {
		return textfile.Errorf(r.file, 0, "the export fails its checksum: a line was changed, added, moved or lost")
	}
	more, err := r.nextText()
	if more != nil {
		return r.errorf("there is more text after the end of the export; give one export, with nothing added")
	}
	return err
}

// Contents says what an export has.
type Contents struct {
	// Time is when that was the store's state.
	Time        time.Time `json:"time"`
	Names       int       `json:"names"`
	Revocations int       `json:"revocations"`
	Marks       int       `json:"marks"`
}

// Verify reads an export to its end. Its errors call the input file.
func Verify(file string, in io.Reader) (Contents, error) {
	r, err := newReader(file, in)
	if err != nil {
		return Contents{}, err
	}
	contents := Contents{Time: r.Time}
	err = r.each(func(l line) error {
		switch {
		case l.Revocation != nil:
			contents.Revocations++
		case l.Marks != nil:
			contents.Marks += len(l.Marks.Tags)
		default:
			contents.Names++
		}
		return nil
	})
	return contents, err
}
