package wire

import (
	"errors"
	"io"
	"slices"
)

// AppendFrame appends msg with the length prefix of stream transports.
func AppendFrame(dst, msg []byte) []byte {
	return append(be.AppendUint16(dst, uint16(len(msg))), msg...)
}

// ReadFrame reads one length-prefixed message into buf, which it grows if it
// must. It returns io.EOF only between messages.
func ReadFrame(r io.Reader, buf []byte) ([]byte, error) {
	buf = slices.Grow(buf[:0], MinUDPSize)[:2]
	if _, err := io.ReadFull(r, buf); err != nil {
		return nil, err
	}
	size := int(be.Uint16(buf))
	// The buffer grows with what has arrived, so a length alone reserves little.
	for buf = buf[:0]; len(buf) < size; {
		have := len(buf)
		buf = slices.Grow(buf, min(size-have, max(have, MinUDPSize)))
		buf = buf[:min(size, cap(buf))]
		if _, err := io.ReadFull(r, buf[have:]); errors.Is(err, io.EOF) {
			return nil, io.ErrUnexpectedEOF
		} else if err != nil {
			return nil, err
		}
	}
	return buf, nil
}
