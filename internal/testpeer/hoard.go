package testpeer

import (
	"bytes"
	"crypto/tls"
	"encoding/binary"
	"fmt"
	"net"
	"net/netip"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/miekg/dns"

	"github.com/sig0proxy/sig0proxy/internal/format/wire"
)

// A Hoard is the worst that a client can do with one connection.
type Hoard struct {
	scheme string
	// connections is more than the default limit lets in.
	connections int
	send        []byte
}

func http2Frame(kind, flags byte, stream int, payload []byte) []byte {
	header := append(binary.BigEndian.AppendUint32(nil, uint32(len(payload))<<8|uint32(kind)), flags)
	return append(binary.BigEndian.AppendUint32(header, uint32(stream)), payload...)
}

// http2Streams opens all the streams that it may, with more headers and a body, and grants
// no window for the replies.
func http2Streams(headers string, body []byte, finish bool) []byte {
	const data, head, settings, endStream, endHeaders, streams = 0, 1, 4, 1, 4, 128
	out := append([]byte("PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n"), http2Frame(settings, 0, 0, []byte{0, 4, 0, 0, 0, 0})...)
	for id := 1; id < 2*streams; id += 2 {
		out = append(out, http2Frame(head, endHeaders, id, []byte("\x83\x87\x04\x0a/dns-query\x0f\x10\x17application/dns-message"+headers))...)
		for piece := range slices.Chunk(body, 16<<10) {
			out = append(out, http2Frame(data, 0, id, piece)...)
		}
		if finish {
			out = append(out, http2Frame(data, endStream, id, nil)...)
		}
	}
	return out
}

// Hoards returns every kind, by name. Their upstream must follow [AnswersHoards].
func Hoards() map[string]Hoard {
	const www = "www.example.test"
	query := func(name string) []byte { return WithEDNS(Query(name, dns.TypeA), wire.OwnUDPSize) }
	almostWhole := bytes.Repeat([]byte{0xFF}, 2+wire.MaxSize-1)
	unread := Frames(slices.Repeat([][]byte{query("big.test")}, 2000)...)
	unanswered := WithSize(query("slow.test"), wire.Additional, 60_000)
	// Buffers grow to the most that a connection keeps, and it then falls idle.
	grown := Frames(append(slices.Repeat([][]byte{query(www)}, 4), WithSize(query(www), wire.Additional, 32<<10))...)
	hello := []byte("\x16\x03\x01\x00\x04\x01\x00\xff\xff")
	for range 4 {
		hello = append(append(hello, "\x16\x03\x01\x3f\xf0"...), make([]byte, 0x3ff0)...)
	}
	var headers strings.Builder
	for i := range 100 {
		fmt.Fprintf(&headers, "\x00\x03h%02d\x01x", i)
	}
	manyHeaders := headers.String()
	const http1 = "POST /dns-query HTTP/1.1\r\nHost: a\r\nContent-Type: application/dns-message\r\nContent-Length: 65535\r\n\r\n"
	return map[string]Hoard{
		"TCP, idle":                  {"tcp", 1100, grown},
		"TCP, unfinished messages":   {"tcp", 1100, almostWhole},
		"TCP, unread replies":        {"tcp", 1100, unread},
		"TCP, unanswered messages":   {"tcp", 1100, Frames(unanswered, unanswered)},
		"TCP, unanswered queries":    {"tcp", 1100, Frames(slices.Repeat([][]byte{query("slow.test")}, 4)...)},
		"TLS, unfinished handshakes": {"raw tls", 550, hello},
		"TLS, idle":                  {"tls", 550, grown},
		"TLS, unfinished messages":   {"tls", 550, almostWhole},
		"TLS, unread replies":        {"tls", 550, unread},
		"HTTP1, unfinished bodies":   {"https", 280, append([]byte(http1), almostWhole[:65000]...)},
		"HTTP2, unfinished bodies":   {"https", 280, http2Streams("", almostWhole[:1000], false)},
		"HTTP2, long headers":        {"https", 280, http2Streams(manyHeaders, nil, false)},
		"HTTP2, unread replies":      {"https", 280, http2Streams("", query("big.test"), true)},
		"HTTP2, unread refusals":     {"https", 280, http2Streams("\x00\x02te\x01x", nil, true)},
		"HTTP2, unanswered queries":  {"https", 280, http2Streams(manyHeaders, query("slow.test"), true)},
	}
}

// Frames returns messages as a stream carries them.
func Frames(messages ...[]byte) (stream []byte) {
	for _, msg := range messages {
		stream = wire.AppendFrame(stream, msg)
	}
	return stream
}

// AnswersHoards is the script of an upstream that never answers about "slow", and has a
// very long answer about "big".
func AnswersHoards(p *Packet) {
	reply := Answer(p.Bytes)
	switch name := p.Bytes[wire.HeaderSize:]; {
	case bytes.HasPrefix(name, []byte("\x04slow")):
		return
	case p.Stream && bytes.HasPrefix(name, []byte("\x03big")):
		reply = WithSize(reply, wire.Answer, wire.MaxSize-200)
	}
	p.Send(reply)
}

// OpenHoards makes the hoards' connections to a proxy's address for each scheme, whose
// certificate is for dns.test, and keeps them until the test ends. The proxy may close them
// at any time. It calls meanwhile now and then.
func OpenHoards(t testing.TB, hoards []Hoard, at map[string]netip.AddrPort, ca *CA, meanwhile func()) {
	conns := make(chan net.Conn, 20_000)
	config := &tls.Config{RootCAs: ca.Pool, ServerName: "dns.test", DynamicRecordSizingDisabled: true, CurvePreferences: []tls.CurveID{tls.X25519}}
	var wg sync.WaitGroup
	for _, h := range hoards {
		h.connections /= min(len(hoards), 4)
		wg.Go(func() { h.open(at, config, conns) })
	}
	go func() {
		wg.Wait()
		close(conns)
	}()
	count := 0
	for conn := range conns {
		t.Cleanup(func() { _ = conn.Close() })
		if count++; count%50 == 0 {
			meanwhile()
		}
	}
}

func (h Hoard) open(at map[string]netip.AddrPort, config *tls.Config, conns chan<- net.Conn) {
	scheme, raw := strings.CutPrefix(h.scheme, "raw ")
	var wg sync.WaitGroup
	defer wg.Wait()
	busy := make(chan struct{}, 100)
	for range h.connections {
		conn, err := net.Dial("tcp", at[scheme].String())
		if err != nil {
			continue // It was reset at once, or the proxy has died, which its test will find.
		}
		conns <- conn
		if scheme != "tcp" && !raw {
			conn = tls.Client(conn, config)
		}
		busy <- struct{}{}
		wg.Go(func() {
			_ = conn.SetDeadline(time.Now().Add(time.Second))
			_, _ = conn.Write(h.send)
			<-busy
		})
	}
}
