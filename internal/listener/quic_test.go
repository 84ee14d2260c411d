package listener

import (
	"context"
	"crypto/tls"
	"errors"
	"io"
	"net"
	"net/netip"
	"runtime"
	"runtime/debug"
	"slices"
	"strconv"
	"testing"
	"time"
	"weak"

	"github.com/miekg/dns"
	"github.com/quic-go/quic-go"

	"github.com/sig0proxy/sig0proxy/internal/format/doq"
	"github.com/sig0proxy/sig0proxy/internal/format/wire"
	"github.com/sig0proxy/sig0proxy/internal/testpeer"
	"github.com/sig0proxy/sig0proxy/proxy"
)

const anyQUIC = "quic://127.0.0.1:0"

func (f *fixture) transportAt(ip string) *quic.Transport {
	transport := &quic.Transport{Conn: testpeer.Must(net.ListenPacket("udp", ip+":0"))}
	f.t.Cleanup(func() { _, _ = transport.Close(), transport.Conn.Close() })
	return transport
}

func (f *fixture) quicTLS() *tls.Config {
	return &tls.Config{RootCAs: f.ca.Pool, ServerName: "127.0.0.1", NextProtos: []string{doq.ALPN}}
}

func (f *fixture) tryQUIC(config quic.Config) (*quic.Conn, error) {
	config.HandshakeIdleTimeout, config.MaxIdleTimeout = longTimeout, 4*longTimeout
	return f.transportAt("127.0.0.1").Dial(f.t.Context(), net.UDPAddrFromAddrPort(f.endpoints[0].Addr), f.quicTLS(), &config)
}

func (f *fixture) dialQUIC() *quic.Conn { return testpeer.Must(f.tryQUIC(quic.Config{})) }

func frameOf(msg []byte) []byte { return wire.AppendFrame(nil, testpeer.WithID(msg, 0)) }

// begin writes to a new stream, and leaves it open.
func begin(conn *quic.Conn, data []byte) *quic.Stream {
	stream := testpeer.Must(conn.OpenStreamSync(context.Background()))
	_ = stream.SetDeadline(time.Now().Add(longTimeout))
	_, _ = stream.Write(data)
	return stream
}

func askQUIC(conn *quic.Conn, msg []byte) *quic.Stream {
	stream := begin(conn, frameOf(msg))
	_ = stream.Close()
	return stream
}

func expectAnswer(t *testing.T, stream *quic.Stream) []byte {
	t.Helper()
	reply, err := doq.ReadLast(stream, nil)
	if err != nil {
		t.Fatal(err)
	}
	return reply
}

func expectEnd(t *testing.T, conn *quic.Conn, code quic.ApplicationErrorCode, why doq.Violation) {
	t.Helper()
	<-conn.Context().Done()
	want := quic.ApplicationError{Remote: true, ErrorCode: code, ErrorMessage: string(why)}
	if got, _ := errors.AsType[*quic.ApplicationError](context.Cause(conn.Context())); got == nil || *got != want {
		t.Errorf("the connection ended with %v, want %v", context.Cause(conn.Context()), &want)
	}
}

func expectReset(t *testing.T, stream *quic.Stream, code quic.StreamErrorCode) {
	t.Helper()
	_, err := io.ReadAll(stream)
	if reset, ok := errors.AsType[*quic.StreamError](err); !ok || reset.ErrorCode != code {
		t.Errorf("the stream ended with %v, want code %d", err, code)
	}
}

func expectRefused(t *testing.T, f *fixture) {
	t.Helper()
	conn, err := f.tryQUIC(quic.Config{})
	if refusal, ok := errors.AsType[*quic.TransportError](err); !ok || refusal.ErrorCode != quic.ConnectionRefused {
		t.Errorf("got %v and %v, want a refusal", conn, err)
	}
}

func TestQUICStreamsDoNotWaitForEachOther(t *testing.T) {
	f := start(t, Config{}, anyQUIC)
	conn := f.dialQUIC()
	half, slow := begin(conn, frameOf(query("half"))[:9]), askQUIC(conn, query("slow"))
	if source := sourceIn(expectAnswer(t, askQUIC(conn, query("a")))); source != "quic 127.0.0.1 proven" {
		t.Errorf("the source is %q", source)
	}
	large := testpeer.WithSize(query("big"), wire.Additional, wire.MaxSize) // It is more than the window.
	if reply := expectAnswer(t, askQUIC(conn, large)); len(reply) != wire.MaxSize {
		t.Errorf("the largest reply has %d bytes", len(reply))
	}
	_, _ = half.Write(frameOf(query("half"))[9:])
	_ = half.Close()
	expectAnswer(t, half)
	f.release(1)
	expectAnswer(t, slow)
	f.await("nothing to be buffered for streams that have ended", func() bool { runtime.GC(); return f.conns.buffered.Load() == 0 })
}

