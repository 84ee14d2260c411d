package wire

import (
	"crypto/rand"

	"github.com/miekg/dns"
)

// OptionNonce is in the range for local use (RFC 6891, 9). A server ignores an option
// that it does not know (6.1.2).
const OptionNonce uint16 = 65320

const nonceSize = 12

// WithNonce returns m with a random option in place of any that it had, as
// [Message.WithOption] does.
//
// A signature covers the body, the Original ID and the time in seconds. Two requests can
// have all three in common, and a server would then take the second for a replay.
func (m *Message) WithNonce(buf []byte) []byte {
	var nonce [nonceSize]byte
	_, _ = rand.Read(nonce[:]) // It never fails.
	return m.WithOption(buf, OptionNonce, nonce[:])
}

// WithoutNonce returns m, the reply to a request that was given a nonce, as it would have
// been otherwise. hadEDNS says whether that request had an OPT record of its own.
func (m *Message) WithoutNonce(buf []byte, hadEDNS bool) []byte {
	if hadEDNS {
		return m.WithoutOption(buf, OptionNonce) // Some servers echo what they do not know.
	}
	rcode := m.Rcode()
	switch {
	case rcode == dns.RcodeBadTime:
		rcode = dns.RcodeNotAuth
	case rcode > int(rcodeMask): // Its lower bits alone could read as success.
		rcode = dns.RcodeServerFailure
	}
	buf = m.WithoutEDNS(buf)
	SetFlags(buf, Flags(buf)&^rcodeMask|uint16(rcode))
	return buf
}
