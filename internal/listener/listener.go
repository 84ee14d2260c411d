// Package listener takes DNS requests from UDP, TCP, TLS, HTTPS and QUIC, and hands
// them all to one handler. It makes no decision about them.
//
// A Group owns every goroutine that it starts. Stop and Close are for one caller.
package listener

import (
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"slices"
	"sync"
	"sync/atomic"
	"syscall"
	"time"

	"github.com/quic-go/quic-go"

	"github.com/sig0proxy/sig0proxy/internal/base/budget"
	"github.com/sig0proxy/sig0proxy/internal/base/panics"
	"github.com/sig0proxy/sig0proxy/internal/format/bearer"
	"github.com/sig0proxy/sig0proxy/internal/socket/datagram"
	"github.com/sig0proxy/sig0proxy/internal/socket/descriptors"
	"github.com/sig0proxy/sig0proxy/proxy"
)

// maxHello is four times a post-quantum ClientHello. A connection keeps the buffer
// that its handshake needed.
const maxHello = 8 << 10

var errLongHello = errors.New("the ClientHello is too long")

// A Handler answers requests. Serve must not block, nor keep msg, and must recover its
// own panics: only it knows whether the request will still get its Reply.
type Handler interface {
	Serve(client proxy.Client, msg []byte)
}

// Config describes the listeners.
type Config struct {
	Endpoints []Endpoint
	Handler   Handler
	// Certificate is asked at each handshake.
	Certificate func() *tls.Certificate
	// Balancers are the sources that must send a PROXY protocol header. No other may.
	Balancers []netip.Prefix
	// MaxConnections counts TLS twice, and HTTPS and QUIC four times.
	MaxConnections int
	// MaxSockets, unless it is zero, is the most connections besides those of QUIC.
	MaxSockets int
	// IdleTimeout is how long a connection may take to send a request, or to read a reply.
	IdleTimeout time.Duration
	// SIGZEROType tells HTTPS which messages are signed.
	SIGZEROType uint16
	// Origins are the web pages that may send queries over HTTPS, from [ParseOrigin].
	Origins []string
	// TakesTokens tells clients, in each handshake, that the handler will not forward a token.
	TakesTokens bool
	// Guard lets a panic outside the handler end one datagram, stream or connection.
	Guard panics.Guard

	// maxBuffered, if it is set, replaces the limit that follows from MaxConnections.
	maxBuffered int64
}

// A Group is a set of running listeners.
type Group struct {
	config     Config
	endpoints  []Endpoint
	conns      connTable
	spare      descriptors.Spare
	stopping   atomic.Bool
	closed     context.Context
	markClosed context.CancelFunc

	// admission is locked to add a socket or to set stopping, and read-locked during Serve.
	admission    sync.RWMutex
	sockets      []udpSocket
	packetConns  []net.PacketConn
	streams      []net.Listener
	httpServers  []dohServer
	httpRequests *budget.Shares
	transports   []*quic.Transport
	handshakes   handshakes
	collecting   atomic.Bool
	quicConns    atomic.Int64 // with those in their handshake

	// Goroutines in datagramReaders and readers may call the handler. Those in others do not.
	datagramReaders, readers, others sync.WaitGroup
}

// Listen opens every endpoint and serves it, or opens none.
func Listen(config Config) (*Group, error) {
	g := &Group{config: config, httpRequests: budget.NewShares(maxHTTPRequests, maxHTTPRequests)}
	g.closed, g.markClosed = context.WithCancel(context.Background())
	g.conns.init(config.MaxConnections, config.MaxSockets, config.maxBuffered)
	g.spare.Hold()
	for _, e := range config.Endpoints {
		bound, err := g.listen(e)
		// A port that the kernel chose for TCP may be taken for UDP.
		for tries := 0; e.Addr.Port() == 0 && errors.Is(err, syscall.EADDRINUSE) && tries < 10; tries++ {
			bound, err = g.listen(e)
		}
		if err != nil {
			g.Close()
			return nil, fmt.Errorf("%s: %w", e, err)
		}
		g.endpoints = append(g.endpoints, bound)
	}
	return g, nil
}