func TestQUICUpdatesKeepTheOrderOfTheirStreams(t *testing.T) {
	names := make(chan string, 8)
	f := start(t, Config{Handler: handlerFunc(func(c proxy.Client, msg []byte) {
		names <- testpeer.Unpack(msg).Question[0].Name
		c.Reply(testpeer.Reply(msg, dns.RcodeSuccess))
	})}, anyQUIC)
	conn := f.dialQUIC()
	first, abandoned := begin(conn, frameOf(testpeer.Update("first"))), begin(conn, frameOf(testpeer.Update("abandoned")))
	second := askQUIC(conn, testpeer.Update("second"))
	expectAnswer(t, askQUIC(conn, query("query")))
	abandoned.CancelWrite(doq.RequestCancelled)
	expectReset(t, abandoned, doq.RequestCancelled)
	_ = first.Close()
	expectAnswer(t, second)
	if got := []string{<-names, <-names, <-names}; !slices.Equal(got, []string{"query.", "first.", "second."}) || len(names) > 0 {
		t.Errorf("the handler got %q, and %d more", got, len(names))
	}
}

func TestMalformedQUICStreamEndsItsOwnConnection(t *testing.T) {
	f := start(t, Config{}, anyQUIC)
	bystander, good := f.dialQUIC(), frameOf(query("slow"))
	for _, c := range []struct {
		want    doq.Violation
		content []byte
	}{
		{doq.CutShort, nil},
		{doq.CutShort, good[:len(good)-1]},
		{doq.Overlong, slices.Concat(good, good)},
		{doq.NonzeroID, wire.AppendFrame(nil, testpeer.WithID(query("slow"), 1))},
		{doq.Keepalive, frameOf(testpeer.Scan(query("slow")).WithOption(nil, dns.EDNS0TCPKEEPALIVE, nil))},
		{doq.Backwards, frameOf(testpeer.Answer(query("slow")))},
	} {
		conn := f.dialQUIC()
		_ = begin(conn, c.content).Close()
		expectEnd(t, conn, doq.ProtocolError, c.want)
		expectAnswer(t, askQUIC(bystander, query("a")))
	}
	if _, err := bystander.OpenUniStream(); err == nil || len(f.pending) > 0 {
		t.Errorf("opening a one-way stream: %v; %d requests reached the handler", err, len(f.pending))
	}
}

func TestQUICIdleTimeout(t *testing.T) {
	f := start(t, Config{IdleTimeout: 2 * time.Second}, anyQUIC)
	idle, busy, unended := f.dialQUIC(), f.dialQUIC(), f.dialQUIC()
	waiting := askQUIC(busy, query("slow"))
	askQUIC(unended, query("slow"))
	begin(unended, frameOf(query("a")))
	expectEnd(t, unended, doq.ProtocolError, doq.Unended)
	<-idle.Context().Done()
	f.release(2)
	expectAnswer(t, waiting)
	f.awaitOpen(0)
}

// Cancelling a stream must not make room for another while its request is in progress.
func TestQUICStreamsAreBounded(t *testing.T) {
	f := start(t, Config{}, anyQUIC)
	conn := f.dialQUIC()
	var streams []*quic.Stream
	for range maxQUICStreams - 1 {
		streams = append(streams, askQUIC(conn, query("slow")))
	}
	f.awaitPending(len(streams))
	for _, stream := range streams {
		stream.CancelRead(doq.RequestCancelled)
	}
	for range 10 { // These round trips would bring any credit.
		expectAnswer(t, askQUIC(conn, query("a")))
	}
	askQUIC(conn, query("slow"))
	if _, err := conn.OpenStream(); err == nil {
		t.Error("there is room for another stream")
	}
	f.release(maxQUICStreams)
	expectAnswer(t, askQUIC(conn, query("a")))
}

func TestQUICConnectionsShareTheLimit(t *testing.T) {
	f := start(t, Config{MaxConnections: 2 * weights[proxy.QUIC]}, anyQUIC)
	busy, idle := f.dialQUIC(), f.dialQUIC()
	waiting := askQUIC(busy, query("slow"))
	f.awaitPending(1)
	f.awaitOpen(2)
	askQUIC(f.dialQUIC(), query("slow"))
	expectEnd(t, idle, doq.NoError, "")
	f.awaitPending(2)
	if conn, err := f.tryQUIC(quic.Config{}); err == nil {
		<-conn.Context().Done()
	}
	if open, shed := f.Connections(); open != 2 || shed != 2 {
		t.Errorf("%d are open, and %d were shed", open, shed)
	}
	f.release(2)
	expectAnswer(t, waiting)
}

