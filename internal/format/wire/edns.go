package wire

import (
	"iter"

	"github.com/miekg/dns"
)

const (
	// OwnUDPSize is the payload size in OPT records of our own making. It fits
	// any IPv6 path without fragments.
	OwnUDPSize = 1232

	flagDO           = 1 << 15
	optionHeaderSize = 4
)

// HasEDNS reports whether m has an OPT record.
func (m *Message) HasEDNS() bool { return m.OPT.Type != 0 }

// UDPSize returns the largest datagram that the sender of m can take.
func (m *Message) UDPSize() int { return max(MinUDPSize, int(m.OPT.Class)) }

// DO reports whether the sender of m wants DNSSEC records.
func (m *Message) DO() bool { return m.OPT.TTL&flagDO != 0 }

// Rcode returns the whole RCODE, with the upper bits from the OPT record.
func (m *Message) Rcode() int { return int(m.OPT.TTL>>24)<<4 | Rcode(m.Bytes) }

// WholeRcode is [Message.Rcode] for a message that has not been scanned. If that is malformed, it
// returns the header's part.
func WholeRcode(msg []byte) int {
	var m Message
	if _, err := m.scan(msg, TypeSIGZERO); err != nil {
		return Rcode(msg)
	}
	return m.Rcode()
}

// EDNSVersion returns the version in m's OPT record, or 0 if it has none.
func (m *Message) EDNSVersion() uint8 { return uint8(m.OPT.TTL >> 16) }

// Options yields the code and value of each whole EDNS option.
func (m *Message) Options() iter.Seq2[uint16, []byte] {
	return func(yield func(uint16, []byte) bool) {
		for data := m.Data(m.OPT); len(data) >= optionHeaderSize; {
			end := optionHeaderSize + int(be.Uint16(data[2:]))
			if end > len(data) || !yield(be.Uint16(data), data[optionHeaderSize:end]) {
				return
			}
			data = data[end:]
		}
	}
}

// An ExtendedError says why a request failed (RFC 8914). One without text is
// left out.
type ExtendedError struct {
	Code uint16
	Text string
}

// appendOPT adds an OPT record to the end of msg.
func appendOPT(msg []byte, rcode int, do bool, why ExtendedError) []byte {
	ttl := uint32(rcode>>4) << 24
	if do {
		ttl |= flagDO
	}
	size := 0
	if why.Text != "" {
		size = optionHeaderSize + 2 + len(why.Text)
	}
	msg = AppendFixed(append(msg, Root...), dns.TypeOPT, OwnUDPSize, ttl, size)
	if size > 0 {
		msg = be.AppendUint16(msg, dns.EDNS0EDE)
		msg = be.AppendUint16(msg, uint16(size-optionHeaderSize))
		msg = append(be.AppendUint16(msg, why.Code), why.Text...)
	}
	AddCount(msg, Additional, 1)
	return msg
}