func (g *Group) listen(e Endpoint) (Endpoint, error) {
	if e.Scheme == "quic" {
		return g.listenQUIC(e)
	}
	family := e.family(g.config.Endpoints)
	// TCP comes first. UDP sockets share their port among cores, so they would not
	// notice another instance.
	stream, err := listenTCP("tcp"+family, e.Addr)
	if err != nil {
		return e, err
	}
	e.Addr = netip.AddrPortFrom(e.Addr.Addr(), stream.Addr().(*net.TCPAddr).AddrPort().Port())
	switch e.Scheme {
	case "https":
		g.serveHTTPS(countingListener{stream, g, proxy.HTTPS}, e.Path)
	case "tls":
		g.serveStreams(countingListener{stream, g, proxy.TLS})
	case "tcp":
		g.serveStreams(countingListener{stream, g, proxy.TCP})
	default:
		sockets, err := datagram.Listen("udp"+family, e.Addr)
		if err != nil {
			return e, errors.Join(err, stream.Close())
		}
		for _, socket := range sockets {
			g.serveUDP(socket)
		}
		g.serveStreams(countingListener{stream, g, proxy.TCP})
	}
	g.streams = append(g.streams, stream)
	return e, nil
}

func listenTCP(network string, addr netip.AddrPort) (net.Listener, error) {
	config := net.ListenConfig{Control: limitBuffers}
	config.SetMultipathTCP(false) // Its connections would not inherit the limits.
	return config.Listen(context.Background(), network, addr.String())
}

func (g *Group) tlsConfig(protocols ...string) *tls.Config {
	if g.config.TakesTokens {
		protocols = bearer.Protocols(protocols)
	}
	return &tls.Config{
		MinVersion: tls.VersionTLS12, NextProtos: protocols,
		GetCertificate: func(*tls.ClientHelloInfo) (certificate *tls.Certificate, err error) {
			err = g.config.Guard.Do(func() { certificate = g.config.Certificate() }) // quic-go calls this on its own goroutine.
			return certificate, err
		},
		GetConfigForClient: func(hello *tls.ClientHelloInfo) (*tls.Config, error) {
			if hello.Conn.(*tcpConn).partial.Load() > maxHello {
				return nil, errLongHello
			}
			return nil, nil
		},
	}
}

// restarting wraps a socket's loop so that it starts again after a panic.
func (g *Group) restarting(loop func()) func() {
	return func() { g.config.Guard.Restart(g.closed, loop) }
}

func (g *Group) isBalancer(addr netip.Addr) bool {
	return slices.ContainsFunc(g.config.Balancers, func(network netip.Prefix) bool { return network.Contains(addr) })
}

// Endpoints returns the endpoints, with the ports that they got.
func (g *Group) Endpoints() []Endpoint { return g.endpoints }

// Connections returns how many are open, and how many have been closed or turned
// away for lack of room.
func (g *Group) Connections() (open int, shed uint64) { return g.conns.stats() }

// Stop takes no more requests, and waits until the connections have had their
// answers or ctx ends. UDP replies can be sent until Close.
func (g *Group) Stop(ctx context.Context) {
	g.admission.Lock()
	g.stopping.Store(true)
	g.admission.Unlock()
	for _, s := range g.sockets {
		s.conn.Stop()
	}
	for _, conn := range g.packetConns {
		if conn.SetReadDeadline(time.Unix(1, 0)) != nil {
			_ = conn.Close() // Nothing else would end its reader.
		}
	}
	for _, s := range g.streams {
		_ = s.Close() // It fails only when closed.
	}
	for _, s := range g.conns.close() {
		s.connection.shutDown()
	}
	g.datagramReaders.Wait()
	var shutdowns sync.WaitGroup
	for _, server := range g.httpServers {
		shutdowns.Go(func() { _ = server.Shutdown(ctx) }) // Close deals with what is left.
	}
	shutdowns.Wait()
	for open, _ := g.conns.stats(); open > 0 && ctx.Err() == nil; open, _ = g.conns.stats() {
		time.Sleep(5 * time.Millisecond)
	}
}

// Close closes everything. Once it returns, the handler is not called again.
func (g *Group) Close() {
	g.markClosed()
	g.Stop(g.closed)
	for _, s := range g.conns.close() {
		s.connection.evict()
	}
	for _, server := range g.httpServers {
		server.close()
	}
	g.readers.Wait()
	g.spare.Release()
	for _, t := range g.transports {
		_, _ = t.Close(), t.Conn.Close() // They fail only when closed.
	}
	for _, s := range g.sockets {
		s.sender.Close()
		s.conn.Close()
	}
	for _, conn := range g.packetConns {
		_ = conn.Close() // It fails only when closed.
	}
}

// Wait returns when the goroutines of TCP, TLS and QUIC have ended, which needs Close and
// a reply to every request. Those of HTTP also end with their replies.
func (g *Group) Wait() { g.others.Wait() }
