package doq

import (
	"github.com/miekg/dns"

	"github.com/sig0proxy/sig0proxy/internal/format/wire"
)

var zeros [ReplyBlock]byte

// Fit returns msg, which has no signature yet, without the keepalive option and padded to
// a multiple of block, unless that is zero or there is no room. The padding allows for a
// signature of the given size, which covers it. Fit adds an OPT record to a message that
// has none, and says so. It works in place, and leaves a malformed message as it is.
func Fit(msg []byte, block, signature int) (_ []byte, addedOPT bool) {
	const optionHeader, emptyOPT = 4, 11
	var m wire.Message
	for _, code := range [...]uint16{dns.EDNS0TCPKEEPALIVE, dns.EDNS0PADDING} {
		if m.Scan(msg, wire.TypeSIGZERO) != nil || m.Signatures > 0 {
			return msg, false
		}
		msg = m.WithoutOption(msg, code)
	}
	if block == 0 || m.Scan(msg, wire.TypeSIGZERO) != nil {
		return msg, false
	}
	size := len(msg) + optionHeader + signature
	if !m.HasEDNS() {
		size += emptyOPT
	}
	if size > wire.MaxSize {
		return msg, false
	}
	return m.WithOption(msg, dns.EDNS0PADDING, zeros[:min((block-size%block)%block, wire.MaxSize-size)]), !m.HasEDNS()
}
