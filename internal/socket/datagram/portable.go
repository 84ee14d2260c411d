//go:build !linux || portable

package datagram

import (
	"net"
	"net/netip"
	"sync"

	"github.com/sig0proxy/sig0proxy/internal/format/wire"
)

type (
	path   struct{}
	socket struct{}
	writer struct{}
)

func newSocket(*net.UDPConn) (socket, error) { return socket{}, nil }

// Listen opens the sockets that serve addr on network "udp", "udp4" or "udp6".
// A wildcard gets one for each address that the machine has now, which is the
// portable way to answer from the address that was asked.
func Listen(network string, addr netip.AddrPort) ([]*Conn, error) {
	locals, err := expand(network, addr.Addr())
	if err != nil {
		return nil, err
	}
	var conns []*Conn
	for _, local := range locals {
		udp, err := net.ListenUDP("udp", net.UDPAddrFromAddrPort(netip.AddrPortFrom(local, addr.Port())))
		var c *Conn
		if err == nil {
			c, err = newConn(udp, nil)
		}
		if err != nil {
			closeAll(conns)
			return nil, err
		}
		conns = append(conns, c)
	}
	return conns, nil
}

func expand(network string, addr netip.Addr) ([]netip.Addr, error) {
	if !addr.IsUnspecified() {
		return []netip.Addr{addr}, nil
	}
	assigned, err := net.InterfaceAddrs()
	var locals []netip.Addr
	for _, a := range assigned {
		prefix, err := netip.ParsePrefix(a.String())
		if local := prefix.Addr(); err == nil && !local.IsLinkLocalUnicast() &&
			(network == "udp" || local.Is4() == (network == "udp4")) {
			locals = append(locals, local)
		}
	}
	return locals, err
}

var buffers = sync.Pool{New: func() any { return new([wire.MaxSize]byte) }}

func (c *Conn) read(handle func([]byte, Peer)) error {
	buf := buffers.Get().(*[wire.MaxSize]byte)
	defer buffers.Put(buf)
	n, from, err := c.udp.ReadFromUDPAddrPort(buf[:])
	if err == nil {
		handle(buf[:n], Peer{Addr: from, path: path{}})
	}
	return err
}

func newWriter() writer { return writer{} }

func (writer) write(c *Conn, data []byte, packets []packet) {
	for _, p := range packets {
		var err error
		if p.to.Addr.IsValid() {
			_, err = c.udp.WriteToUDPAddrPort(data[p.start:p.end], p.to.Addr)
		} else {
			_, err = c.udp.Write(data[p.start:p.end])
		}
		c.fail(err)
	}
}
