// Package simpledns has the provers for Simple Secure DNS. A [Server] adds a zone's proofs to the replies
// of a server that knows nothing of them. A [Resolver] lets nothing pass under its anchors that is
// not proven.
//
// Both are safe for concurrent use. Their errors are refusals.
package simpledns

import (
	"slices"

	"github.com/miekg/dns"

	"github.com/sig0proxy/sig0proxy/internal/format/wire"
	"github.com/sig0proxy/sig0proxy/internal/stage/hop"
	"github.com/sig0proxy/sig0proxy/internal/stage/prove"
	"github.com/sig0proxy/sig0proxy/internal/stage/refusal"
)

// A message is a reply, taken apart. Its flags include the header's part of the RCODE.
type message struct {
	flags                         uint16
	answer, authority, additional []wire.RR
}

func takeApart(m *wire.Message) (parts message, err error) {
	parts.flags = wire.Flags(m.Bytes)
	for i, records := range []*[]wire.RR{&parts.answer, &parts.authority, &parts.additional} {
		if *records, err = m.RRs(wire.Answer + wire.Section(i)); err != nil {
			return parts, refusal.BadReply.Because(err)
		}
	}
	return parts, nil
}

// ownReply begins a reply that is not made from an upstream's.
func ownReply(query *wire.Message, flags uint16, rcode int) message {
	flags |= wire.FlagQR | wire.Flags(query.Bytes)&(wire.FlagRD|wire.FlagCD)
	return message{flags: flags | uint16(rcode), additional: ownOPT(query)}
}

// ownOPT returns an OPT record with the query's DO, if the query has one.
func ownOPT(query *wire.Message) []wire.RR {
	const flagDO = 1 << 15
	if !query.HasEDNS() {
		return nil
	}
	return []wire.RR{{Owner: string(wire.Root), Type: dns.TypeOPT, Class: wire.OwnUDPSize, TTL: query.OPT.TTL & flagDO}}
}

// addProofs puts those of the type that was asked for in the answer, and the rest before any OPT.
func (m *message) addProofs(proofs []wire.RR, qtype uint16) {
	var rest []wire.RR
	for _, r := range proofs {
		if r.Type == qtype {
			m.answer = append(m.answer, r)
		} else {
			rest = append(rest, r)
		}
	}
	m.additional = slices.Concat(rest, m.additional)
}

// pack returns m as the reply to a query. It takes from origin what is known of where m came from.
func (m *message) pack(req prove.Request, query *wire.Message, origin hop.Reply) (hop.Reply, error) {
	b := wire.NewBuilder(m.flags, string(query.RawQName()), query.QType, query.QClass)
	b.AddCompressed(wire.Answer, m.answer...)
	b.AddCompressed(wire.Authority, m.authority...)
	b.AddCompressed(wire.Additional, m.additional...)
	packed, err := b.Bytes()
	if err != nil {
		return hop.Reply{}, refusal.ReplyTooLarge
	}
	return scan(req, packed, origin)
}

func scan(req prove.Request, packed []byte, origin hop.Reply) (hop.Reply, error) {
	origin.Message, origin.Survivors = new(wire.Message), nil
	if err := origin.Scan(packed, req.Target.Verifier.Type); err != nil {
		return hop.Reply{}, refusal.BadReply.Because(err)
	}
	return origin, nil
}

func hasUnknownEDNS(query *wire.Message) bool { return uint8(query.OPT.TTL>>16) > 0 }

// badVersion returns what RFC 6891, 6.1.3 wants for a query that [hasUnknownEDNS].
func badVersion(req prove.Request, query *wire.Message) (hop.Reply, error) {
	return scan(req, query.Reply(nil, dns.RcodeBadVers, 0, wire.ExtendedError{}), hop.Reply{})
}

func isInternet(class uint16) bool { return class == dns.ClassINET || class == dns.ClassANY }

// isConclusive reports whether an RCODE says something of a name, and not of the server.
func isConclusive(rcode int) bool {
	return rcode == dns.RcodeSuccess || rcode == dns.RcodeNameError || rcode == dns.RcodeYXDomain
}
