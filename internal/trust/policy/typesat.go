package policy

import (
	"context"
	"errors"
	"slices"

	"github.com/miekg/dns"

	"github.com/sig0proxy/sig0proxy/internal/format/rdata"
	"github.com/sig0proxy/sig0proxy/internal/format/wire"
)

// NameTypes is what queries show of the types at a name. A server need not answer ANY in full, or
// at all (RFC 8482), so only prerequisites can rule out the types of [rdata.Types].
type NameTypes struct {
	// Types are known to be there.
	Types []uint16
	// Proven means that the zone is signed, and that the name has no private or unassigned type beyond Types.
	Proven bool
	// Partial means that the server has shown one RRset, which need not be the only one.
	Partial bool
	// Hidden is as in [ZoneData].
	Hidden bool
}

// Unseen returns the private-use types (RFC 6895, 3.1) if the name may have one that is not in Types.
// Such a record would make the server ignore a CNAME, so prerequisites have to rule it out.
func (n NameTypes) Unseen() (types []uint16) {
	const firstPrivate, lastPrivate = 65280, 65534
	for t := uint16(firstPrivate); t <= lastPrivate && n.Partial && !n.Proven; t++ {
		types = append(types, t)
	}
	return types
}

// TypesAt asks which types a zone has at a name.
func (ask Ask) TypesAt(ctx context.Context, apex, name wire.Name) (NameTypes, error) {
	zr := zoneReader{ask: ask, zone: zone{apex, dns.ClassINET}}
	return zr.typesAt(ctx, name)
}

func (zr *zoneReader) typesAt(ctx context.Context, name wire.Name) (found NameTypes, _ error) {
	if name == zr.zone.name {
		found.Types = append(found.Types, dns.TypeSOA, dns.TypeNS)
	}
	reply, err := zr.lookUp(ctx, name, dns.TypeANY)
	if err != nil {
		return found, unlessUnanswerable(err)
	}
	found.Partial = len(reply.records) > 0
	for _, r := range reply.records {
		found.Partial = found.Partial && r.Type == reply.records[0].Type && r.Type != dns.TypeCNAME
		if r.Type != dns.TypeHINFO { // The server may have synthesised it.
			found.Types = append(found.Types, r.Type)
		}
	}
	if found.Hidden = reply.hidden; found.Hidden || !isSigned(reply.message) {
		return found, nil
	}
	if found.Proven = len(reply.records) == 0 || slices.Contains(found.Types, dns.TypeCNAME); found.Proven {
		return found, nil
	}

	// The reply has the name's NSEC as its answer, or its NSEC3 as the proof that there is none.
	if reply, err = zr.lookUp(ctx, name, dns.TypeNSEC); err != nil {
		return found, unlessUnanswerable(err)
	}
	// Servers that sign on the fly list common types that are not there, so those do not count.
	listed, common := typeBitmap(reply.message, name), rdata.Types()
	found.Proven = len(listed) > 0
	found.Types = append(found.Types, slices.DeleteFunc(listed, func(t uint16) bool { return slices.Contains(common, t) })...)
	return found, nil
}

// unlessUnanswerable returns nil for the error of a question that can never be answered.
func unlessUnanswerable(err error) error {
	if errors.Is(err, errRcode) || errors.Is(err, errClass) {
		return nil
	}
	return err
}

func isSigned(reply *wire.Message) bool {
	for r := range reply.Records() {
		if r.Type == dns.TypeRRSIG {
			return true
		}
	}
	return false
}

// typeBitmap returns the types in a name's own NSEC or NSEC3 record, if the reply has that.
func typeBitmap(reply *wire.Message, name wire.Name) []uint16 {
	for r := range reply.Records() {
		if r.Type != dns.TypeNSEC && r.Type != dns.TypeNSEC3 {
			continue
		}
		rr, _, _ := dns.UnpackRR(reply.Bytes, r.Start) // What is malformed lists nothing.
		if nsec, ok := rr.(*dns.NSEC); ok && reply.Owner(r) == name {
			return nsec.TypeBitMap
		}
		if nsec3, ok := rr.(*dns.NSEC3); ok && nsec3.Match(name.String()) {
			return nsec3.TypeBitMap
		}
	}
	return nil
}
