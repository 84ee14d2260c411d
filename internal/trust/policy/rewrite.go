package policy

import (
	"cmp"
	"errors"
	"slices"

	"github.com/miekg/dns"

	"github.com/sig0proxy/sig0proxy/internal/format/wire"
)

var errTooLong = errors.New("the update is too long after each deletion of a whole name is rewritten type by type; split the update")

// rewrite returns an unsigned copy of the update with each change's Only and Absent
// applied, or nil if m needs no change.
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
	for _, g := range absentRRsets(changes) {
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

// An absentRRset is the prerequisite that an RRset does not exist (RFC 2136, 2.4.3).
type absentRRset struct {
	owner  wire.Record
	rrtype uint16
}

// absentRRsets orders them by type, so that each name first occurs early enough in the
// message for a compression pointer to reach it.
func absentRRsets(changes []Change) (all []absentRRset) {
	for _, c := range changes {
		for _, rrtype := range c.Absent {
			all = append(all, absentRRset{c.Record, rrtype})
		}
	}
	slices.SortStableFunc(all, func(a, b absentRRset) int { return cmp.Compare(a.rrtype, b.rrtype) })
	return all
}
