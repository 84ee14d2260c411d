package listener

import (
	"context"
	"crypto/rand"
	"errors"
	"net"
	"net/netip"
	"runtime"
	"time"

	"github.com/quic-go/quic-go"

	"github.com/sig0proxy/sig0proxy/internal/format/doq"
)

const (
	// A connection may have between these numbers of streams open at a time.
	minQUICStreams, maxQUICStreams = 16, 100
	// quicWindow is the most that a client may send ahead of what we have read. It is small,
	// because quic-go can use ten times as much memory for data that comes out of order.
	quicWindow = 16 << 10
)

var errRefused = errors.New("no connection is taken from there just now")

// listenQUIC serves RFC 9250. It takes no 0-RTT data, and passes on nothing from a
// connection before the handshake has proved its address.
func (g *Group) listenQUIC(e Endpoint) (Endpoint, error) {
	socket, err := net.ListenUDP("udp"+e.family(g.config.Endpoints), net.UDPAddrFromAddrPort(e.Addr))
	if err != nil {
		return e, err
	}
	e.Addr = netip.AddrPortFrom(e.Addr.Addr(), socket.LocalAddr().(*net.UDPAddr).AddrPort().Port())

	var resetKey quic.StatelessResetKey
	_, _ = rand.Read(resetKey[:]) // It never fails.
	transport := &quic.Transport{
		Conn: socket, StatelessResetKey: &resetKey, ConnContext: g.beginHandshake,
		VerifySourceAddress: func(net.Addr) bool { return g.handshakes.needProof() },
	}
	g.transports = append(g.transports, transport)
	secure := g.tlsConfig(doq.ALPN)
	secure.GetConfigForClient = nil // quic-go has a limit of its own on a ClientHello.
	l, err := transport.Listen(secure, &quic.Config{
		HandshakeIdleTimeout: handshakeIdleTimeout,
		GetConfigForClient:   func(*quic.ClientInfo) (*quic.Config, error) { return g.nextQUICConfig(), nil },
	})
	if err == nil {
		g.readers.Go(g.restarting(func() { g.acceptQUIC(l) }))
	}
	return e, err
}

// nextQUICConfig gives a connection fewer streams the more connections there are. quic-go
// keeps a stream until its reply is acknowledged and does not say when that is, so this is
// the only limit on the memory of a client that acknowledges nothing.
func (g *Group) nextQUICConfig() *quic.Config {
	streams := min(max(int64(g.config.MaxConnections)/(1+g.quicConns.Load()), minQUICStreams), maxQUICStreams)
	return &quic.Config{
		HandshakeIdleTimeout: handshakeIdleTimeout, InitialPacketSize: doq.SafePacket,
		// The pings are for a connection that waits for a reply. We close the others.
		MaxIdleTimeout: g.config.IdleTimeout, KeepAlivePeriod: g.config.IdleTimeout / 2,
		// A stream that the client has reset counts until its request has ended.
		MaxIncomingStreams: streams, RequireStreamCreditRelease: true, MaxIncomingUniStreams: -1,
		InitialStreamReceiveWindow: quicWindow, MaxStreamReceiveWindow: quicWindow,
		InitialConnectionReceiveWindow: quicWindow, MaxConnectionReceiveWindow: quicWindow,
	}
}

// endHandshakeKey finds, in a connection's context, the function that ends its handshake.
type endHandshakeKey struct{}

// beginHandshake refuses rather than ignores, so that the client can go elsewhere at once.
// It refuses balancers, because QUIC has no PROXY header to name the real client.
func (g *Group) beginHandshake(ctx context.Context, client *quic.ClientInfo) (context.Context, error) {
	from, _ := AddrOf(client.RemoteAddr)
	if g.stopping.Load() || g.isBalancer(from.Addr()) {
		return nil, errRefused
	}
	end, ok := g.handshakes.begin(from.Addr(), client.AddrVerified)
	if !ok {
		g.conns.countShed()
		return nil, errRefused
	}
	g.quicConns.Add(1)
	context.AfterFunc(ctx, func() { end(); g.quicConns.Add(-1) })
	return context.WithValue(ctx, endHandshakeKey{}, end), nil
}

func (g *Group) acceptQUIC(l *quic.Listener) {
	for {
		accepted, err := l.Accept(g.closed)
		if err != nil {
			return
		}
		accepted.Context().Value(endHandshakeKey{}).(func())()
		if c := newQUICConn(g, accepted); c.acquire(&g.conns, c, c.source) {
			g.readers.Go(c.serve)
		} else {
			c.end(doq.ExcessiveLoad, "")
			c.hangUp()
		}
	}
}

// collectGarbageIfNeeded runs the garbage collector once half of the buffer limit is used. An
// acknowledged reply counts until it is collected, and with a large heap that may take long.
func (g *Group) collectGarbageIfNeeded() {
	const pause = 100 * time.Millisecond
	if g.conns.buffered.Load() > g.conns.maxBuffered/2 && g.collecting.CompareAndSwap(false, true) {
		g.others.Go(func() {
			runtime.GC()
			time.Sleep(pause)
			g.collecting.Store(false)
		})
	}
}
