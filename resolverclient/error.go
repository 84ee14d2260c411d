package resolverclient

import (
	"errors"
	"io"

	"github.com/sig0proxy/sig0proxy/internal/socket/descriptors"
)

// Errors that end a call wrap one of these, or the network's own.
var (
	// ErrNotSent means that the message provably never left.
	ErrNotSent = errors.New("not sent")
	// ErrTimeout means that no acceptable reply came in time.
	ErrTimeout = errors.New("no reply in time")
	// ErrLoop means that the upstream sends our queries back to us.
	ErrLoop = errors.New("forwarding loop: the upstream sends our queries back to us")
	// ErrUnfitForQUIC means that the message cannot go to a quic:// upstream as it is.
	ErrUnfitForQUIC = errors.New("QUIC takes no message with the EDNS keepalive option, or with an ID that cannot become 0")
	// ErrNoSocket means that the fault is at this end: [Config.MaxSockets] are in use or
	// full, or the process has run out of descriptors. No upstream is marked down for it.
	ErrNoSocket = errors.New("too many sockets or queued messages")

	errClosed = errors.New("the client is closed")
	errHungUp = hungUpError{}
)

// An Error ends a call. It matches what Err matches, except for [ErrNotSent], which is
// only about this call. Err may be a judge's error, and wrap the ErrNotSent of another query.
type Error struct {
	// Upstream is where Err arose, if at any one.
	Upstream string
	Err      error

	mayHaveLeft bool
}

func (e *Error) Error() string {
	text := e.Err.Error()
	if e.Upstream != "" {
		text = e.Upstream + ": " + text
	}
	if !e.mayHaveLeft {
		text = ErrNotSent.Error() + ": " + text
	}
	return text
}

// Is is for [errors.Is].
func (e *Error) Is(target error) bool {
	if errors.Is(target, ErrNotSent) {
		return !e.mayHaveLeft
	}
	return errors.Is(e.Err, target) || errors.Is(target, ErrNoSocket) && lacksSocket(e.Err)
}

func lacksSocket(err error) bool { return errors.Is(err, ErrNoSocket) || descriptors.Exhausted(err) }

// As is for [errors.As].
func (e *Error) As(target any) bool { return errors.As(e.Err, target) }

type hungUpError struct{}

func (hungUpError) Error() string { return "the upstream closed the connection" }
func (hungUpError) Unwrap() error { return io.ErrUnexpectedEOF }
