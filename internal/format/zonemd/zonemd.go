// Package zonemd checks a zone against its ZONEMD records (RFC 8976), in the SIMPLE
// scheme with SHA-384 or SHA-512. It knows nothing of who signed them.
//
// A Zone belongs to one goroutine. A Room is safe for concurrent use.
package zonemd

import (
	"bytes"
	"cmp"
	"crypto/sha512"
	"encoding/binary"
	"errors"
	"fmt"
	"hash"
	"slices"
	"strings"

	"github.com/miekg/dns"

	"github.com/sig0proxy/sig0proxy/internal/format/wire"
)

// Errors other than these mean that the zone is not what its publisher made.
var (
	ErrMissing  = errors.New("the zone has no ZONEMD")
	ErrTooLarge = errors.New("the zone does not fit in the memory for digests")
)

const (
	schemeSimple = 1
	// maxDigests bounds the ZONEMD records and their signatures, which take no room.
	maxDigests = 32
	// entryCost covers an entry, its owner, and what a growing slice has spare.
	entryCost = 112
)

var hashes = map[uint8]func() hash.Hash{dns.ZoneMDHashAlgSHA384: sha512.New384, dns.ZoneMDHashAlgSHA512: sha512.New}

// A Room is the memory of one zone. The whole zone must be kept, since a digest covers
// the records in canonical order, and a transfer has them in any order.
type Room interface {
	// Grow reports whether the zone may take this many more bytes.
	Grow(bytes int) bool
	// Release gives them all back.
	Release()
}

// A Zone collects records, in any order. Close gives back its memory.
type Zone struct {
	apex  wire.Name
	class uint16

	room Room
	// full is set once the records have been dropped for lack of memory.
	full    bool
	entries []entry

	serial  string
	digests []wire.RR
	fault   error
}

type entry struct {
	*owner
	rrtype uint16
	ttl    uint32
	data   []byte
}

type owner struct {
	name wire.Name
	// order sorts as the name does (RFC 4034, 6.1).
	order string
}

// New returns an empty zone.
func New(apex wire.Name, class uint16, room Room) *Zone {
	return &Zone{apex: apex, class: class, room: room}
}

// Add takes a record.
func (z *Zone) Add(l wire.RR) {
	const soaNumbers = 20
	switch name := l.Name(); {
	case !name.Within(z.apex): // 3.3.1.1: it is no part of the zone, and a server ignores it.
	case l.Class != z.class:
		z.fault = fmt.Errorf("%s has a record of class %s", name, dns.Class(l.Class))
	case name == z.apex && l.Covered() == dns.TypeZONEMD:
		z.addDigest(l)
	default:
		if name == z.apex && l.Type == dns.TypeSOA && len(l.Data) > soaNumbers {
			z.serial = l.Data[len(l.Data)-soaNumbers:][:4]
		}
		z.keep(name, l)
	}
}

func (z *Zone) addDigest(l wire.RR) {
	switch {
	case slices.ContainsFunc(z.digests, func(d wire.RR) bool { return d.Type == l.Type && d.Data == l.Data }):
	case len(z.digests) == maxDigests:
		z.fault = fmt.Errorf("there are more than %d ZONEMD records and signatures on them", maxDigests)
	default:
		z.digests = append(z.digests, l)
	}
}

func (z *Zone) keep(name wire.Name, l wire.RR) {
	if z.full {
		return
	}
	e, cost := entry{rrtype: l.Type, ttl: l.TTL, data: l.CanonicalData()}, entryCost
	if n := len(z.entries); n > 0 && z.entries[n-1].name == name {
		e.owner = z.entries[n-1].owner
	} else {
		e.owner = &owner{name, name.SortKey()}
		cost += len(e.name) + len(e.order)
	}
	cost += cap(e.data)
	z.entries = append(z.entries, e)
	if !z.room.Grow(cost) {
		z.Close()
	}
}

// Close frees the records.
func (z *Zone) Close() {
	z.room.Release()
	z.entries, z.full = nil, true
}

// HasSerial reports whether the zone's SOA has come, with this serial.
func (z *Zone) HasSerial(serial uint32) bool {
	return z.serial != "" && binary.BigEndian.Uint32([]byte(z.serial)) == serial
}

// TooLarge reports whether the zone has outgrown its room.
func (z *Zone) TooLarge() bool { return z.full }

// Digests returns the ZONEMD records at the apex so far, and the signatures on them.
func (z *Zone) Digests() []wire.RR { return z.digests }

// HasDigest reports whether a ZONEMD is among them.
func (z *Zone) HasDigest() bool {
	return slices.ContainsFunc(z.digests, func(l wire.RR) bool { return l.Type == dns.TypeZONEMD })
}

// Verify returns nil if one of the zone's digests matches (4).
func (z *Zone) Verify() error {
	switch {
	case !z.HasDigest():
		return ErrMissing
	case z.fault != nil:
		return z.fault
	case z.full:
		return ErrTooLarge
	}
	slices.SortFunc(z.entries, compare)
	// Of two copies with different TTLs a server might keep either, so both are hashed.
	z.entries = slices.CompactFunc(z.entries, func(a, b entry) bool { return compare(a, b) == 0 })
	failure := errors.New("no ZONEMD has a scheme and hash that are supported")
	for _, d := range z.digests {
		const head = 6 // serial, scheme and hash
		if d.Type != dns.TypeZONEMD || len(d.Data) < head || d.Data[4] != schemeSimple || hashes[d.Data[5]] == nil {
			continue
		}
		rival := func(o wire.RR) bool {
			return o.Type == d.Type && len(o.Data) >= head && o.Data[4:head] == d.Data[4:head] && o.Data != d.Data
		}
		switch {
		case slices.ContainsFunc(z.digests, rival):
			failure = errors.New("two ZONEMD records have the same scheme and hash")
		case d.Data[:4] != z.serial:
			failure = fmt.Errorf("the ZONEMD is for serial %d, which is not the zone's", binary.BigEndian.Uint32([]byte(d.Data)))
		case d.Data[head:] != string(z.sum(hashes[d.Data[5]]())):
			failure = errors.New("the records do not match the ZONEMD")
		default:
			return nil
		}
	}
	return failure
}

func compare(a, b entry) int {
	if c := cmp.Or(strings.Compare(a.order, b.order), cmp.Compare(a.rrtype, b.rrtype)); c != 0 {
		return c
	}
	return cmp.Or(bytes.Compare(a.data, b.data), cmp.Compare(a.ttl, b.ttl))
}

func (z *Zone) sum(h hash.Hash) []byte {
	var buf []byte
	for _, e := range z.entries {
		buf = append(wire.AppendFixed(append(buf[:0], e.name...), e.rrtype, z.class, e.ttl, len(e.data)), e.data...)
		h.Write(buf)
	}
	return h.Sum(nil)
}
