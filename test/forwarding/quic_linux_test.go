package forwarding

import (
	"bytes"
	"crypto/tls"
	"net"
	"sync"
	"sync/atomic"
	"testing"

	"github.com/quic-go/quic-go"

	"github.com/sig0proxy/sig0proxy/internal/format/doq"
	"github.com/sig0proxy/sig0proxy/internal/format/wire"
	"github.com/sig0proxy/sig0proxy/internal/testpeer"
)

// A deafened socket hears nothing more, so its connection acknowledges nothing.
type deafened struct {
	net.PacketConn
	deaf atomic.Bool
}

func (s *deafened) ReadFrom(b []byte) (int, net.Addr, error) {
	for {
		if n, from, err := s.PacketConn.ReadFrom(b); err != nil || !s.deaf.Load() {
			return n, from, err
		}
	}
}

// hoardOverQUIC puts the same bytes on every stream that a new connection may have.
func (d *daemon) hoardOverQUIC(send []byte, finish bool) {
	socket := &deafened{PacketConn: testpeer.Must(net.ListenPacket("udp", "127.0.0.1:0"))}
	transport := &quic.Transport{Conn: socket}
	d.t.Cleanup(func() { _, _ = transport.Close(), socket.Close() })
	secure := &tls.Config{RootCAs: d.ca.Pool, ServerName: "dns.test", NextProtos: []string{doq.ALPN}, CurvePreferences: []tls.CurveID{tls.X25519}}
	conn, err := transport.Dial(d.t.Context(), net.UDPAddrFromAddrPort(d.at["quic"]), secure, nil)
	if err != nil {
		return // There is no room.
	}
	socket.deaf.Store(true)
	for stream, err := conn.OpenStream(); err == nil; stream, err = conn.OpenStream() {
		if stream.TryWriteAll(send) == nil && finish {
			_ = stream.Close()
		}
	}
}

func TestWorstQUICClientsAllocateLessThanASmallContainerHas(t *testing.T) {
	if testpeer.RaceEnabled() || testing.Short() {
		t.Skip("the race detector multiplies memory")
	}
	const connections, dialers, maxResident = 280, 8, 128 << 20 // The default limit lets in fewer.
	t.Setenv("GOMEMLIMIT", "80MiB")                             // As the daemon sets it under that cap.
	t.Setenv("QUIC_GO_DISABLE_RECEIVE_BUFFER_WARNING", "true")
	asking := func(name string) []byte { return testpeer.Frames(testpeer.WithID(query(name), 0)) }
	for name, send := range map[string][]byte{
		"unfinished messages": bytes.Repeat([]byte{0xFF}, 150), "unanswered queries": asking("slow.test"),
		"short replies": asking(www), "long replies": asking("big.test"),
	} {
		t.Run(name, func(t *testing.T) {
			d, _ := startMocked(t, testpeer.AnswersHoards, settings{"UPSTREAM_TIMEOUT": "1s"})
			var wg sync.WaitGroup
			for range dialers {
				wg.Go(func() {
					for range connections / dialers {
						d.hoardOverQUIC(send, wire.ID(send) != wire.MaxSize)
					}
				})
			}
			wg.Wait()
			d.Await(t, "a new client to be served", func() bool { return d.asking("quic")() == nil })
			resident := testpeer.Must(testpeer.Memory(d.PID(), "VmHWM"))
			if t.Logf("peak resident %d MiB", resident>>20); resident > maxResident {
				t.Error("that is too much")
			}
		})
	}
}
