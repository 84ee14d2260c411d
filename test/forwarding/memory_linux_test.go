package forwarding

import (
	"bytes"
	"crypto/tls"
	"encoding/binary"
	"flag"
	"fmt"
	"maps"
	"net"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/sig0proxy/sig0proxy/internal/format/wire"
	"github.com/sig0proxy/sig0proxy/internal/testpeer"
)

var eachHoard = flag.Bool("each-hoard", false, "measure memory under each kind of client alone too, which takes minutes")

// A hoard is the worst that a client can do with one connection.
type hoard struct {
	scheme string
	// connections is more than the default limit lets in.
	connections int
	send        []byte
}

func frame(kind, flags byte, stream int, payload []byte) []byte {
	header := append(binary.BigEndian.AppendUint32(nil, uint32(len(payload))<<8|uint32(kind)), flags)
	return append(binary.BigEndian.AppendUint32(header, uint32(stream)), payload...)
}

// http2 opens all the streams that it may, with more headers and a body, and grants
// no window for the replies.
func http2(headers string, body []byte, finish bool) []byte {
	const data, head, settings, endStream, endHeaders, streams = 0, 1, 4, 1, 4, 128
	out := append([]byte("PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n"), frame(settings, 0, 0, []byte{0, 4, 0, 0, 0, 0})...)
	for id := 1; id < 2*streams; id += 2 {
		out = append(out, frame(head, endHeaders, id, []byte("\x83\x87\x04\x0a/dns-query\x0f\x10\x17application/dns-message"+headers))...)
		for piece := range slices.Chunk(body, 16<<10) {
			out = append(out, frame(data, 0, id, piece)...)
		}
		if finish {
			out = append(out, frame(data, endStream, id, nil)...)
		}
	}
	return out
}

func hoards() map[string]hoard {
	almostWhole := bytes.Repeat([]byte{0xFF}, 2+wire.MaxSize-1)
	unread := frames(slices.Repeat([][]byte{query("big.test")}, 2000)...)
	unanswered := testpeer.WithSize(query("slow.test"), wire.Additional, 60_000)
	// Buffers grow to the most that a connection keeps, and it then falls idle.
	grown := frames(append(slices.Repeat([][]byte{query(www)}, 4), testpeer.WithSize(query(www), wire.Additional, 32<<10))...)
	hello := []byte("\x16\x03\x01\x00\x04\x01\x00\xff\xff")
	for range 4 {
		hello = append(append(hello, "\x16\x03\x01\x3f\xf0"...), make([]byte, 0x3ff0)...)
	}
	var manyHeaders string
	for i := range 100 {
		manyHeaders += fmt.Sprintf("\x00\x03h%02d\x01x", i)
	}
	const http1 = "POST /dns-query HTTP/1.1\r\nHost: a\r\nContent-Type: application/dns-message\r\nContent-Length: 65535\r\n\r\n"
	return map[string]hoard{
		"TCP, idle":                  {"tcp", 1100, grown},
		"TCP, unfinished messages":   {"tcp", 1100, almostWhole},
		"TCP, unread replies":        {"tcp", 1100, unread},
		"TCP, unanswered messages":   {"tcp", 1100, frames(unanswered, unanswered)},
		"TCP, unanswered queries":    {"tcp", 1100, frames(slices.Repeat([][]byte{query("slow.test")}, 4)...)},
		"TLS, unfinished handshakes": {"raw tls", 550, hello},
		"TLS, idle":                  {"tls", 550, grown},
		"TLS, unfinished messages":   {"tls", 550, almostWhole},
		"TLS, unread replies":        {"tls", 550, unread},
		"HTTP1, unfinished bodies":   {"https", 280, append([]byte(http1), almostWhole[:65000]...)},
		"HTTP2, unfinished bodies":   {"https", 280, http2("", almostWhole[:1000], false)},
		"HTTP2, long headers":        {"https", 280, http2(manyHeaders, nil, false)},
		"HTTP2, unread replies":      {"https", 280, http2("", query("big.test"), true)},
		"HTTP2, unread refusals":     {"https", 280, http2("\x00\x02te\x01x", nil, true)},
		"HTTP2, unanswered queries":  {"https", 280, http2(manyHeaders, query("slow.test"), true)},
	}
}

