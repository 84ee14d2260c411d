package testpeer

import (
	"errors"
	"io"
	"net"
	"net/netip"
	"testing"
	"time"

	"github.com/sig0proxy/sig0proxy/internal/format/wire"
)

// A Line is a client's socket. It sends each message once, as it is. Its methods that
// return no error end the test on one, and so belong on the test's goroutine.
type Line struct {
	net.Conn
	t testing.TB
}

// Dial opens a line over "udp" or "tcp", until the test ends.
func Dial(t testing.TB, network string, to netip.AddrPort) Line {
	t.Helper()
	conn, err := net.Dial(network, to.String())
	NoError(t, err)
	return NewLine(t, conn)
}

// NewLine is Dial for a socket that the test has opened.
func NewLine(t testing.TB, conn net.Conn) Line {
	t.Cleanup(func() { _ = conn.Close() })
	renewDeadline(conn)
	return Line{conn, t}
}

// Send sends a message.
func (l Line) Send(msg []byte) Line {
	l.t.Helper()
	NoError(l.t, writeMessage(l.Conn, msg))
	return l
}

// Receive returns the next message.
func (l Line) Receive() []byte {
	l.t.Helper()
	msg, err := l.Next()
	NoError(l.t, err)
	return msg
}

// Next is Receive for a line that may fail.
func (l Line) Next() ([]byte, error) { return readMessage(l.Conn) }

// Expect sends a request, and returns the reply if it has the request's ID and the
// [Status] wanted.
func (l Line) Expect(request []byte, status string) []byte {
	l.t.Helper()
	reply := l.Send(request).Receive()
	if got := Status(reply); got != status || wire.ID(reply) != wire.ID(request) {
		l.t.Fatalf("got %s with ID %d, want %s with ID %d", got, wire.ID(reply), status, wire.ID(request))
	}
	return reply
}

// ExpectClosed fails the test unless the peer closes the connection without another message.
func (l Line) ExpectClosed() {
	l.t.Helper()
	if msg, err := l.Next(); !errors.Is(err, io.EOF) {
		l.t.Errorf("the connection is still open: %x, %v", msg, err)
	}
}

// Exchange sends a request once, from a socket of its own, and returns the first reply,
// truncated or not. It suits any goroutine.
func Exchange(network string, to netip.AddrPort, request []byte) ([]byte, error) {
	conn, err := net.Dial(network, to.String())
	if err != nil {
		return nil, err
	}
	defer conn.Close()
	if err := writeMessage(conn, request); err != nil {
		return nil, err
	}
	return readMessage(conn)
}

func writeMessage(conn net.Conn, msg []byte) error {
	renewDeadline(conn)
	if isStream(conn) {
		msg = wire.AppendFrame(nil, msg)
	}
	_, err := conn.Write(msg)
	return err
}

func readMessage(conn net.Conn) ([]byte, error) {
	renewDeadline(conn)
	if isStream(conn) {
		return wire.ReadFrame(conn, nil)
	}
	buf := make([]byte, wire.MaxSize)
	n, err := conn.Read(buf)
	return buf[:n], err
}

func isStream(conn net.Conn) bool { return conn.LocalAddr().Network() == "tcp" }

func renewDeadline(conn net.Conn) {
	_ = conn.SetDeadline(time.Now().Add(waitLimit)) // It fails only on a closed socket, as will what follows.
}
