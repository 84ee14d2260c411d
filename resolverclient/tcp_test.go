package resolverclient

import (
	"bytes"
	"errors"
	"io"
	"net"
	"testing"

	"github.com/sig0proxy/sig0proxy/internal/format/wire"
	"github.com/sig0proxy/sig0proxy/originalid"
)

// A recording is a connection that has received all that it ever will.
type recording struct {
	net.Conn
	received         io.Reader
	acknowledgements int
}

func (r *recording) Read(b []byte) (int, error) { return r.received.Read(b) }
func (r *recording) Acknowledge()               { r.acknowledgements++ }

func TestRepliesAreAcknowledgedIfOthersMayBeWaitingForThat(t *testing.T) {
	s := newClient(t, Config{}, newPeer(t, "tcp", silence)).shards[0]
	for name, c := range map[string]struct{ waiting, queries, ticksSince, want int }{
		"no query waits":          {waiting: 0, queries: 2},
		"a query waits":           {waiting: 1, queries: 3, want: 1},
		"the connection is busy":  {waiting: 1, queries: busyQueries, ticksSince: 1},
		"the connection was busy": {waiting: 1, queries: busyQueries, ticksSince: 2, want: 1},
	} {
		conn := &connection{ids: originalid.NewTable[*attempt](), pool: new(pool), queries: c.queries}
		for id := range c.waiting {
			conn.ids.Claim(uint16(1+id), new(attempt))
		}
		for range c.ticksSince {
			conn.observeTick()
		}
		socket := &recording{received: bytes.NewReader(bytes.Repeat(wire.AppendFrame(nil, make([]byte, wire.HeaderSize)), 2))}
		if err := s.readReplies(conn, socket, nil); !errors.Is(err, errHungUp) || socket.acknowledgements != c.want {
			t.Errorf("%s: %d acknowledgements of two replies that came together, and then %v", name, socket.acknowledgements, err)
		}
	}
}
