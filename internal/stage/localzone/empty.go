package localzone

import (
	"encoding/binary"
	"time"

	"github.com/miekg/dns"

	"github.com/sig0proxy/sig0proxy/internal/format/wire"
)

const (
	// nobody is the mailbox in an empty zone's SOA (RFC 6303, 3).
	nobody wire.Name = "\x06nobody\x07invalid\x00"
	// ttl is short, because the upstream may come to serve the zone.
	ttl = uint32(findingLifetime / time.Second)
)

// Answer returns the reply that the empty zone of RFC 6303, 3, gives to a query. It reuses buf.
func (z *Zone) Answer(buf []byte, query *wire.Message) []byte {
	_, apex := z.contains(query.RawQName())
	rcode := dns.RcodeNameError
	switch {
	case query.EDNSVersion() > 0: // RFC 6891, 6.1.3
		return query.Reply(buf, dns.RcodeBadVers, wire.FlagRA, wire.ExtendedError{})
	case query.QClass != dns.ClassINET && query.QClass != dns.ClassANY:
		return query.Reply(buf, dns.RcodeRefused, wire.FlagRA, wire.ExtendedError{})
	case apex:
		rcode = dns.RcodeSuccess
	}
	buf = query.Reply(buf, rcode, wire.FlagAA|wire.FlagRA, wire.ExtendedError{})

	var room [32]byte // The OPT record goes last, and has no options.
	opt := append(room[:0], buf[query.QuestionEnd:]...)
	buf = buf[:query.QuestionEnd]
	section := wire.Authority
	if apex && (query.QType == dns.TypeSOA || query.QType == dns.TypeNS || query.QType == dns.TypeANY) {
		section = wire.Answer
	}
	wire.AddCount(buf, section, 1)
	if apex && query.QType == dns.TypeNS {
		return append(z.appendNS(buf), opt...)
	}
	return append(z.appendSOA(buf), opt...)
}

func (z *Zone) appendNS(buf []byte) []byte {
	return append(wire.AppendFixed(append(buf, z.apex...), dns.TypeNS, dns.ClassINET, ttl, len(z.apex)), z.apex...)
}

func (z *Zone) appendSOA(buf []byte) []byte {
	numbers := [...]uint32{1, 3600, 1200, 604800, ttl} // Serial, refresh, retry, expire and negative TTL.
	buf = wire.AppendFixed(append(buf, z.apex...), dns.TypeSOA, dns.ClassINET, ttl, len(z.apex)+len(nobody)+4*len(numbers))
	buf = append(append(buf, z.apex...), nobody...)
	for _, n := range numbers {
		buf = binary.BigEndian.AppendUint32(buf, n)
	}
	return buf
}
