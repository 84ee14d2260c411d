package resolverclient

import (
	"bytes"
	"errors"
	"io"
	"sync"
	"time"

	"github.com/sig0proxy/sig0proxy/internal/format/doq"
)

// A quicTransfer is a connection with one stream.
type quicTransfer struct {
	conn   *quicConn
	stream quicStream

	mu sync.Mutex // It is held while the stream is read.
	// tail comes before whatever the stream has left.
	tail bytes.Buffer
	// whole means that tail has all of that.
	whole bool
}

func (t *quicTransfer) send(msg []byte, deadline time.Time) (err error) {
	if t.stream, err = t.conn.ask(quicFrame(msg), new(departure), deadline); err == nil {
		t.stream.SetReceiveFinalSizeCallback(func(int64) {
			go func() { _ = t.conn.session.client.guard.Do(t.saveTail) }() // Then receive reads the stream itself.
		})
	}
	return err
}

// saveTail reads ahead once the server has sent all, which is at most a window more. The
// server may then close the connection, and quic-go would drop what has not been read.
func (t *quicTransfer) saveTail() {
	t.mu.Lock()
	defer t.mu.Unlock()
	_ = t.stream.SetReadDeadline(time.Now().Add(t.conn.session.client.config.Timeout)) // It never fails.
	_, err := t.tail.ReadFrom(t.stream)
	t.whole = err == nil // Otherwise the stream will fail again, or go on.
}

func (t *quicTransfer) receive(buf []byte, deadline time.Time) ([]byte, error) {
	t.mu.Lock()
	defer t.mu.Unlock()
	_ = t.stream.SetReadDeadline(deadline)
	var rest io.Reader = &t.tail
	if !t.whole {
		rest = io.MultiReader(rest, t.stream)
	}
	msg, err := doq.Read(rest, buf)
	if err = t.stream.settle(err); errors.Is(err, doq.CutShort) {
		err = errHungUp
	}
	return msg, err
}

func (t *quicTransfer) Close() error { return t.conn.session.Close() }
