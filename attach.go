package sig0proxy

import (
	"bytes"
	"cmp"
	"context"
	"crypto/tls"
	"errors"
	"net"
	"sync/atomic"
	"time"

	"github.com/miekg/dns"

	"github.com/sig0proxy/sig0proxy/internal/format/wire"
	"github.com/sig0proxy/sig0proxy/internal/listener"
	"github.com/sig0proxy/sig0proxy/proxy"
)

// Attach makes s the back end of a miekg/dns server that has not been started yet. s answers
// the requests for which takes is true, and the others go on to front's own Handler.
// takes runs in front's read loop, and must not block.
//
// A Handler is given only the unpacked message, on which no signature can be checked, so
// Attach sets front's DecorateReader, around any that it has. It also raises a UDPSize of
// zero to 4096, since 512 bytes would cut signed requests short.
func (s *Server) Attach(front *dns.Server, takes func(request *dns.Msg) bool) {
	front.UDPSize = cmp.Or(front.UDPSize, dns.DefaultMsgSize)
	decorate := front.DecorateReader
	front.DecorateReader = func(next dns.Reader) dns.Reader {
		if decorate != nil {
			next = decorate(next)
		}
		return tap{s, next, takes}
	}
}

// A tap reads for a miekg/dns server, and returns only the messages that are left to it.
type tap struct {
	server *Server
	next   dns.Reader
	takes  func(*dns.Msg) bool
}

// source returns where a request came from, if it is for the proxy.
func (t tap) source(request []byte, from net.Addr, transport proxy.Transport) (_ proxy.Source, taken bool) {
	var m dns.Msg
	addr, known := listener.AddrOf(from)
	taken = known && m.Unpack(request) == nil && t.takes(&m)
	return proxy.Source{Addr: addr, Transport: transport, Proven: transport != proxy.UDP}, taken
}

func (t tap) ReadUDP(conn *net.UDPConn, timeout time.Duration) ([]byte, *dns.SessionUDP, error) {
	for {
		request, session, err := t.next.ReadUDP(conn, timeout)
		if err != nil {
			return nil, nil, err
		}
		source, taken := t.source(request, session.RemoteAddr(), proxy.UDP)
		if !taken {
			return request, session, nil
		}
		t.server.Serve(datagramClient{source, func(b []byte) (int, error) { return dns.WriteToSessionUDP(conn, b, session) }}, request)
	}
}

func (t tap) ReadPacketConn(conn net.PacketConn, timeout time.Duration) ([]byte, net.Addr, error) {
	next, ok := t.next.(dns.PacketConnReader)
	if !ok {
		return nil, nil, errors.New("the server's own DecorateReader cannot read a net.PacketConn")
	}
	for {
		request, from, err := next.ReadPacketConn(conn, timeout)
		if err != nil {
			return nil, nil, err
		}
		source, taken := t.source(request, from, proxy.UDP)
		if !taken {
			return request, from, nil
		}
		t.server.Serve(datagramClient{source, func(b []byte) (int, error) { return conn.WriteTo(b, from) }}, request)
	}
}

// ReadTCP answers one request at a time, as the server does, so their writes cannot mix.
func (t tap) ReadTCP(conn net.Conn, timeout time.Duration) ([]byte, error) {
	transport := proxy.TCP
	if _, ok := conn.(*tls.Conn); ok {
		transport = proxy.TLS
	}
	for ; ; timeout = t.server.idleTimeout {
		request, err := t.next.ReadTCP(conn, timeout)
		if err != nil {
			return nil, err
		}
		source, taken := t.source(request, conn.RemoteAddr(), transport)
		if !taken {
			return request, nil
		}
		client := &streamClient{source: source, conn: conn, server: t.server, reply: make(chan []byte, 1)}
		t.server.Serve(client, request)
		if !client.finish() {
			return nil, net.ErrClosed // The server closes the connection.
		}
	}
}

type datagramClient struct {
	source proxy.Source
	write  func([]byte) (int, error)
}

func (c datagramClient) Source() proxy.Source { return c.source }

func (c datagramClient) Reply(msg []byte) {
	if msg != nil {
		_, _ = c.write(msg) // A datagram may be lost.
	}
}

// A streamClient sends the reply to one request on a connection.
type streamClient struct {
	source proxy.Source
	conn   net.Conn
	server *Server
	reply  chan []byte

	streamed, hungUp atomic.Bool
}

func (c *streamClient) Source() proxy.Source { return c.source }
func (c *streamClient) Reply(msg []byte)     { c.reply <- bytes.Clone(msg) }
func (c *streamClient) HangUp()              { c.hungUp.Store(true) }

// Send is cut short by Close, which would otherwise wait for a client that does not read.
func (c *streamClient) Send(msg []byte) error {
	defer context.AfterFunc(c.server.daemon.Listeners().Closed(), func() { _ = c.conn.Close() })()
	c.streamed.Store(true)
	return c.write(msg)
}

// finish writes the reply, and reports whether the connection is fit for another request.
func (c *streamClient) finish() bool {
	reply := <-c.reply
	if reply == nil { // A transfer has sent all its messages through Send.
		return c.streamed.Load() && !c.hungUp.Load()
	}
	return c.write(reply) == nil && !c.hungUp.Load()
}

func (c *streamClient) write(msg []byte) error {
	_ = c.conn.SetWriteDeadline(time.Now().Add(c.server.idleTimeout)) // If it is closed, Write says so.
	_, err := c.conn.Write(wire.AppendFrame(nil, msg))
	if err != nil {
		c.HangUp() // Half a message may have left.
		return err
	}
	return c.conn.SetWriteDeadline(time.Time{}) // The server sets none for its own replies.
}
