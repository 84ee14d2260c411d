package listener

import (
	"bytes"
	"math/rand/v2"
	"net"
	"testing"

	"github.com/sig0proxy/sig0proxy/internal/format/wire"
	"github.com/sig0proxy/sig0proxy/internal/testpeer"
	"github.com/sig0proxy/sig0proxy/proxy"
)

// Each connection sends some requests one at a time, and then the rest in pieces of any size.
func TestRequestsKeepTheirOrderHoweverTheyAreCut(t *testing.T) {
	const requests = 40
	f := start(t, Config{Handler: handlerFunc(func(c proxy.Client, msg []byte) { c.Reply(msg) })}, "127.0.0.1:0")
	random := rand.New(rand.NewPCG(1, 1))
	for range 100 {
		c, alone := f.dial(), random.IntN(4)
		var frames []byte
		for id := range requests {
			msg := testpeer.WithSize(testpeer.WithID(query("a."), uint16(id)), wire.Additional, 50+random.IntN(300))
			frames = wire.AppendFrame(frames, msg)
			if id < alone {
				testpeer.Must(c.Write(frames))
				frames = nil
				if !bytes.Equal(testpeer.Must(wire.ReadFrame(c, nil)), msg) {
					t.Fatalf("reply %d differs", id)
				}
			}
		}
		for rest := frames; len(rest) > 0; {
			rest = rest[testpeer.Must(c.Write(rest[:1+random.IntN(min(len(rest), 1<<random.IntN(14)))])):]
		}
		testpeer.NoError(t, c.(*net.TCPConn).CloseWrite())
		var replies bytes.Buffer
		testpeer.Must(replies.ReadFrom(c))
		if !bytes.Equal(replies.Bytes(), frames) {
			t.Fatalf("after %d alone, %d bytes were answered with %d others", alone, len(frames), replies.Len())
		}
	}
}
