package wire

import (
	"flag"
	"maps"
	"reflect"
	"slices"
	"strings"
	"testing"

	"github.com/miekg/dns"
	"pgregory.net/rapid"
)

// The policy judges what our scanner sees, and the upstream applies what its own
// parser sees after we have changed the ID and the signature. miekg/dns stands in
// for that parser: it follows a pointer anywhere.

func theirRecords(msg []byte) ([]dns.RR, error) {
	var m dns.Msg
	err := m.Unpack(msg)
	return slices.Concat(m.Answer, m.Ns, m.Extra), err
}

// agree reports whether both parsers accept msg, and fails if they then differ.
func agree(t rapid.TB, msg []byte) bool {
	var m Message
	theirs, err := theirRecords(msg)
	if err != nil || m.Scan(msg, TypeSIGZERO) != nil || m.CheckData() != nil {
		return false
	}
	ours := slices.Collect(m.Records())
	if len(theirs) != len(ours)+m.Signatures {
		t.Fatalf("we see %d records and %d signatures, and they %v", len(ours), m.Signatures, theirs)
	}
	theirs = theirs[:len(ours)]

	stripped := m.Stripped(nil)
	SetID(stripped, ^ID(msg))
	resigned := append(slices.Clone(stripped), record("\x05other\x00", TypeSIGZERO, "other")...)
	AddCount(resigned, Additional, 1)
	for _, forwarded := range [][]byte{stripped, resigned} {
		if after, err := theirRecords(forwarded); err != nil || len(theirs) > 0 && !reflect.DeepEqual(after[:len(theirs)], theirs) {
			t.Fatalf("%v became %v, %v", theirs, after, err)
		}
	}
	for i, r := range ours {
		agreeOnRecord(t, &m, r, theirs[i])
	}
	return true
}

func agreeOnRecord(t rapid.TB, m *Message, r Record, theirs dns.RR) {
	h := theirs.Header()
	if MustName(h.Name) != m.Owner(r) || h.Rrtype != r.Type || h.Class != r.Class || h.Ttl != r.TTL || int(h.Rdlength) != r.End-r.Data {
		t.Fatalf("we see %s %+v, and they %v", m.Owner(r), r, h)
	}
	if _, opaque := theirs.(*dns.RFC3597); opaque || r.Type == dns.TypeA && r.Class == dns.ClassCHAOS {
		return // They know of no names in these.
	}
	expanded, err := m.AppendRecord(nil, r)
	if err != nil {
		t.Fatalf("expanding %v: %v", theirs, err)
	}
	// On its own, a record with a pointer left in it reads differently or not at all.
	alone, _, err := dns.UnpackRR(expanded, 0)
	if err == nil {
		alone.Header().Rdlength = h.Rdlength
	}
	if !reflect.DeepEqual(alone, theirs) {
		t.Fatalf("%v expands to %v, %v", theirs, alone, err)
	}
}

// layouts gives the RDATA of each type with names, with an N for each name.
var layouts = func() map[uint16]string {
	zeros := func(n int) string { return strings.Repeat("\x00", n) }
	all := map[uint16]string{}
	for layout, types := range map[string]string{
		"N":                      "NS MD MF CNAME MB MG MR PTR NSAP-PTR NXT DNAME NSEC",
		"NN":                     "MINFO RP TALINK",
		"NN" + zeros(20):         "SOA",
		"N" + zeros(16):          "TKEY",
		"\x00\x01N":              "MX AFSDB RT KX LP SVCB HTTPS",
		"\x00\x01NN":             "PX",
		zeros(6) + "N":           "SRV",
		"\x01" + zeros(17) + "N": "SIG RRSIG",
		"abcd\x01a\x00\x02bcN":   "NAPTR",
		"\x01\x03\x02Nkey":       "IPSECKEY",
		"\x01\x03N":              "AMTRELAY",
		"\x01\x02\x00\x01hkNN":   "HIP",
		"\x01a\x00":              "NULL TXT",
	} {
		for name := range strings.FieldsSeq(types) {
			all[dns.StringToType[name]] = layout
		}
	}
	return all
}()

// A builder makes a message whose pointers mostly lead to earlier names, and now
// and then into the header, forwards, or into the signature.
type builder struct {
	*rapid.T
	msg         []byte
	names, wild []int
}

func (b *builder) name() {
	start := len(b.msg)
	b.msg = append(b.msg, rapid.SampledFrom([]string{"", "\x01a", "\x03B.c", "\x01*\x02\x00\xc0"}).Draw(b.T, "labels")...)
	switch ending := rapid.IntRange(0, 9).Draw(b.T, "ending"); {
	case ending < 2:
		b.msg = append(b.msg, 0)
	case ending < 9:
		b.msg = be.AppendUint16(b.msg, 0xC000|uint16(rapid.SampledFrom(b.names).Draw(b.T, "earlier")))
	default:
		b.wild, b.msg = append(b.wild, len(b.msg)), append(b.msg, 0, 0)
	}
	b.names = append(b.names, start)
}

func (b *builder) record(rrtype uint16, layout string, s Section) {
	b.name()
	b.msg = AppendFixed(b.msg, rrtype, dns.ClassINET, 60, 0)
	data := len(b.msg)
	for _, c := range []byte(layout) {
		if c == 'N' {
			b.name()
		} else {
			b.msg = append(b.msg, c)
		}
	}
	be.PutUint16(b.msg[data-2:], uint16(len(b.msg)-data))
	AddCount(b.msg, s, 1)
}

func drawMessage(t *rapid.T) []byte {
	b := builder{T: t, msg: message(0), names: []int{HeaderSize, HeaderSize + 4}}
	for _, rrtype := range rapid.SliceOfN(rapid.SampledFrom(slices.Sorted(maps.Keys(layouts))), 1, 3).Draw(t, "types") {
		b.record(rrtype, layouts[rrtype], Update)
	}
	signature := len(b.msg)
	b.msg = append(b.msg, rapid.SampledFrom([]string{tsigRecord, sig0Record, sigzeroRecord}).Draw(t, "signature")...)
	AddCount(b.msg, Additional, 1)
	for _, at := range b.wild {
		target := rapid.OneOf(rapid.SampledFrom([]int{0, 10, signature}), rapid.IntRange(0, len(b.msg))).Draw(t, "target")
		be.PutUint16(b.msg[at:], 0xC000|uint16(target))
	}
	return b.msg
}

func TestMiekgAgrees(t *testing.T) {
	if seed := flag.Lookup("rapid.seed").Value; seed.String() == "0" {
		_ = seed.Set("1")
	}
	var both, theyAlone int
	rapid.Check(t, func(t *rapid.T) {
		for range 30 {
			if msg := drawMessage(t); agree(t, msg) {
				both++
			} else if _, err := theirRecords(msg); err == nil {
				theyAlone++
			}
		}
	})
	if both < 100 || theyAlone < 100 {
		t.Errorf("too few messages bear on it: both accept %d, and miekg/dns alone %d", both, theyAlone)
	}
}

func FuzzMiekgAgrees(f *testing.F) {
	addShapes(f)
	for rrtype, layout := range layouts {
		f.Add(message(1, record("\xc0\x10", rrtype, strings.ReplaceAll(layout, "N", "\x01a\xc0\x0c")), sigzeroRecord))
	}
	f.Fuzz(func(t *testing.T, msg []byte) { agree(t, msg) })
}
