package wire

import (
	"bytes"
	"slices"
	"testing"

	"github.com/miekg/dns"
)

// sectionsOf returns each section's records, expanded, without OPT and signatures.
func sectionsOf(t *testing.T, m *Message) (all [Additional + 1][]RR) {
	t.Helper()
	for r := range m.Records() {
		rr, err := m.RR(r)
		if err != nil {
			t.Fatalf("%x: %v", m.Bytes, err)
		}
		if r.Start != m.OPT.Start {
			all[r.Section] = append(all[r.Section], rr)
		}
	}
	return all
}

func sameRecords(a, b [Additional + 1][]RR) bool { return slices.EqualFunc(a[:], b[:], slices.Equal) }

func optionsBut(m *Message, but uint16) (all []byte) {
	for code, value := range m.Options() {
		if code != but {
			all = appendOption(all, code, value)
		}
	}
	return all
}

// No edit of the options, and no way of writing a message anew, changes a record.
func FuzzEdit(f *testing.F) {
	for i, m := range optPlacings(f) {
		f.Add(m.Bytes, uint16(65001+i%3), []byte("new"), uint16(60+i))
	}
	f.Add(NewQuery(MustName("a.test"), dns.TypeA, FlagRD, true), uint16(dns.EDNS0UL), make([]byte, 8), uint16(512))
	f.Fuzz(func(t *testing.T, msg []byte, code uint16, value []byte, limit uint16) {
		m := new(Message)
		if len(msg)+len(value) > 2000 || m.Scan(msg, TypeSIGZERO) != nil || m.CheckData() != nil {
			return
		}
		checkEdits(t, m, code, value)
		checkRewriting(t, m, int(limit))
	})
}

func checkEdits(t *testing.T, m *Message, code uint16, value []byte) {
	want := sectionsOf(t, m)
	for name, c := range map[string]struct {
		edit    func(*Message, []byte) []byte
		options []byte
		edns    bool
	}{
		"WithOption": {
			func(m *Message, buf []byte) []byte { return m.WithOption(buf, code, value) }, appendOption(optionsBut(m, code), code, value), true,
		},
		"WithoutOption": {func(m *Message, buf []byte) []byte { return m.WithoutOption(buf, code) }, optionsBut(m, code), m.HasEDNS()},
		"WithoutEDNS":   {(*Message).WithoutEDNS, nil, false},
		"a nonce and back": {
			func(m *Message, buf []byte) []byte {
				had := m.HasEDNS()
				return scanOrFail(t, m.WithNonce(buf)).WithoutNonce(buf, had)
			}, optionsBut(m, OptionNonce), m.HasEDNS(),
		},
	} {
		got := scanOrFail(t, c.edit(m, nil))
		var options []byte
		for code, value := range got.Options() {
			options = appendOption(options, code, value)
		}
		if !sameRecords(sectionsOf(t, got), want) || !bytes.Equal(options, c.options) || got.HasEDNS() != c.edns ||
			got.Signatures > 0 || Flags(got.Bytes) != Flags(m.Bytes) || got.QName() != m.QName() {
			t.Errorf("%s makes %x of %x", name, got.Bytes, m.Bytes)
		}
		if own := scanOrFail(t, bytes.Clone(m.Bytes)); !bytes.Equal(c.edit(own, own.Bytes), got.Bytes) {
			t.Errorf("%s of %x is different in place", name, m.Bytes)
		}
	}
}

func checkRewriting(t *testing.T, m *Message, limit int) {
	want := sectionsOf(t, m)
	b := NewBuilder(Flags(m.Bytes), string(Root), dns.TypeSOA, dns.ClassINET)
	for s := Answer; s <= Authority; s++ {
		b.AddCompressed(s, want[s]...)
	}
	built, err := b.Bytes()
	if again := new(Message); err == nil && again.Scan(built, TypeSIGZERO) == nil {
		got := sectionsOf(t, again)
		got[Additional] = want[Additional]
		if !sameRecords(got, want) {
			t.Errorf("%x is built as %x", m.Bytes, built)
		}
	}

	parts, err := m.Split(limit)
	if err != nil || limit < m.QuestionEnd {
		return
	}
	var joined [Additional + 1][]RR
	for _, part := range parts {
		for s, records := range sectionsOf(t, scanOrFail(t, part)) {
			joined[s] = append(joined[s], records...)
		}
		if len(part) > limit {
			t.Errorf("a part of %x has %d bytes, over %d", m.Bytes, len(part), limit)
		}
	}
	if !sameRecords(joined, want) {
		t.Errorf("%x is split at %d into %x", m.Bytes, limit, parts)
	}
}
