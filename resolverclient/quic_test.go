package resolverclient

import (
	"context"
	"errors"
	"io"
	"net"
	"strconv"
	"testing"

	"github.com/miekg/dns"
	"github.com/quic-go/quic-go"

	"github.com/sig0proxy/sig0proxy/internal/format/doq"
	"github.com/sig0proxy/sig0proxy/internal/format/wire"
	"github.com/sig0proxy/sig0proxy/internal/testpeer"
)

type closerFunc func() error

func (f closerFunc) Close() error { return f() }

// serveQUIC gives serve each stream's request, without its length, once the stream has ended.
func (p *peer) serveQUIC(t *testing.T, serve func(*quic.Conn, *quic.Stream, []byte)) {
	p.begin(t)
	p.config.NextProtos = []string{doq.ALPN}
	socket := testpeer.Must(net.ListenPacket("udp", p.HostPort()))
	transport := &quic.Transport{Conn: socket}
	l, stop := testpeer.Must(transport.Listen(p.config, &quic.Config{MaxIncomingStreams: 25})), p.stop
	p.stop = func() { stop(); _, _ = transport.Close(), socket.Close() }
	t.Cleanup(p.stop)
	streams := func(conn *quic.Conn) {
		for stream, err := conn.AcceptStream(t.Context()); err == nil; stream, err = conn.AcceptStream(t.Context()) {
			p.wg.Go(func() {
				if frame, err := io.ReadAll(stream); err == nil {
					serve(conn, stream, frame[2:])
				}
			})
		}
	}
	p.use(l, func() {
		for conn, err := l.Accept(context.Background()); err == nil; conn, err = l.Accept(context.Background()) {
			p.use(closerFunc(func() error { return conn.CloseWithError(doq.NoError, "") }), func() { streams(conn) })
		}
	})
}

func (p *peer) receiveStream(conn *quic.Conn, stream *quic.Stream, msg []byte) {
	pk := packet{msg: msg, from: conn.RemoteAddr().String(), hangUp: func() { _ = stream.Close() }}
	pk.send = func(reply []byte) { _, _ = stream.Write(wire.AppendFrame(nil, reply)) }
	send := pk.send
	if !testpeer.Scan(msg).IsTransfer() {
		pk.send = func(reply []byte) { send(reply); _ = stream.Close() }
		pk.hangUp = func() { _ = conn.CloseWithError(doq.NoError, "") }
	}
	p.receive(pk)
}

func withKeepalive(msg []byte) []byte {
	return testpeer.Scan(msg).WithOption(nil, dns.EDNS0TCPKEEPALIVE, nil)
}

func TestQUICSharesAConnectionAndSendsIDZero(t *testing.T) {
	t.Parallel()
	p := newPeer(t, "quic", answer)
	c, results := newClient(t, Config{}, p), make([]result, quicDepth) // The peer takes fewer at a time.
	for i := range results {
		results[i] = begin(c, query("q"+strconv.Itoa(i)+".test"))
	}
	for i, r := range results {
		if m := testpeer.Unpack(r.reply(t).Message); m.Question[0].Name != "q"+strconv.Itoa(i)+".test." {
			t.Errorf("query %d got\n%v", i, m)
		}
	}
	for _, pk := range p.requests() {
		if id := wire.ID(pk.msg); id != 0 {
			t.Fatalf("sent ID %d", id)
		}
	}
	if first := p.bySocket()[p.requests()[0].from]; first < len(results)/4 {
		t.Errorf("the first connection carried %d of %d", first, len(results))
	}
}

func TestWhatQUICCannotCarryGoesElsewhereOrNowhere(t *testing.T) {
	t.Parallel()
	p, other := newPeer(t, "quic", answer), newPeer(t, "tcp", answer)
	alone, both := newClient(t, Config{}, p), newClient(t, Config{InOrder: true}, p, other)
	for name, q := range map[string]Query{
		"a fixed ID": {Message: testpeer.WithID(update().Message, 7), KeepID: true, Once: true},
		"keepalive":  {Message: withKeepalive(query("a.test").Message)},
	} {
		_, err := alone.Exchange(t.Context(), q, acceptAll)
		_, transferErr := alone.Transfer(t.Context(), q)
		for _, err := range []error{err, transferErr} {
			if !errors.Is(err, ErrUnfitForQUIC) || !errors.Is(err, ErrNotSent) {
				t.Errorf("%s: %v", name, err)
			}
		}
		expectFrom(t, ask(t, both, q), other)
	}
	if n := len(p.requests()); n > 0 || alone.Health()[0].Down != nil {
		t.Errorf("it got %d requests, and its health is %v", n, alone.Health())
	}
}

