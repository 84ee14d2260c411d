package datagram

import (
	"bytes"
	"encoding/binary"
	"errors"
	"math/rand/v2"
	"net"
	"net/netip"
	"slices"
	"sync"
	"syscall"
	"testing"
	"time"

	"go.uber.org/goleak"

	"github.com/sig0proxy/sig0proxy/internal/testpeer"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

const longTimeout = 30 * time.Second

func listen(t *testing.T, network, host string) ([]*Conn, uint16) {
	t.Helper()
	port := testpeer.FreeAddr(t).Port()
	conns, err := Listen(network, netip.AddrPortFrom(netip.MustParseAddr(host), port))
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { closeAll(conns) })
	return conns, port
}

func read(t *testing.T, c *Conn, handle func([]byte, Peer)) {
	var reader sync.WaitGroup
	reader.Go(func() { c.Read(handle) })
	t.Cleanup(func() {
		c.Stop()
		reader.Wait()
	})
}

func newSender(t *testing.T) *Sender {
	s := NewSender(nil)
	t.Cleanup(s.Close)
	return s
}

func echo(t *testing.T, conns []*Conn) {
	s := newSender(t)
	for _, c := range conns {
		read(t, c, func(msg []byte, from Peer) { s.Send(c, msg, from) })
	}
}

// dial returns a connected socket, which hears only from the address that it asked.
func dial(t *testing.T, host string, port uint16) *net.UDPConn {
	t.Helper()
	c, err := net.DialUDP("udp", nil, net.UDPAddrFromAddrPort(netip.AddrPortFrom(netip.MustParseAddr(host), port)))
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = c.Close() })
	_ = c.SetDeadline(time.Now().Add(longTimeout))
	return c
}

func expect(t *testing.T, c *net.UDPConn, want []byte) {
	t.Helper()
	buf := make([]byte, len(want)+1)
	if n, err := c.Read(buf); err != nil || !bytes.Equal(buf[:n], want) {
		t.Fatalf("from %s: %d bytes and %v, want %d others", c.RemoteAddr(), n, err, len(want))
	}
}

func roundTrip(t *testing.T, c *net.UDPConn, msg []byte) {
	t.Helper()
	_, _ = c.Write(msg)
	expect(t, c, msg)
}

func TestEverySize(t *testing.T) {
	for network, host := range map[string]string{"udp4": "127.0.0.1", "udp6": "::1"} {
		conns, port := listen(t, network, host)
		echo(t, conns)
		c := dial(t, host, port)
		for _, size := range []int{0, 1, 512, 4097, 65507, 12} {
			roundTrip(t, c, bytes.Repeat([]byte{byte(size)}, size))
		}
	}
}

// Each round ends with a datagram that nothing follows.
func TestABusySocketLeavesNoDatagramUnread(t *testing.T) {
	conns, port := listen(t, "udp4", "127.0.0.1")
	echo(t, conns)
	c := dial(t, "127.0.0.1", port)
	for round := range 300 {
		var want [][]byte
		for i := range 1 + round%8 {
			want = append(want, []byte{byte(round), byte(i)})
			_, _ = c.Write(want[i])
		}
		expectAll(t, c, want)
	}
}

func TestBatchesKeepEachDatagramWithItsPeer(t *testing.T) {
	conns, port := listen(t, "udp4", "127.0.0.1")
	clients := []*net.UDPConn{dial(t, "127.0.0.1", port), dial(t, "127.0.0.1", port), dial(t, "127.0.0.1", port)}
	const count = 150 // More than two batches wait before the first is read.
	for i := range count {
		_, _ = clients[i%len(clients)].Write(binary.BigEndian.AppendUint16(make([]byte, i), uint16(i)))
	}
	echo(t, conns)
	for n, c := range clients {
		var want [][]byte
		for i := n; i < count; i += len(clients) {
			want = append(want, binary.BigEndian.AppendUint16(make([]byte, i), uint16(i)))
		}
		expectAll(t, c, want)
	}
}

// expectAll reads the datagrams in any order.
func expectAll(t *testing.T, c *net.UDPConn, want [][]byte) {
	t.Helper()
	for buf := make([]byte, 1<<16); len(want) > 0; {
		n, err := c.Read(buf)
		i := slices.IndexFunc(want, func(msg []byte) bool { return bytes.Equal(msg, buf[:n]) })
		if err != nil || i < 0 {
			t.Fatalf("from %s: %v, or a datagram of %d bytes that was not sent; %d are missing", c.RemoteAddr(), err, n, len(want))
		}
		want = slices.Delete(want, i, i+1)
	}
}

