package listener

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"net/netip"
	"time"

	"github.com/sig0proxy/sig0proxy/internal/format/wire"
	"github.com/sig0proxy/sig0proxy/internal/socket/datagram"
	"github.com/sig0proxy/sig0proxy/proxy"
)

// AddListener serves a listener that another program has opened. The Group closes it, even after an error.
func (g *Group) AddListener(l net.Listener) error {
	return g.adopt(l, l.Addr(), func() error {
		g.streams = append(g.streams, l)
		g.serveStreams(countingListener{l, g, proxy.TCP})
		return nil
	})
}

// AddPacketConn is AddListener for datagrams.
func (g *Group) AddPacketConn(conn net.PacketConn) error {
	return g.adopt(conn, conn.LocalAddr(), func() error {
		udp, ok := conn.(*net.UDPConn)
		if !ok {
			g.servePackets(conn)
			return nil
		}
		socket, err := datagram.Adopt(udp)
		if err == nil {
			g.serveUDP(socket)
		}
		return err
	})
}

func (g *Group) adopt(socket io.Closer, addr net.Addr, serve func() error) error {
	if _, ok := AddrOf(addr); !ok {
		_ = socket.Close() // The error below says more.
		return fmt.Errorf("%v is not an IP address, and the proxy needs one to admit a client", addr)
	}
	g.admission.Lock()
	defer g.admission.Unlock()
	if g.stopping.Load() {
		_ = socket.Close()
		return net.ErrClosed
	}
	return serve()
}

// Serve passes the handler a request that did not come from one of these sockets. After Stop it gets no reply.
func (g *Group) Serve(client proxy.Client, msg []byte) {
	g.admission.RLock()
	defer g.admission.RUnlock()
	if g.stopping.Load() {
		client.Reply(nil)
		return
	}
	g.config.Handler.Serve(client, msg)
}

// Closed returns a context that ends at Close.
func (g *Group) Closed() context.Context { return g.closed }

// AddrOf returns an IP address and port in the form of a [proxy.Source].
func AddrOf(addr net.Addr) (_ netip.AddrPort, ok bool) {
	var ip netip.AddrPort
	switch addr := addr.(type) {
	case nil:
	case interface{ AddrPort() netip.AddrPort }:
		ip = addr.AddrPort()
	default:
		ip, _ = netip.ParseAddrPort(addr.String()) // It stays invalid.
	}
	return normalize(ip), ip.IsValid()
}

// servePackets is serveUDP for a socket that we can reach only through its methods.
func (g *Group) servePackets(conn net.PacketConn) {
	g.packetConns = append(g.packetConns, conn)
	g.datagramReaders.Go(g.restarting(func() {
		buf := make([]byte, wire.MaxSize)
		for !g.stopping.Load() {
			n, from, err := conn.ReadFrom(buf)
			if errors.Is(err, net.ErrClosed) {
				return
			} else if err != nil {
				time.Sleep(acceptPause)
				continue
			}
			addr, ok := AddrOf(from)
			if !ok {
				continue
			}
			if source, msg, err := g.unwrap(proxy.Source{Addr: addr, Transport: proxy.UDP}, buf[:n]); err == nil {
				g.config.Handler.Serve(packetClient{conn, from, source}, msg)
			}
		}
	}))
}

type packetClient struct {
	conn   net.PacketConn
	peer   net.Addr
	source proxy.Source
}

func (c packetClient) Source() proxy.Source { return c.source }

func (c packetClient) Reply(msg []byte) {
	if msg != nil {
		_, _ = c.conn.WriteTo(msg, c.peer) // A datagram may be lost.
	}
}
