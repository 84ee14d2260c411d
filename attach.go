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
// takes runs in front's read loop, and must not block. It sees any message that unpacks,
// even one with no question. If it panics, that request gets SERVFAIL.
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

// serve answers a request, unless it is left to the server.
func (t tap) serve(client proxy.Client, request []byte) (taken bool) {
	err := t.server.daemon.Guard().Do(func() {
		var m dns.Msg
		taken = client.Source().Addr.IsValid() && m.Unpack(request) == nil && t.takes(&m)
	})
	if err != nil { // Left to the server, it might escape the policy.
		client.Reply(serverFailure(request))
		return true
	}
	if taken {
		t.server.Serve(client, request)
	}
	return taken
}

// serverFailure returns SERVFAIL for a request, and nil for any other message.
func serverFailure(request []byte) []byte {
	if len(request) < wire.HeaderSize || wire.Has(request, wire.FlagQR) {
		return nil
	}
	var m wire.Message
	_ = m.Scan(request, wire.TypeSIGZERO) // Reply echoes as much as was understood.
	return m.Reply(nil, dns.RcodeServerFailure, 0, wire.ExtendedError{})
}

// sourceOf returns a Source with no valid address, unless from is an IP address.
func sourceOf(from net.Addr, transport proxy.Transport) proxy.Source {
	addr, known := listener.AddrOf(from)
	if !known {
		return proxy.Source{}
	}
	return proxy.Source{Addr: addr, Transport: transport, Proven: transport != proxy.UDP}
}

func (t tap) ReadUDP(conn *net.UDPConn, timeout time.Duration) ([]byte, *dns.SessionUDP, error) {
	for {
		request, session, err := t.next.ReadUDP(conn, timeout)
		if err != nil {
			return nil, nil, err
		}
		write := func(b []byte) (int, error) { return dns.WriteToSessionUDP(conn, b, session) }
		if !t.serve(datagramClient{sourceOf(session.RemoteAddr(), proxy.UDP), write}, request) {
			return request, session, nil
		}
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
		write := func(b []byte) (int, error) { return conn.WriteTo(b, from) }
		if !t.serve(datagramClient{sourceOf(from, proxy.UDP), write}, request) {
			return request, from, nil
		}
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
		client := &streamClient{source: sourceOf(conn.RemoteAddr(), transport), conn: conn, server: t.server, reply: make(chan []byte, 1)}
		if !t.serve(client, request) {
			return request, nil
		}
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