// On Linux these leave as one GSO message, which the kernel has to cut at the right places.
func TestDatagramsToOnePeerArriveApart(t *testing.T) {
	for _, c := range []struct{ network, host, asked string }{
		{"udp4", "127.0.0.1", "127.0.0.1"}, {"udp6", "::1", "::1"}, {"udp4", "0.0.0.0", "127.0.0.1"}, {"udp", "::", "127.0.0.1"},
	} {
		conns, port := listen(t, c.network, c.host)
		client, random := dial(t, c.asked, port), rand.New(rand.NewPCG(1, 2))
		_ = client.SetReadBuffer(socketBuffer)
		sizes := []int{0, 1, 40, 40, 40, 41, 90, 90, 1232, 1233}
		var want [][]byte
		for i := range 80 {
			want = append(want, bytes.Repeat([]byte{byte(i)}, sizes[random.IntN(len(sizes))]))
			_, _ = client.Write(want[i])
		}
		echo(t, conns)
		expectAll(t, client, want)
	}
}

func TestWildcardAnswersFromTheAddressAsked(t *testing.T) {
	for _, c := range []struct {
		network, host string
		asked         []string
	}{
		{"udp4", "0.0.0.0", loopbacks},
		{"udp6", "::", []string{"::1"}},
		{"udp", "::", append([]string{"::1"}, loopbacks...)},
	} {
		t.Run(c.network, func(t *testing.T) {
			conns, port := listen(t, c.network, c.host)
			echo(t, conns)
			for _, host := range c.asked {
				roundTrip(t, dial(t, host, port), []byte(host))
			}
		})
	}
}

func dialConn(t *testing.T, addr netip.AddrPort) (c *Conn, replies chan []byte, refusals chan error) {
	t.Helper()
	replies, refusals = make(chan []byte, 10), make(chan error, 10)
	c, err := Dial(addr, func(err error) { refusals <- err })
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(c.Close)
	read(t, c, func(msg []byte, _ Peer) { replies <- bytes.Clone(msg) })
	return c, replies, refusals
}

func TestDialledSocket(t *testing.T) {
	conns, port := listen(t, "udp4", "127.0.0.1")
	echo(t, conns)
	c, replies, refusals := dialConn(t, netip.AddrPortFrom(netip.MustParseAddr("127.0.0.1"), port))
	_, _ = dial(t, "127.0.0.1", c.udp.LocalAddr().(*net.UDPAddr).AddrPort().Port()).Write([]byte("from a stranger"))
	s := newSender(t)
	s.Send(c, make([]byte, 65527), Peer{}) // It fits IPv6, so a client can have sent it.
	s.Send(c, []byte("next"), Peer{})
	if got := <-replies; string(got) != "next" {
		t.Errorf("got %q", got)
	}
	s.Close()
	if len(refusals) > 0 {
		t.Errorf("one datagram's size was blamed on the peer: %v", <-refusals)
	}
}

func TestClosedPortIsReported(t *testing.T) {
	c, _, refusals := dialConn(t, testpeer.FreeAddr(t))
	newSender(t).Send(c, []byte("anyone?"), Peer{})
	if err := <-refusals; !errors.Is(err, syscall.ECONNREFUSED) {
		t.Error(err)
	}
}

func TestRepliesLeaveAfterStop(t *testing.T) {
	conns, port := listen(t, "udp4", "127.0.0.1")
	client, s := dial(t, "127.0.0.1", port), NewSender(nil)
	_, _ = client.Write([]byte("last"))
	var readers sync.WaitGroup
	var reply func()
	for _, c := range conns {
		readers.Go(func() {
			c.Read(func(_ []byte, from Peer) {
				reply = func() { s.Send(c, []byte("late"), from) }
				for _, c := range conns {
					c.Stop()
				}
			})
		})
	}
	readers.Wait()
	reply()
	s.Close()
	if s.Send(conns[0], nil, Peer{}) {
		t.Error("a closed Sender took a datagram")
	}
	expect(t, client, []byte("late"))
}

func TestQueueIsBounded(t *testing.T) {
	for size, want := range map[int]int{1: maxQueuedPackets, 1 << 10: maxQueuedBytes >> 10} {
		s, queued := &Sender{wake: make(chan struct{}, 1)}, 0 // Nothing empties it.
		if !s.Idle() {
			t.Error("an empty queue is not idle")
		}
		for queued <= want && s.Send(nil, make([]byte, size), Peer{}) {
			queued++
		}
		if queued != want || s.Idle() {
			t.Errorf("queued %d of %d bytes, want %d", queued, size, want)
		}
	}
}

func TestEchoDoesNotAllocate(t *testing.T) {
	if testpeer.RaceEnabled() {
		t.Skip("the race detector allocates")
	}
	conns, port := listen(t, "udp4", "127.0.0.1")
	echo(t, conns)
	c, buf := dial(t, "127.0.0.1", port), make([]byte, 100)
	if n := testing.AllocsPerRun(200, func() {
		_, _ = c.Write(buf)
		if _, err := c.Read(buf); err != nil {
			t.Fatal(err)
		}
	}); n != 0 {
		t.Errorf("%v allocations", n)
	}
}
