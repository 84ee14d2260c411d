package policy

import (
	"cmp"
	"encoding/binary"
	"errors"
	"slices"

	"github.com/miekg/dns"

	"github.com/sig0proxy/sig0proxy/internal/format/wire"
)

var errTooLong = errors.New("with its deletions of whole names spelled out, the update is too long; split the update")

// rewrite returns the unsigned update that has the Only and Absent of each change
// in it, or nil if m will do as it is.
func rewrite(m *wire.Message, changes []Change) ([]byte, error) {
	if !slices.ContainsFunc(changes, func(c Change) bool { return c.Narrowed || len(c.Absent) > 0 }) {
		return nil, nil
	}
	b := newBuilder(m)
	b.copySection(wire.Prerequisite)
	for _, g := range guards(changes) {
		b.addEmpty(wire.Prerequisite, g.owner, g.rrtype, dns.ClassNONE)
	}
	for _, c := range changes {
		if !c.Narrowed {
			b.copy(c.Record)
		}
		for _, rrtype := range c.Only {
			b.addEmpty(wire.Update, c.Record, rrtype, dns.ClassANY)
		}
	}
	b.copySection(wire.Additional)
	return b.msg, b.err
}

// A guard is the prerequisite that an RRset does not exist (RFC 2136, 2.4.3).
type guard struct {
	owner  wire.Record
	rrtype uint16
}

// guards are ordered by type, so that every name occurs within reach of a pointer.
func guards(changes []Change) (all []guard) {
	for _, c := range changes {
		for _, rrtype := range c.Absent {
			all = append(all, guard{c.Record, rrtype})
		}
	}
	slices.SortStableFunc(all, func(a, b guard) int { return cmp.Compare(a.rrtype, b.rrtype) })
	return all
}

// A builder makes an update from the records of another. They move, so it expands
// their names, and then compresses the owners anew. It keeps its first fault.
type builder struct {
	from *wire.Message
	msg  []byte
	// offsets has the names that a pointer can reach, in the case they were written.
	offsets map[string]int
	err     error
}

func newBuilder(m *wire.Message) *builder {
	b := &builder{from: m, msg: make([]byte, wire.HeaderSize), offsets: map[string]int{}}
	wire.SetID(b.msg, wire.ID(m.Bytes))
	wire.SetFlags(b.msg, wire.Flags(m.Bytes))
	zone := m.RawQName()
	b.add(wire.Question, zone, m.Bytes[wire.HeaderSize+len(zone):m.QuestionEnd])
	return b
}

func (b *builder) copySection(s wire.Section) {
	for r := range b.from.Records() {
		if r.Section == s {
			b.copy(r)
		}
	}
}

func (b *builder) copy(r wire.Record) {
	record, err := b.from.AppendRecord(nil, r)
	if err != nil { // CheckData has ruled out all else.
		b.err = errTooLong
		return
	}
	owner := len(b.from.Owner(r))
	b.add(r.Section, record[:owner], record[owner:])
}

// addEmpty adds a record without data, at the name of another.
func (b *builder) addEmpty(s wire.Section, at wire.Record, rrtype, class uint16) {
	b.add(s, wire.AppendName(nil, b.from.Bytes, at.Start), wire.AppendFixed(nil, rrtype, class, 0, 0))
}

func (b *builder) add(s wire.Section, owner, rest []byte) {
	if b.err != nil {
		return
	}
	b.appendName(owner)
	b.msg = append(b.msg, rest...)
	wire.AddCount(b.msg, s, 1)
	if len(b.msg) > wire.MaxSize {
		b.err = errTooLong
	}
}

func (b *builder) appendName(name []byte) {
	const pointer, reach = 0xC000, 0x3FFF
	for name[0] != 0 {
		if offset, seen := b.offsets[string(name)]; seen {
			b.msg = binary.BigEndian.AppendUint16(b.msg, pointer|uint16(offset))
			return
		}
		if len(b.msg) <= reach {
			b.offsets[string(name)] = len(b.msg)
		}
		label := 1 + int(name[0])
		b.msg, name = append(b.msg, name[:label]...), name[label:]
	}
	b.msg = append(b.msg, 0)
}