func TestAnIDThatIsZeroForQUICIsKeptElsewhere(t *testing.T) {
	t.Parallel()
	p, other := newPeer(t, "quic", answer), newPeer(t, "tcp", answer)
	c := newClient(t, Config{InOrder: true}, p, other)
	q := Query{Message: testpeer.WithID(query("a.test").Message, 7), KeepID: true, ZeroForQUIC: true}
	reach(t, c, q, p)
	p.stop()
	if reply := ask(t, c, q); wire.ID(reply.Message) != 7 || wire.ID(p.requests()[0].msg) != 0 {
		t.Errorf("sent ID %d over QUIC, and then %d", wire.ID(p.requests()[0].msg), wire.ID(reply.Message))
	}
}

func TestAServerThatBreaksRFC9250LosesItsConnection(t *testing.T) {
	t.Parallel()
	frame := func(msg []byte) []byte { return wire.AppendFrame(nil, msg) }
	for _, c := range []struct {
		want  doq.Violation
		reply func(answer []byte) []byte
	}{
		{doq.CutShort, func([]byte) []byte { return nil }},
		{doq.CutShort, func(a []byte) []byte { return frame(a)[:len(a)] }},
		{doq.Overlong, func(a []byte) []byte { return append(frame(a), frame(a)...) }},
		{doq.NonzeroID, func(a []byte) []byte { return frame(testpeer.WithID(a, 1)) }},
		{doq.Keepalive, func(a []byte) []byte { return frame(withKeepalive(a)) }},
	} {
		p, ended := downPeer(t, "quic", nil), make(chan error, 1)
		p.serveQUIC(t, func(conn *quic.Conn, stream *quic.Stream, msg []byte) {
			_, _ = stream.Write(c.reply(testpeer.Answer(msg)))
			_ = stream.Close()
			<-conn.Context().Done()
			ended <- context.Cause(conn.Context())
		})
		if e := <-begin(newClient(t, Config{}, p), update()); e.err == nil || errors.Is(e.err, ErrNotSent) {
			t.Errorf("%s: %v", c.want, e.err)
		}
		want := &quic.ApplicationError{Remote: true, ErrorCode: doq.ProtocolError, ErrorMessage: string(c.want)}
		if got, _ := errors.AsType[*quic.ApplicationError](<-ended); got == nil || *got != *want {
			t.Errorf("the connection ended with %v, want %v", got, want)
		}
	}
}

func TestAnUpdateOnAStreamThatWasResetMayHaveArrived(t *testing.T) {
	testpeer.Each(t, []quic.StreamErrorCode{doq.NoError, doq.InternalError, doq.ExcessiveLoad}, func(t *testing.T, code quic.StreamErrorCode) {
		p := downPeer(t, "quic", silence)
		p.serveQUIC(t, func(conn *quic.Conn, stream *quic.Stream, msg []byte) {
			p.receiveStream(conn, stream, msg)
			stream.CancelWrite(code)
		})
		c := newClient(t, Config{}, p)
		e := <-begin(c, update())
		if reset, ok := errors.AsType[*quic.StreamError](e.err); !ok || reset.ErrorCode != code || errors.Is(e.err, ErrNotSent) || len(p.requests()) != 1 {
			t.Errorf("%v; the upstream got %d", e.err, len(p.requests()))
		}
		<-begin(c, update())
		if leaving := code == doq.NoError; leaving && len(p.bySocket()) != 2 {
			t.Errorf("a server that is leaving was asked again on its connection: %v", p.bySocket())
		}
	})
}

func TestTheEndOfATransferOutlastsItsConnection(t *testing.T) {
	t.Parallel()
	const messages = 10
	p := newPeer(t, "quic", func(p packet) {
		for range messages {
			p.send(testpeer.WithSize(testpeer.Answer(p.msg), wire.Answer, 10_000))
		}
		p.hangUp()
	})
	transfer := testpeer.Must(newClient(t, Config{}, p).Transfer(t.Context(), axfr()))
	defer transfer.Close()
	over := transfer.conn.(*quicTransfer)
	testpeer.Eventually(t, "the rest to be read ahead", func() bool {
		over.mu.Lock()
		defer over.mu.Unlock()
		return over.whole
	})
	p.stop()
	<-over.conn.Context().Done()
	for range messages {
		expectFrom(t, testpeer.Must(transfer.Next()), p)
	}
}
