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

// A slot holds the name and the control messages that one mmsghdr points to.
type slot struct {
	name    [unix.SizeofSockaddrInet6]byte
	control [2]control
}

// control is room for one control message, of which an in6_pktinfo is the largest.
type control struct {
	unix.Cmsghdr
	data [24]byte
}

// headers is the argument of recvmmsg and sendmmsg.
type headers struct {
	msgs   [batchSize]mmsghdr
	slots  [batchSize]slot
	iovecs [batchSize]unix.Iovec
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

// setData makes iovecs[i] stand for data.
func (h *headers) setData(i int, data []byte) {
	h.iovecs[i].Base = unsafe.SliceData(data) //nolint:gosec // The kernel's interface is pointers.
	h.iovecs[i].SetLen(len(data))
}

// point makes message i stand for some of the iovecs, with a name and control messages
// of the given sizes.
func (h *headers) point(i int, iovecs []unix.Iovec, nameSize, controlSize int) {
	s, m := &h.slots[i], &h.msgs[i]
	m.Msghdr = unix.Msghdr{Iov: &iovecs[0], Namelen: uint32(nameSize)}
	m.SetIovlen(len(iovecs))
	m.SetControllen(controlSize)
	if nameSize > 0 {
		m.Name = &s.name[0]
	}
	if controlSize > 0 {
		m.Control = &s.controlBytes()[0]
	}
}

func (s *slot) controlBytes() []byte {
	return unsafe.Slice((*byte)(unsafe.Pointer(&s.control)), unsafe.Sizeof(s.control)) //nolint:gosec // As above.
}

// putControl writes the header of a control message at off. It returns the message's
// data, zeroed, and its end.
func (s *slot) putControl(off int, level, kind int32, size int) (data []byte, end int) {
	b := s.controlBytes()[off : off+unix.CmsgSpace(size)]
	clear(b)
	header := (*unix.Cmsghdr)(unsafe.Pointer(&b[0])) //nolint:gosec // As above.
	header.Level, header.Type = level, kind
	header.SetLen(unix.CmsgLen(size))
	return b[unix.CmsgLen(0):], off + len(b)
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
	switch c := &s.control[0]; {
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

// setSource encodes the address to send from, if any, as the first control message,
// and returns its end.
func (s *slot) setSource(local netip.Addr) (end int) {
	var data []byte
	switch {
	case local.Is4():
		data, end = s.putControl(0, unix.IPPROTO_IP, unix.IP_PKTINFO, unix.SizeofInet4Pktinfo)
		*(*[4]byte)(data[4:]) = local.As4()
	case local.IsValid():
		data, end = s.putControl(0, unix.IPPROTO_IPV6, unix.IPV6_PKTINFO, unix.SizeofInet6Pktinfo)
		*(*[16]byte)(data) = local.As16()
	}
	return end
}

// setSegmentSize adds a control message that has the kernel cut the data into
// datagrams, and returns its end.
func (s *slot) setSegmentSize(off, size int) (end int) {
	data, end := s.putControl(off, unix.SOL_UDP, unix.UDP_SEGMENT, 2)
	binary.NativeEndian.PutUint16(data, uint16(size))
	return end
}
