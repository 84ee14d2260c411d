//go:build !portable

package datagram

import (
	"encoding/binary"
	"net/netip"
	"unsafe"

	"golang.org/x/sys/unix"
)

// batchSize is the most datagrams in one system call.
const batchSize = 64

// A path is what a reply needs besides the peer's address.
type path struct {
	local netip.Addr // The address that was asked, on a wildcard socket.
	scope uint32     // The interface of a link-local peer.
}

// mmsghdr is the kernel's struct of that name.
type mmsghdr struct {
	unix.Msghdr
	size uint32
}

// A slot holds what one mmsghdr points to.
type slot struct {
	iovec   unix.Iovec
	name    [unix.SizeofSockaddrInet6]byte
	control control
}

// control is one control message: an in_pktinfo or the larger in6_pktinfo.
type control struct {
	unix.Cmsghdr
	data [24]byte
}

// headers is the argument of recvmmsg and sendmmsg.
type headers struct {
	msgs  [batchSize]mmsghdr
	slots [batchSize]slot
}

// call runs recvmmsg or sendmmsg on msgs[from:to]. The socket never blocks, so
// the scheduler need not be told.
//
//nolint:gosec // The kernel's interface is pointers.
func (h *headers) call(trap, fd uintptr, from, to int) (int, unix.Errno) {
	for {
		n, _, errno := unix.RawSyscall6(trap, fd, uintptr(unsafe.Pointer(&h.msgs[from])), uintptr(to-from), 0, 0, 0)
		if errno != unix.EINTR {
			return int(n), errno
		}
	}
}

// point makes message i stand for data, with a name and control message of the
// given sizes.
//
//nolint:gosec // The kernel's interface is pointers.
func (h *headers) point(i int, data []byte, nameSize, controlSize int) {
	s, m := &h.slots[i], &h.msgs[i]
	s.iovec.Base = unsafe.SliceData(data)
	s.iovec.SetLen(len(data))
	m.Msghdr = unix.Msghdr{Iov: &s.iovec, Iovlen: 1, Namelen: uint32(nameSize)}
	m.SetControllen(controlSize)
	if nameSize > 0 {
		m.Name = &s.name[0]
	}
	if controlSize > 0 {
		m.Control = (*byte)(unsafe.Pointer(&s.control))
	}
}

// peer decodes the sender of message i.
func (h *headers) peer(i int) (p Peer) {
	s := &h.slots[i]
	port := binary.BigEndian.Uint16(s.name[2:])
	if binary.NativeEndian.Uint16(s.name[:]) == unix.AF_INET {
		p.Addr = netip.AddrPortFrom(netip.AddrFrom4([4]byte(s.name[4:])), port)
	} else {
		p.Addr = netip.AddrPortFrom(netip.AddrFrom16([16]byte(s.name[8:])), port)
		p.path.scope = binary.NativeEndian.Uint32(s.name[24:])
	}
	switch c := &s.control; {
	case h.msgs[i].Controllen == 0:
	case c.Level == unix.IPPROTO_IP && c.Type == unix.IP_PKTINFO:
		p.path.local = netip.AddrFrom4([4]byte(c.data[4:]))
	case c.Level == unix.IPPROTO_IPV6 && c.Type == unix.IPV6_PKTINFO:
		p.path.local = netip.AddrFrom16([16]byte(c.data[:]))
	}
	return p
}

// setName encodes the address of p, and returns its size.
func (s *slot) setName(p *Peer) int {
	addr := p.Addr.Addr()
	if !addr.IsValid() {
		return 0
	}
	clear(s.name[:])
	binary.BigEndian.PutUint16(s.name[2:], p.Addr.Port())
	if addr.Is4() {
		binary.NativeEndian.PutUint16(s.name[:], unix.AF_INET)
		*(*[4]byte)(s.name[4:]) = addr.As4()
		return unix.SizeofSockaddrInet4
	}
	binary.NativeEndian.PutUint16(s.name[:], unix.AF_INET6)
	*(*[16]byte)(s.name[8:]) = addr.As16()
	binary.NativeEndian.PutUint32(s.name[24:], p.path.scope)
	return unix.SizeofSockaddrInet6
}

// setSource encodes the address to send from, and returns the message's size.
func (c *control) setSource(local netip.Addr) int {
	if !local.IsValid() {
		return 0
	}
	clear(c.data[:])
	size := unix.SizeofInet6Pktinfo
	if local.Is4() {
		c.Level, c.Type, size = unix.IPPROTO_IP, unix.IP_PKTINFO, unix.SizeofInet4Pktinfo
		*(*[4]byte)(c.data[4:]) = local.As4()
	} else {
		c.Level, c.Type = unix.IPPROTO_IPV6, unix.IPV6_PKTINFO
		*(*[16]byte)(c.data[:]) = local.As16()
	}
	c.SetLen(unix.CmsgLen(size))
	return unix.CmsgSpace(size)
}