func TestQUICConnectionsThatBufferTooMuchAreClosed(t *testing.T) {
	for name, fillBuffers := range map[string]func(*quic.Stream){
		"half requests":  func(s *quic.Stream) { _, _ = s.Write([]byte{0xff, 0xff, 0}) },
		"unread replies": func(s *quic.Stream) { _, _ = s.Write(frameOf(query("big"))); _ = s.Close() },
	} {
		t.Run(name, func(t *testing.T) {
			f := start(t, Config{maxBuffered: 20 * quicStreamSize}, anyQUIC)
			bystander, greedy := f.dialQUIC(), testpeer.Must(f.tryQUIC(quic.Config{InitialStreamReceiveWindow: 100}))
			f.awaitOpen(2)
			for range 21 {
				if stream, err := greedy.OpenStream(); err == nil {
					fillBuffers(stream)
				}
			}
			expectEnd(t, greedy, doq.ExcessiveLoad, "")
			expectAnswer(t, askQUIC(bystander, query("a")))
		})
	}
}

func TestAnUnreadReplyDoesNotOutliveItsQUICConnection(t *testing.T) {
	f := start(t, Config{}, anyQUIC)
	conn := testpeer.Must(f.tryQUIC(quic.Config{InitialStreamReceiveWindow: 100}))
	_ = testpeer.Must(askQUIC(conn, query("big")).Read(make([]byte, 1)))
	ours := weak.Make(f.conns.close()[0])
	_ = conn.CloseWithError(doq.NoError, "")
	f.await("the connection to be collected", func() bool { runtime.GC(); return ours.Value() == nil })
}

func TestAcknowledgedRepliesDoNotPileUpBetweenCollections(t *testing.T) {
	defer debug.SetGCPercent(debug.SetGCPercent(-1))
	const replies, excess = 20, 2 + wire.MaxSize - shortReply
	f := start(t, Config{maxBuffered: 2 * replies * excess}, anyQUIC)
	conn := f.dialQUIC()
	for range replies + 1 {
		expectAnswer(t, askQUIC(conn, query("big")))
	}
	f.await("a collection", func() bool { return f.conns.buffered.Load() < replies*excess })
}

func TestQUICConnectionsGetFewerStreamsTheMoreThereAre(t *testing.T) {
	f := start(t, Config{MaxConnections: 120}, anyQUIC)
	for _, want := range []int{maxQUICStreams, 60, 40, 30, 24, 20, 17, minQUICStreams, minQUICStreams} {
		conn, streams := f.dialQUIC(), 0
		for _, err := conn.OpenStream(); err == nil; _, err = conn.OpenStream() {
			streams++
		}
		if streams != want {
			t.Errorf("got %d streams, want %d", streams, want)
		}
	}
}

func TestQUICTransferWaitsForItsReader(t *testing.T) {
	const parts = 100
	sent := make(chan error, 2*parts)
	f := start(t, Config{Handler: handlerFunc(func(c proxy.Client, msg []byte) {
		part := testpeer.WithSize(testpeer.Answer(msg), wire.Answer, 16<<10)
		go func() {
			for range parts {
				sent <- c.(proxy.StreamClient).Send(part)
			}
			c.Reply(nil)
		}()
	})}, anyQUIC)
	conn := testpeer.Must(f.tryQUIC(quic.Config{InitialStreamReceiveWindow: 64 << 10}))
	stream := askQUIC(conn, query("zone"))
	f.await("the transfer to stall", func() bool { return len(sent) >= 3 && f.conns.buffered.Load() > 0 })
	if len(sent) > 5 {
		t.Errorf("%d parts were sent to a client that reads nothing", len(sent))
	}
	if all, err := io.ReadAll(stream); err != nil || len(all) != parts*(2+16<<10) {
		t.Errorf("got %d bytes, and %v", len(all), err)
	}
}

func TestQUICStopFinishesWhatIsInProgress(t *testing.T) {
	f := start(t, Config{}, anyQUIC)
	busy, idle := f.dialQUIC(), f.dialQUIC()
	waiting := askQUIC(busy, query("slow"))
	f.awaitPending(1)
	f.awaitOpen(2)
	stopped := make(chan struct{})
	go func() { f.Stop(t.Context()); close(stopped) }()
	expectEnd(t, idle, doq.NoError, "")
	expectRefused(t, f)
	last := askQUIC(busy, query("a"))
	expectReset(t, last, doq.NoError)
	go f.release(1)
	expectAnswer(t, waiting)
	expectEnd(t, busy, doq.NoError, "")
	<-stopped
}

