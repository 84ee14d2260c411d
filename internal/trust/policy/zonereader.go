package policy

import (
	"context"
	"errors"
	"fmt"

	"github.com/miekg/dns"

	"github.com/sig0proxy/sig0proxy/internal/format/wire"
)

// maxQueries bounds the queries that one update can cause.
const maxQueries = 256

var (
	errOffline        = errors.New("the upstream is not asked yet")
	errRcode          = errors.New("the reply has RCODE")
	errNoUpstream     = errors.New("there is no upstream to ask")
	errClass          = errors.New("it depends on what the zone holds, and the proxy can look that up only in class IN")
	errTooManyQueries = fmt.Errorf("checking it would take more than %d queries; split the update", maxQueries)
)

// A zoneReader asks the upstream about one zone, and asks each question only once.
type zoneReader struct {
	ask  Ask
	zone zone
	// offline makes a question fail with errOffline, unless it has been asked already.
	offline bool
	replies map[question]zoneReply
	// nameServers are the targets of the zone's NS records. The zero Name stands for one that
	// cannot be read, and so could be any.
	nameServers map[wire.Name]bool
}

type question struct {
	name  wire.Name
	qtype uint16
}

// A zoneReply is an authoritative reply or a referral. A referral never leads to a grant.
type zoneReply struct {
	message *wire.Message
	// records are those of the name and type asked for.
	records []wire.Record
	// apex is the zone that contains the name, if the reply shows it.
	apex wire.Name
	// alias is set if the answer is a CNAME. The other fields are then about its target.
	alias bool
	// hidden is set if a zone cut or a DNAME hides what our zone has at the name.
	hidden bool
	err    error
}

// lacks reports whether the zone is known to have no records of a name and type.
func (zr *zoneReader) lacks(ctx context.Context, name wire.Name, rrtype uint16) (bool, error) {
	apex := name == zr.zone.name
	if rrtype == dns.TypeSOA || rrtype == dns.TypeNS && apex { // RFC 1035, 5.2
		return !apex, nil
	}
	reply, err := zr.lookUp(ctx, name, rrtype)
	return err == nil && !reply.hidden && len(reply.records) == 0, err
}

// zoneOf returns the apex of the zone that contains a name, or the zero Name if that
// is not one of the upstream's.
func (zr *zoneReader) zoneOf(ctx context.Context, name wire.Name) (wire.Name, error) {
	for ; name.Within(zr.zone.name); name = name.Parent() {
		switch reply, err := zr.lookUp(ctx, name, dns.TypeSOA); {
		case err != nil, !wire.Has(reply.message.Bytes, wire.FlagAA):
			return "", err
		case reply.alias: // A CNAME is never at a zone cut, so its parent is in the same zone.
		case reply.apex == "":
			return "", fmt.Errorf("asking the upstream for %s SOA: the reply does not name the zone", name)
		default:
			return reply.apex, nil
		}
	}
	return "", nil
}

// isNameServer reports whether the zone's own NS records point to a name.
func (zr *zoneReader) isNameServer(ctx context.Context, name wire.Name) (bool, error) {
	reply, err := zr.lookUp(ctx, zr.zone.name, dns.TypeNS)
	if err == nil && len(reply.records) == 0 {
		err = fmt.Errorf("asking the upstream for %s NS: the reply has none", zr.zone.name)
	}
	if err == nil && zr.nameServers == nil {
		zr.nameServers = map[wire.Name]bool{}
		for _, r := range reply.records {
			var target wire.Name
			if _, err := wire.SkipName(reply.message.Bytes[:r.End], r.Data); err == nil {
				target = wire.NameAt(reply.message.Bytes, r.Data)
			}
			zr.nameServers[target] = true
		}
	}
	return zr.nameServers[name] || zr.nameServers[""], err
}

func (zr *zoneReader) lookUp(ctx context.Context, name wire.Name, qtype uint16) (zoneReply, error) {
	q := question{name, qtype}
	reply, known := zr.replies[q]
	switch {
	case known:
		return reply, reply.err
	case zr.offline:
		return reply, errOffline
	case zr.zone.class != dns.ClassINET:
		return reply, errClass
	case len(zr.replies) == maxQueries:
		return reply, errTooManyQueries
	case zr.replies == nil:
		zr.replies = map[question]zoneReply{}
	}
	reply, err := zr.query(ctx, q)
	if err != nil {
		reply = zoneReply{err: fmt.Errorf("asking the upstream for %s %s: %w", name, dns.Type(qtype), err)}
	}
	zr.replies[q] = reply
	return reply, reply.err
}

func (zr *zoneReader) query(ctx context.Context, q question) (zoneReply, error) {
	if zr.ask == nil {
		return zoneReply{}, errNoUpstream
	}
	m, err := zr.ask(ctx, q.name, q.qtype)
	switch {
	case err != nil:
		return zoneReply{}, err
	case m.Rcode() != dns.RcodeSuccess && m.Rcode() != dns.RcodeNameError:
		return zoneReply{}, fmt.Errorf("%w %d %s", errRcode, m.Rcode(), dns.RcodeToString[m.Rcode()])
	case wire.Has(m.Bytes, wire.FlagTC):
		return zoneReply{}, errors.New("the reply is truncated")
	}
	reply, referral := zr.read(m, q)
	switch {
	case wire.Has(m.Bytes, wire.FlagAA):
		return reply, nil
	case referral:
		return zoneReply{message: m, hidden: true}, nil
	}
	return zoneReply{}, errors.New("the reply is not authoritative")
}

// read interprets m, and reports whether it delegates the name away from our zone.
func (zr *zoneReader) read(m *wire.Message, q question) (reply zoneReply, referral bool) {
	reply.message = m
	for r := range m.Records() {
		owner := m.Owner(r)
		if r.Section == wire.Additional || !q.name.Within(owner) {
			continue
		}
		switch inAnswer := r.Section == wire.Answer; {
		case inAnswer && owner == q.name && (r.Type == q.qtype || q.qtype == dns.TypeANY):
			reply.records = append(reply.records, r)
		case inAnswer && owner == q.name && r.Type == dns.TypeCNAME:
			reply.alias = true
		case inAnswer && owner != q.name && r.Type == dns.TypeDNAME:
			reply.hidden = true
		case !inAnswer && r.Type == dns.TypeNS && isBelow(owner, zr.zone.name):
			referral = true
		}
		if r.Type == dns.TypeSOA {
			reply.apex = owner
		}
	}
	if !reply.alias && (referral || reply.apex != "" && reply.apex != zr.zone.name) {
		reply.hidden = true
	}
	return reply, referral
}
