package doq

import (
	"github.com/miekg/dns"

	"github.com/sig0proxy/sig0proxy/internal/format/wire"
)

var zeros [ReplyBlock]byte

// A Padding says how a message is prepared for QUIC, before it is signed.
type Padding struct {
	// The message is padded to a multiple of Block. Zero means no padding.
	Block int
	// Signature is the size of the signature that will be added after the padding.
	Signature   int
	SIGZEROType uint16
}

// Apply returns msg without the keepalive option, and padded if there is room. It adds an
// OPT record to a message that has none, and says so. It works in place, and leaves a
// message that is signed or malformed as it is.
func (p Padding) Apply(msg []byte) (_ []byte, addedOPT bool) {
	const optionHeader, emptyOPT = 4, 11
	var m wire.Message
	if m.Scan(msg, p.SIGZEROType) != nil || m.Signatures > 0 {
		return msg, false
	}
	for _, code := range [...]uint16{dns.EDNS0TCPKEEPALIVE, dns.EDNS0PADDING} {
		if _, found := m.Option(code); found {
			if msg = m.WithoutOption(msg, code); m.Scan(msg, p.SIGZEROType) != nil {
				return msg, false
			}
		}
	}
	size := len(msg) + optionHeader + p.Signature
	if !m.HasEDNS() {
		size += emptyOPT
	}
	if p.Block == 0 || size > wire.MaxSize {
		return msg, false
	}
	return m.WithOption(msg, dns.EDNS0PADDING, zeros[:min((p.Block-size%p.Block)%p.Block, wire.MaxSize-size)]), !m.HasEDNS()
}
