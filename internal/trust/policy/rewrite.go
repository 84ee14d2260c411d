package policy

import (
	"cmp"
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
	b := wire.NewBuilder(wire.Flags(m.Bytes), string(m.RawQName()), m.QType, m.QClass)
	copySection := func(s wire.Section) {
		for r := range m.Records() {
			if r.Section == s {
				b.Copy(m, r)
			}
		}
	}
	empty := func(at wire.Record, rrtype, class uint16) wire.RR {
		return wire.RR{Owner: string(wire.AppendName(nil, m.Bytes, at.Start)), Type: rrtype, Class: class}
	}
	copySection(wire.Prerequisite)
	for _, g := range guards(changes) {
		b.Add(wire.Prerequisite, empty(g.owner, g.rrtype, dns.ClassNONE))
	}
	for _, c := range changes {
		if !c.Narrowed {
			b.Copy(m, c.Record)
		}
		for _, rrtype := range c.Only {
			b.Add(wire.Update, empty(c.Record, rrtype, dns.ClassANY))
		}
	}
	copySection(wire.Additional)
	msg, err := b.Bytes()
	if err != nil { // CheckData has ruled out all else.
		return nil, errTooLong
	}
	wire.SetID(msg, wire.ID(m.Bytes))
	return msg, nil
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