func TestQUICTurnsBalancersAway(t *testing.T) {
	expectRefused(t, start(t, Config{Balancers: []netip.Prefix{netip.MustParsePrefix("127.0.0.1/32")}}, anyQUIC))
}

// What a rule grants to a network must not follow a client out of it.
func TestQUICClientThatMovesMustConnectAgain(t *testing.T) {
	f := start(t, Config{}, anyQUIC)
	conn := f.dialQUIC()
	expectAnswer(t, askQUIC(conn, query("a")))
	path := testpeer.Must(conn.AddPath(f.transportAt("127.0.0.2")))
	testpeer.NoError(t, path.Probe(t.Context()))
	testpeer.NoError(t, path.Switch())
	f.await("a request to be dropped", func() bool { _, err := io.ReadAll(askQUIC(conn, query("a"))); return err != nil })
	expectEnd(t, conn, doq.NoError, "")
}

func TestQUICTakesNoEarlyData(t *testing.T) {
	f := start(t, Config{}, anyQUIC)
	secure, to := f.quicTLS(), net.UDPAddrFromAddrPort(f.endpoints[0].Addr)
	secure.ClientSessionCache = tls.NewLRUClientSessionCache(1)
	f.await("a session to be resumed", func() bool {
		conn := testpeer.Must(f.transportAt("127.0.0.1").DialEarly(t.Context(), to, secure, nil))
		expectAnswer(t, askQUIC(conn, query("a")))
		if conn.ConnectionState().Used0RTT {
			t.Fatal("0-RTT data was taken")
		}
		return conn.ConnectionState().TLS.DidResume
	})
}

// A deaf socket is like a forged address: it never hears what the server sends.
type deafSocket struct {
	net.PacketConn
	retries chan struct{}
}

func (s deafSocket) ReadFrom(b []byte) (int, net.Addr, error) {
	for {
		if _, _, err := s.PacketConn.ReadFrom(b); err != nil {
			return 0, nil, err
		}
		if b[0]&0xf0 == 0xf0 { // RFC 9000, 17.2.5
			select {
			case s.retries <- struct{}{}:
			default:
			}
		}
	}
}

func TestQUICAsksForProofOfAddressesUnderLoad(t *testing.T) {
	f := start(t, Config{MaxConnections: 2 * weights[proxy.QUIC]}, anyQUIC)
	established := f.dialQUIC()
	deaf := deafSocket{testpeer.Must(net.ListenPacket("udp", "127.0.0.1:0")), make(chan struct{}, 1)}
	transport := &quic.Transport{Conn: deaf}
	t.Cleanup(func() { _, _ = transport.Close(), deaf.Close() })
	for range 3 * maxUnproven {
		go func() {
			_, _ = transport.Dial(t.Context(), net.UDPAddrFromAddrPort(f.endpoints[0].Addr), f.quicTLS(), &quic.Config{HandshakeIdleTimeout: longTimeout})
		}()
	}
	<-deaf.retries
	expectAnswer(t, askQUIC(f.dialQUIC(), query("a")))
	expectAnswer(t, askQUIC(established, query("a")))
	f.handshakes.mu.Lock()
	defer f.handshakes.mu.Unlock()
	if f.handshakes.total > maxUnproven {
		t.Errorf("%d handshakes are in progress", f.handshakes.total)
	}
}

func TestAFewSourcesCannotTakeEveryHandshake(t *testing.T) {
	var (
		h    handshakes
		ends []func()
	)
	admit := func(addr string) (admitted int) {
		for end, ok := h.begin(netip.MustParseAddr(addr), true); ok; end, ok = h.begin(netip.MustParseAddr(addr), true) {
			ends, admitted = append(ends, end), admitted+1
		}
		return admitted
	}
	if got := []int{admit("2001:db8::1"), admit("2001:db8::2"), admit("192.0.2.1")}; !slices.Equal(got, []int{maxHandshakes / 2, 0, fairHandshakes}) {
		t.Errorf("admitted %d", got)
	}
	for i := range 256 {
		admit("198.51.100." + strconv.Itoa(i))
	}
	if len(ends) != maxHandshakes || !h.needProof() {
		t.Errorf("admitted %d in all", len(ends))
	}
	for _, end := range slices.Concat(ends, ends) {
		end()
	}
	if h.total != 0 || len(h.bySource) != 0 || h.needProof() {
		t.Errorf("%d are left, from %v", h.total, h.bySource)
	}
}
