// Package doq is what both ends of DNS over QUIC (RFC 9250) agree on: its error codes,
// and what a stream may hold.
package doq

import (
	"errors"
	"io"

	"github.com/miekg/dns"

	"github.com/sig0proxy/sig0proxy/internal/format/wire"
)

// ALPN names the protocol in the handshake.
const ALPN = "doq"

// SafePacket is the size that every path must carry (RFC 9000, 14). quic-go would begin with
// more, which some tunnels drop.
const SafePacket = 1200

// The codes that end a stream or a connection (4.3).
const (
	NoError = iota
	InternalError
	ProtocolError
	RequestCancelled
	ExcessiveLoad
)

// Messages are padded to a multiple of these sizes (5.4; RFC 8467, 4.1).
const (
	QueryBlock = 128
	ReplyBlock = 468
)

// ErrPort53 is for an address with that port (4.1.1).
var ErrPort53 = errors.New("QUIC must not use port 53; its own is 853")

// A Violation is a peer's protocol error (4.3.3), which ends the connection with [ProtocolError].
type Violation string

func (v Violation) Error() string { return "against RFC 9250, " + string(v) }

// The violations.
const (
	CutShort  Violation = "a stream ends before its message does"
	Overlong  Violation = "a stream goes on after its message"
	Unended   Violation = "a stream was not ended in time"
	Backwards Violation = "a request is marked as a reply"
	NonzeroID Violation = "a message's ID is not 0"
	Keepalive Violation = "a message has the EDNS keepalive option"
)

// Check returns a [Violation] if QUIC may not carry msg. One that is otherwise malformed
// passes, to be answered as on any transport.
func Check(msg []byte) error {
	switch {
	case len(msg) < wire.HeaderSize:
		return CutShort
	case wire.ID(msg) != 0:
		return NonzeroID
	case HasKeepalive(msg):
		return Keepalive
	}
	return nil
}

// HasKeepalive reports whether msg has the option that 5.5.2 forbids.
func HasKeepalive(msg []byte) bool {
	var m wire.Message
	if m.ScanLoosely(msg, wire.TypeSIGZERO) != nil { // Any SIGZERO type will do, as only OPT is read.
		return false
	}
	_, found := m.Option(dns.EDNS0TCPKEEPALIVE)
	return found
}

// Read reads and checks a stream's next message, as [wire.ReadFrame] does.
func Read(stream io.Reader, buf []byte) ([]byte, error) {
	msg, err := wire.ReadFrame(stream, buf)
	if errors.Is(err, io.EOF) || errors.Is(err, io.ErrUnexpectedEOF) {
		return nil, CutShort
	} else if err != nil {
		return nil, err
	}
	return msg, Check(msg)
}

// ReadLast is Read for a stream that must then end.
func ReadLast(stream io.Reader, buf []byte) ([]byte, error) {
	msg, err := Read(stream, buf)
	if err != nil {
		return nil, err
	}
	switch _, err := io.ReadFull(stream, append(msg[len(msg):], 0)); {
	case err == nil:
		return nil, Overlong
	case !errors.Is(err, io.EOF):
		return nil, err
	}
	return msg, nil
}
