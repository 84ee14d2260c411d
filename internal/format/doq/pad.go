package doq

import (
	"github.com/miekg/dns"

	"github.com/sig0proxy/sig0proxy/internal/format/wire"
)

var zeros [ReplyBlock]byte

// A Padding is the way that a message is made fit for QUIC, before it is signed.
type Padding struct {
	// Block is the size to whose multiple it is padded. Zero means none.
	Block int
	// Signature is the size of the one that is to follow, and so to cover the padding.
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