// open makes the hoard's connections. The proxy may close them at any time.
func (h hoard) open(d *daemon, conns chan<- net.Conn) {
	scheme, raw := strings.CutPrefix(h.scheme, "raw ")
	var wg sync.WaitGroup
	defer wg.Wait()
	busy := make(chan struct{}, 100)
	for range h.connections {
		conn := testpeer.Must(net.Dial("tcp", d.at[scheme].String()))
		conns <- conn
		if scheme != "tcp" && !raw {
			conn = tls.Client(conn, &tls.Config{RootCAs: d.ca.Pool, ServerName: "dns.test", DynamicRecordSizingDisabled: true, CurvePreferences: []tls.CurveID{tls.X25519}})
		}
		busy <- struct{}{}
		wg.Go(func() {
			_ = conn.SetDeadline(time.Now().Add(time.Second))
			_, _ = conn.Write(h.send)
			<-busy
		})
	}
}

// A container's cap also counts what the kernel queues for sockets.
func TestWorstClientsAllocateLessThanASmallContainerHas(t *testing.T) {
	if testpeer.RaceEnabled() || testing.Short() {
		t.Skip("it is slow, and the race detector multiplies memory")
	}
	const maxResident, maxQueued = 128 << 20, 48 << 20
	t.Setenv("GOMEMLIMIT", "80MiB") // As the daemon sets it under that cap.
	all := hoards()
	cases := map[string][]hoard{"all together": slices.Collect(maps.Values(all))}
	for name, h := range all {
		if *eachHoard {
			cases[name] = []hoard{h}
		}
	}
	for _, name := range slices.Sorted(maps.Keys(cases)) {
		t.Run(name, func(t *testing.T) {
			d, _ := startMocked(t, func(p *testpeer.Packet) {
				if !bytes.Contains(p.Bytes[:wire.HeaderSize+5], []byte("slow")) {
					answersBig(p)
				}
			}, settings{"UPSTREAM_TIMEOUT": "3s"})
			queued := d.endure(cases[name])
			resident := testpeer.Must(testpeer.Memory(d.PID(), "VmHWM"))
			t.Logf("%s: peak resident %d MiB, peak queued in sockets %d MiB", name, resident>>20, queued>>20)
			if resident > maxResident || queued > maxQueued {
				t.Error("that is too much")
			}
		})
	}
}

// endure returns the most that the daemon's sockets have queued, once it has served a
// new client on every transport in spite of the hoards.
func (d *daemon) endure(hoards []hoard) (queued int) {
	conns := make(chan net.Conn, 20_000)
	var wg sync.WaitGroup
	for _, h := range hoards {
		h.connections /= min(len(hoards), 4)
		wg.Go(func() { h.open(d, conns) })
	}
	go func() {
		wg.Wait()
		close(conns)
	}()
	count := 0
	for conn := range conns {
		d.t.Cleanup(func() { _ = conn.Close() })
		if count++; count%50 == 0 {
			queued = max(queued, d.queuedInSockets())
		}
	}
	for _, scheme := range schemes {
		d.Await(d.t, "a new client to be served", func() bool {
			queued = max(queued, d.queuedInSockets())
			return d.asking(scheme)() == nil
		})
	}
	return queued
}

// queuedInSockets sums both queues of the daemon's ends of its clients' connections.
func (d *daemon) queuedInSockets() (bytes int) {
	for line := range strings.Lines(testpeer.ReadFile(d.t, "/proc/net/tcp")) {
		var port uint16
		var out, in int
		fields := strings.Fields(line)
		_, err := fmt.Sscanf(fields[1]+" "+fields[4], "0100007F:%x %x:%x", &port, &out, &in)
		if err == nil && (port == d.at["tcp"].Port() || port == d.at["tls"].Port() || port == d.at["https"].Port()) {
			bytes += out + in
		}
	}
	return bytes
}
