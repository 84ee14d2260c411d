package entry

import (
	"encoding/binary"
	"errors"
	"fmt"

	"github.com/miekg/dns"

	"github.com/sig0proxy/sig0proxy/internal/format/wire"
	"github.com/sig0proxy/sig0proxy/internal/state/ledger"
)

// formatVersion begins the value that the ledger stores for a name. These follow it:
//
//   - The kind, in a byte: 0 records, 1 host, 2 instance, 3 claim.
//   - The end of the lock and the next try, in 8 bytes each.
//   - Strings: the zone, the holder's key, its source, and an instance's host.
//   - The number of a host's instances, and each one's name.
//   - To the end, each record. Strings: its owner, empty if that is the entry's name; its data;
//     its writer, unless that is the holder. Numbers: its type, its TTL, and its expiry or 0.
//
// A number is an unsigned varint, and a string follows its length. Times are in Unix
// milliseconds, and names in wire format.
//
// Three things are stored where the first readers of this version pass over them, so that
// such replicas can share a ledger with ours. When they write an entry, they lose the first two:
//
//   - Above the 16 bits of a type: the time by which the holder's own lease outlasts the expiry.
//   - Above the 32 bits of a TTL: 1 if the entry is adopted, and 2 if the lease is implied.
//   - A release is a last record of type TXT, with the writer "r". Its one string is the stage,
//     in a byte, and why it has failed. It expires when it is due. It is never in the zone.
const formatVersion = 1

const (
	typeBits                 = 16
	adoptedFlag, impliedFlag = 1 << 32, 2 << 32
	// mostWhy fits a release into one string of a TXT record.
	mostWhy = 254
)

var errDamaged = errors.New("it is damaged")

// Encode returns the entry as it is stored. An empty one has no value, which removes it.
func (e *Entry) Encode() ledger.Entry {
	stored := ledger.Entry{Name: string(e.Name), Version: e.Version}
	if e.Empty() {
		return stored
	}
	// These two have a fixed size, so that locking a name takes no room.
	b := encoder(binary.BigEndian.AppendUint64([]byte{formatVersion, byte(e.Kind)}, uint64(e.LockedUntil)))
	b = binary.BigEndian.AppendUint64(b, uint64(e.RetryAt))
	b = b.text(string(e.Zone), e.Key, e.Source, string(e.Host)).number(uint64(len(e.Instances)))
	for _, instance := range e.Instances {
		b = b.text(string(instance))
	}
	for i, r := range e.All() {
		owner, ttl := r.Owner, uint64(r.TTL)
		if owner == string(e.Name) {
			owner = ""
		}
		if e.Adopted && i == 0 {
			ttl |= adoptedFlag
		}
		if r.Implied {
			ttl |= impliedFlag
		}
		b = b.text(owner, r.Data, string(r.Writer)).number(uint64(r.Type)|uint64(max(0, r.OwnEnd-r.Expires))<<typeBits, ttl, uint64(r.Expires))
	}
	if release := e.Release; release.Stage != NotReleased {
		why := release.Why[:min(len(release.Why), mostWhy)]
		b = b.text("", string([]byte{byte(1 + len(why)), byte(release.Stage)})+why, releaseWriter).number(uint64(dns.TypeTXT), 0, uint64(release.Due))
	}
	stored.Due, stored.Accounts, stored.Value = e.Due().Time(), e.Accounts(), b
	return stored
}

// Decode reads what the ledger has for a name, which may be nothing.
func Decode(stored ledger.Entry) (*Entry, error) {
	if !wire.IsName(stored.Name) {
		return nil, fmt.Errorf("the stored entry %+q is not that of a name", stored.Name)
	}
	e, err := &Entry{Name: wire.Name(stored.Name), Version: stored.Version}, stored.Unreadable
	if err == nil && stored.Version != 0 {
		err = e.decode(stored.Value)
	}
	if err != nil {
		return nil, fmt.Errorf("the stored entry of %s: %w", e.Name, err)
	}
	return e, nil
}

func (e *Entry) decode(value []byte) error {
	const fixedSize = 18
	switch {
	case len(value) > 0 && value[0] != formatVersion:
		return fmt.Errorf("it has format %d; do all replicas run the same release?", value[0])
	case len(value) < fixedSize || Kind(value[1]) >= kindCount:
		return errDamaged
	}
	e.Kind, e.LockedUntil, e.RetryAt = Kind(value[1]), Time(binary.BigEndian.Uint64(value[2:])), Time(binary.BigEndian.Uint64(value[10:]))
	d := decoder{rest: value[fixedSize:]}
	e.Zone, e.Key, e.Source, e.Host = wire.Name(d.name()), d.text(), d.text(), wire.Name(d.name())
	for n := d.number(); n > 0 && d.err == nil; n-- {
		e.Instances = append(e.Instances, wire.Name(d.name()))
	}
	for len(d.rest) > 0 && d.err == nil {
		e.decodeRecord(&d)
	}
	if e.Zone == "" {
		return errDamaged
	}
	return d.err
}

func (e *Entry) decodeRecord(d *decoder) {
	r := Record{RR: wire.RR{Owner: d.name(), Class: dns.ClassINET, Data: d.text()}, Writer: Writer(d.text())}
	rrtype, ttl := d.number(), d.number()
	r.Type, r.TTL, r.Expires, r.Implied = uint16(rrtype), uint32(ttl), Time(d.number()), ttl&impliedFlag != 0
	if r.Owner == "" {
		r.Owner = string(e.Name)
	}
	if longer := Time(rrtype >> typeBits); longer > 0 {
		r.OwnEnd = r.Expires + longer
	}
	switch {
	case r.Expires < 0 || r.OwnEnd < 0:
		d.fail()
	case r.Writer != releaseWriter:
		e.Adopted = e.Adopted || ttl&adoptedFlag != 0
		e.Put(r)
	case len(r.Data) < 2 || len(r.Data) > 2+mostWhy || Stage(r.Data[1]) == NotReleased || Stage(r.Data[1]) >= stageCount:
		d.fail()
	default:
		e.Release = Release{Stage: Stage(r.Data[1]), Due: r.Expires, Why: r.Data[2:]}
	}
}

type encoder []byte

func (b encoder) number(all ...uint64) encoder {
	for _, n := range all {
		b = binary.AppendUvarint(b, n)
	}
	return b
}

func (b encoder) text(all ...string) encoder {
	for _, s := range all {
		b = append(b.number(uint64(len(s))), s...)
	}
	return b
}

// A decoder keeps its first fault, and returns zeros from then on.
type decoder struct {
	rest []byte
	err  error
}

func (d *decoder) fail() { d.rest, d.err = nil, errDamaged }

func (d *decoder) number() uint64 {
	n, size := binary.Uvarint(d.rest)
	if size <= 0 {
		d.fail()
		return 0
	}
	d.rest = d.rest[size:]
	return n
}

func (d *decoder) text() string {
	size := d.number()
	if size > uint64(len(d.rest)) {
		d.fail()
		return ""
	}
	s := string(d.rest[:size])
	d.rest = d.rest[size:]
	return s
}

// name reads an uncompressed name, or none.
func (d *decoder) name() string {
	s := d.text()
	if s != "" && !wire.IsName(s) {
		d.fail()
		return ""
	}
	return s
}
