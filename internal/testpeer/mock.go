package testpeer

import (
	"bytes"
	"context"
	"net"
	"net/netip"
	"slices"
	"sync"
	"testing"

	"github.com/sig0proxy/sig0proxy/internal/format/wire"
)

// maxRecorded is how many of the latest requests a Mock or Relay keeps.
const maxRecorded = 1 << 14

// A Packet is a message that has reached a [Mock] or a [Relay].
type Packet struct {
	// Bytes is the script's own copy.
	Bytes  []byte
	Stream bool

	station *station
	onward  net.Conn
}

// A Script decides what becomes of a packet. It holds up only that packet's socket,
// and may keep the packet and send later.
type Script func(*Packet)

// Send sends msg: from a Mock back to the packet's sender, from a Relay onward. It
// reports whether the way is still open.
func (p *Packet) Send(msg []byte) bool {
	if p.Stream {
		msg = wire.AppendFrame(nil, msg)
	}
	_, err := p.onward.Write(msg)
	return err == nil
}

// HangUp closes the connection that Send writes to.
func (p *Packet) HangUp() {
	if p.Stream {
		_ = p.onward.Close()
	}
}

// A Mock is an upstream, on UDP and TCP, that does what its script says. It answers
// the proxy's health probes itself.
type Mock struct {
	station
	script swappable
}

// NewMock starts a mock, which stops when the test ends.
func NewMock(t testing.TB, script Script) *Mock {
	t.Helper()
	m := &Mock{}
	m.Follow(script)
	m.open(t, func(msg []byte, back net.Conn) { m.serve(m.packet(msg, back)) }, func(conn net.Conn) {
		m.read(conn, conn, m.serve)
	})
	return m
}

// Follow replaces the script.
func (m *Mock) Follow(script Script) { m.script.set(script) }

func (m *Mock) serve(p *Packet) {
	if isProbe(p.Bytes) {
		p.Send(Reply(p.Bytes, 0))
		return
	}
	m.record(p)
	m.script.run(p)
}

func isProbe(msg []byte) bool {
	return len(msg) > wire.HeaderSize && bytes.HasPrefix(msg[wire.HeaderSize+1:], []byte("sig0proxy-probe-"))
}

type swappable struct {
	mu     sync.Mutex
	script Script
}

func (s *swappable) set(script Script) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.script = script
}

func (s *swappable) run(p *Packet) {
	s.mu.Lock()
	script := s.script
	s.mu.Unlock()
	script(p)
}

// A station is the sockets, goroutines and records of a Mock or Relay.
type station struct {
	Addr netip.AddrPort

	ctx context.Context // Ends with the test.
	wg  sync.WaitGroup

	mu       sync.Mutex
	requests []Packet
}

// Requests returns the latest requests as they came, oldest first, without probes.
func (s *station) Requests() []Packet {
	s.mu.Lock()
	defer s.mu.Unlock()
	return slices.Clone(s.requests)
}

// TakeRequests is Requests, and forgets them.
func (s *station) TakeRequests() []Packet {
	s.mu.Lock()
	defer s.mu.Unlock()
	requests := s.requests
	s.requests = nil
	return requests
}

func (s *station) record(p *Packet) {
	kept := *p
	kept.Bytes = bytes.Clone(p.Bytes)
	s.mu.Lock()
	defer s.mu.Unlock()
	s.requests = append(s.requests[max(0, len(s.requests)+1-maxRecorded):], kept)
}

func (s *station) open(t testing.TB, datagram func(msg []byte, back net.Conn), stream func(net.Conn)) {
	t.Helper()
	s.Addr = FreeAddr(t)
	ctx, cancel := context.WithCancel(context.Background())
	s.ctx = ctx
	t.Cleanup(func() {
		cancel()
		s.wg.Wait()
	})
	udp, err := net.ListenUDP("udp", net.UDPAddrFromAddrPort(s.Addr))
	if err != nil {
		t.Fatal(err)
	}
	_ = udp.SetReadBuffer(1 << 20) // A smaller one only loses more of a burst.
	s.use(udp, func() {
		for buf := make([]byte, wire.MaxSize); ; {
			n, from, err := udp.ReadFromUDPAddrPort(buf)
			if err != nil {
				return
			}
			datagram(buf[:n], wayBack{udp, from})
		}
	})
	tcp, err := net.Listen("tcp", s.Addr.String())
	if err != nil {
		t.Fatal(err)
	}
	s.use(tcp, func() {
		for {
			conn, err := tcp.Accept()
			if err != nil {
				return
			}
			s.use(conn, func() { stream(conn) })
		}
	})
}

// use runs work on a goroutine, and closes its socket when it or the test ends.
func (s *station) use(socket interface{ Close() error }, work func()) {
	s.wg.Go(func() {
		defer socket.Close()
		defer context.AfterFunc(s.ctx, func() { _ = socket.Close() })()
		work()
	})
}

// read passes each message of a stream to serve.
func (s *station) read(from, onward net.Conn, serve Script) {
	for {
		msg, err := wire.ReadFrame(from, nil)
		if err != nil {
			return
		}
		serve(s.packet(msg, onward))
	}
}

func (s *station) packet(msg []byte, onward net.Conn) *Packet {
	return &Packet{Bytes: bytes.Clone(msg), Stream: isStream(onward), station: s, onward: onward}
}

// A wayBack writes from a listening UDP socket to one sender.
type wayBack struct {
	*net.UDPConn
	to netip.AddrPort
}

func (w wayBack) Write(msg []byte) (int, error) { return w.WriteToUDPAddrPort(msg, w.to) }

func (w wayBack) RemoteAddr() net.Addr { return net.UDPAddrFromAddrPort(w.to) }
