package bearer

import (
	"bytes"
	"encoding/binary"
	"testing"
)

// A value is split only one way, and is refused only if it is shorter than it says.
func FuzzSplit(f *testing.F) {
	for _, value := range []string{"\x00\x03keya.b.c", "\x00\x03key", "\x00\x04key", "\x00\x00", "\xff\xff", "\x00"} {
		f.Add([]byte(value))
	}
	f.Fuzz(func(t *testing.T, value []byte) {
		key, token, ok := Split(value)
		whole := len(value) >= 2 && int(binary.BigEndian.Uint16(value)) <= len(value)-2
		if ok != whole || ok && !bytes.Equal(Value(key, string(token)), value) {
			t.Errorf("got %q, %q, %t", key, token, ok)
		}
	})
}
