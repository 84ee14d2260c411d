package answercache

import (
	"encoding/binary"
	"math"
	"slices"
	"time"

	"github.com/miekg/dns"

	"github.com/sig0proxy/sig0proxy/internal/format/wire"
)

const (
	maxKeySize = wire.MaxNameSize + 11
	// maxAnswerSize and maxNames bound an entry's memory: names are kept expanded.
	maxAnswerSize  = 4096
	maxNames       = 32
	maxTTL         = 24 * 60 * 60
	maxNegativeTTL = 60 * 60
	ttlBeforeData  = 6 // TTL and RDLENGTH
)

var be = binary.BigEndian

// Cacheable reports whether the answer to an unsigned ordinary query could serve another client. It
// could not if the query has an EDNS option that may change the answer: a client subnet, or any
// unknown one.
func Cacheable(query *wire.Message) bool {
	// These are asked in order to learn of a change: a KEY by a proxy behind us, and an
	// SOA by secondaries and update clients. ANY can bring either.
	if t := query.QType; t == dns.TypeKEY || t == dns.TypeSOA || t == dns.TypeANY {
		return false
	}
	for code := range query.Options() {
		if !concernsHop(code) {
			return false
		}
	}
	return query.RawQName() != nil && !query.HasRecords()
}

func concernsHop(option uint16) bool {
	return option == dns.EDNS0COOKIE || option == dns.EDNS0PADDING || option == dns.EDNS0TCPKEEPALIVE
}

// appendKey appends the question and every flag, in the header and in EDNS.
func appendKey(key []byte, query *wire.Message) []byte {
	key = wire.Lower(append(key, query.RawQName()...))
	key = be.AppendUint16(be.AppendUint16(key, query.QType), query.QClass)
	key = be.AppendUint16(key, wire.Flags(query.Bytes))
	if query.HasEDNS() {
		key = be.AppendUint32(key, query.OPT.TTL)
	}
	return key
}

// An Answer is a reply with nothing left in it that belongs to one client.
type Answer struct {
	// Protected says whether it came over a protected hop.
	Protected bool

	key      string
	message  []byte
	ttls     []uint16 // offsets in message
	names    []wire.Name
	fetched  time.Time
	lifetime time.Duration // Zero for one that is shared but not kept.
	epoch    uint64        // Guarded by its shard's lock.

	// keepUntil is how long it may stand in for a fresh answer. It is zero if it never may.
	keepUntil time.Time
	// proven means that its AD is ours. expired marks the copy that stands in.
	proven, expired bool
}

// newAnswer returns nil for a reply that cannot be shared.
func newAnswer(reply *wire.Message) *Answer {
	if wire.Has(reply.Bytes, wire.FlagTC) || reply.RawQName() == nil || reply.BodyEnd > maxAnswerSize {
		return nil
	}
	switch reply.Rcode() {
	case dns.RcodeSuccess, dns.RcodeNameError, dns.RcodeServerFailure, dns.RcodeRefused:
	default: // BADCOOKIE, FORMERR and the like are about one client's query.
		return nil
	}
	a := &Answer{message: reply.Stripped(nil), names: []wire.Name{reply.QName()}}
	if !a.dropOptions(reply) {
		return nil
	}
	a.lifetime = time.Duration(a.index(reply)) * time.Second
	return a
}

// dropOptions keeps, of the EDNS options, only the extended errors.
func (a *Answer) dropOptions(reply *wire.Message) bool {
	opt := reply.OPT
	if opt.Data == opt.End {
		return true
	}
	if opt.End != reply.BodyEnd {
		return false // Records would move, and pointers with them.
	}
	a.message = a.message[:opt.Data]
	for code, value := range reply.Options() {
		if code == dns.EDNS0EDE {
			a.message = append(be.AppendUint16(be.AppendUint16(a.message, code), uint16(len(value))), value...)
		} else if !concernsHop(code) {
			return false
		}
	}
	be.PutUint16(a.message[opt.Data-2:], uint16(len(a.message)-opt.Data))
	return true
}

// index notes the TTLs and names, and returns how long the answer may be cached.
func (a *Answer) index(reply *wire.Message) uint32 {
	lifetime, hasSOA, hasData := uint32(maxTTL), false, false
	for r := range reply.Records() {
		if r.Type == dns.TypeOPT {
			continue
		}
		ttl := min(r.TTL, maxTTL)
		if r.TTL > math.MaxInt32 { // RFC 2181, 8
			ttl = 0
		}
		if minimum, ok := reply.NegativeTTL(r); ok && r.Section == wire.Authority { // RFC 2308, 5
			ttl, hasSOA = min(ttl, minimum, maxNegativeTTL), true
		}
		hasData = hasData || r.Section == wire.Answer && r.Type == reply.QType
		lifetime = min(lifetime, ttl)
		a.ttls = append(a.ttls, uint16(r.Data-ttlBeforeData))
		be.PutUint32(a.message[r.Data-ttlBeforeData:], ttl)
		a.mention(reply.Owner(r))
		if end, err := wire.SkipName(reply.Bytes, r.Data); r.Type == dns.TypeCNAME && err == nil && end == r.End {
			a.mention(wire.NameAt(reply.Bytes, r.Data))
		}
	}
	if len(a.names) > maxNames {
		return 0
	}
	// RFC 2308, 5: a negative answer without an SOA has no TTL. That is also true at the end of a
	// chain of CNAMEs.
	if rcode := reply.Rcode(); rcode == dns.RcodeSuccess && (hasData || hasSOA) || rcode == dns.RcodeNameError && hasSOA {
		return lifetime
	}
	return 0
}

func (a *Answer) mention(name wire.Name) {
	if len(a.names) <= maxNames && !slices.Contains(a.names, name) {
		a.names = append(a.names, name)
	}
}

// For builds, in buf, the reply to a query: its ID, its spelling of the name, and
// the TTLs that are left.
func (a *Answer) For(buf []byte, query *wire.Message, now time.Time) []byte {
	buf = append(buf[:0], a.message...)
	wire.SetID(buf, wire.ID(query.Bytes))
	copy(buf[wire.HeaderSize:], query.RawQName())
	if age := uint32(max(0, now.Sub(a.fetched)/time.Second)); age > 0 {
		for _, off := range a.ttls {
			ttl := be.Uint32(buf[off:])
			be.PutUint32(buf[off:], ttl-min(age, ttl))
		}
	}
	if a.expired && query.HasEDNS() {
		return withExpiredError(buf)
	}
	return buf
}
