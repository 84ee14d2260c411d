package validate

import (
	"github.com/miekg/dns"

	"github.com/sig0proxy/sig0proxy/internal/format/wire"
	"github.com/sig0proxy/sig0proxy/internal/trust/dnssec"
)

// The flags in an OPT record's TTL.
const (
	flagDO = 1 << 15
	flagCO = 1 << 14 // RFC 9824, 5.1
)

func ednsVersion(m *wire.Message) uint8 { return uint8(m.OPT.TTL >> 16) }

func opt(ttl uint32, options []byte) wire.RR {
	return wire.RR{Owner: string(wire.Root), Type: dns.TypeOPT, Class: wire.OwnUDPSize, TTL: ttl, Data: string(options)}
}

// about begins a message with the question of a query. The hop and the answer stage
// give it its ID.
func about(query *wire.Message, flags uint16) *wire.Builder {
	return wire.NewBuilder(flags, string(query.RawQName()), query.QType, query.QClass)
}

// forValidator returns a client's query, asking for signatures, and for bogus data too:
// the upstream's anchors and clock are not ours (RFC 6840, 5.9).
func forValidator(query *wire.Message) ([]byte, error) {
	b := about(query, wire.Flags(query.Bytes)&wire.FlagRD|wire.FlagCD)
	b.Add(wire.Additional, opt(query.OPT.TTL&^flagCO|flagDO, query.Data(query.OPT)))
	return b.Bytes()
}

// asSent returns a query for q with the client's own flags and options, and no others.
func asSent(query *wire.Message, q dnssec.Question) ([]byte, error) {
	name := string(q.Name)
	if q.Name == query.QName() {
		name = string(query.RawQName())
	}
	b := wire.NewBuilder(wire.Flags(query.Bytes)&(wire.FlagRD|wire.FlagAD), name, q.Type, query.QClass)
	if query.HasEDNS() {
		b.Add(wire.Additional, opt(query.OPT.TTL, query.Data(query.OPT)))
	}
	return b.Bytes()
}

// forClient builds the client's reply from a verdict. It keeps the upstream's AA, RA and EDNS options.
func forClient(query, upstream *wire.Message, v dnssec.ValidatedReply) ([]byte, error) {
	flags := wire.FlagQR | wire.Flags(query.Bytes)&wire.FlagRD | wire.Flags(upstream.Bytes)&(wire.FlagAA|wire.FlagRA)
	if v.Secure && (query.DO() || wire.Has(query.Bytes, wire.FlagAD)) { // RFC 6840, 5.8
		flags |= wire.FlagAD
	}
	ednsFlags := query.OPT.TTL & flagDO
	// RFC 9824, 5: only a validator that does not expect it would mind the true RCODE.
	if v.Compact && (!query.DO() || query.OPT.TTL&flagCO != 0) {
		v.Rcode, ednsFlags = dns.RcodeNameError, query.OPT.TTL&(flagDO|flagCO)
	}
	const headerBits = 0xF
	if v.Rcode > headerBits && !query.HasEDNS() {
		v.Rcode = dns.RcodeServerFailure
	}
	b := about(query, flags|uint16(v.Rcode&headerBits))
	b.AddCompressed(wire.Answer, v.Answer...)
	b.AddCompressed(wire.Authority, v.Authority...)
	b.AddCompressed(wire.Additional, v.Additional...)
	if query.HasEDNS() {
		b.Add(wire.Additional, opt(uint32(v.Rcode>>4)<<24|ednsFlags, upstream.Data(upstream.OPT)))
	}
	return b.Bytes()
}
