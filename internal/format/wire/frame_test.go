package wire

import (
	"bytes"
	"errors"
	"io"
	"testing"
	"testing/iotest"
)

func TestReadFrame(t *testing.T) {
	var stream, buf []byte
	sizes := []int{0, 1, MinUDPSize, MinUDPSize + 1, MaxSize, 3}
	for _, size := range sizes {
		stream = AppendFrame(stream, bytes.Repeat([]byte{byte(size)}, size))
	}
	r := iotest.DataErrReader(iotest.HalfReader(bytes.NewReader(stream)))
	for _, size := range sizes {
		if buf = must(ReadFrame(r, buf)); !bytes.Equal(buf, bytes.Repeat([]byte{byte(size)}, size)) {
			t.Errorf("got %d bytes, want %d", len(buf), size)
		}
	}
	if _, err := ReadFrame(r, buf); !errors.Is(err, io.EOF) {
		t.Errorf("at the end: got %v", err)
	}
}

// offered records the most that it was asked for.
type offered struct{ most int }

func (o *offered) Read(p []byte) (int, error) {
	o.most = max(o.most, len(p))
	return 0, io.EOF
}

func TestALengthAloneReservesLittle(t *testing.T) {
	var o offered
	if _, err := ReadFrame(io.MultiReader(bytes.NewReader([]byte{0xFF, 0xFF}), &o), nil); !errors.Is(err, io.ErrUnexpectedEOF) || o.most > 2*MinUDPSize {
		t.Errorf("got %v with room for %d bytes", err, o.most)
	}
}

func FuzzReadFrame(f *testing.F) {
	for _, seed := range []string{"", "\x00", "\x00\x00", "\x00\x02a", "\x00\x01a\x00\x01b", "\xff\xff"} {
		f.Add([]byte(seed))
	}
	f.Fuzz(func(t *testing.T, stream []byte) {
		var (
			again, msg []byte
			err        error
		)
		for r := bytes.NewReader(stream); ; again = AppendFrame(again, msg) {
			if msg, err = ReadFrame(r, msg); err != nil {
				break
			}
		}
		if !bytes.HasPrefix(stream, again) || errors.Is(err, io.EOF) != (len(again) == len(stream)) {
			t.Errorf("read %x, then %v", again, err)
		}
	})
}
