// Package whoami is the query by which a client asks the proxy which address it comes from.
// It is for TXT in class CH, and the answer is the address as text.
package whoami

import (
	"net/netip"

	"github.com/miekg/dns"

	"github.com/sig0proxy/sig0proxy/internal/format/wire"
)

// Name is the name that is asked for.
const Name wire.Name = "\x06whoami\x09sig0proxy\x00"

// Query returns the query, with a random ID.
func Query() *dns.Msg {
	m := new(dns.Msg).SetQuestion(Name.String(), dns.TypeTXT).SetEdns0(wire.OwnUDPSize, false)
	m.Question[0].Qclass, m.RecursionDesired = dns.ClassCHAOS, false
	return m
}

// Is reports whether m is the query.
func Is(m *wire.Message) bool {
	return m.QClass == dns.ClassCHAOS && m.QType == dns.TypeTXT && !m.IsPrivileged() && m.QName() == Name
}

// Answer returns the reply to the query, with a TTL of 0. It reuses buf.
func Answer(buf []byte, query *wire.Message, from netip.Addr) []byte {
	buf = query.Reply(buf, dns.RcodeSuccess, wire.FlagAA, wire.ExtendedError{})
	text, opt := from.String(), string(buf[query.QuestionEnd:])
	buf = wire.AppendFixed(append(buf[:query.QuestionEnd], Name...), dns.TypeTXT, dns.ClassCHAOS, 0, 1+len(text))
	wire.AddCount(buf, wire.Answer, 1)
	return append(append(append(buf, byte(len(text))), text...), opt...)
}

// AddressIn returns the address in a reply.
func AddressIn(reply *dns.Msg) (_ netip.Addr, found bool) {
	for _, rr := range reply.Answer {
		if txt, ok := rr.(*dns.TXT); ok && txt.Hdr.Class == dns.ClassCHAOS && len(txt.Txt) == 1 {
			addr, err := netip.ParseAddr(txt.Txt[0])
			return addr, err == nil && addr.Zone() == ""
		}
	}
	return netip.Addr{}, false
}
