package rdata

import (
	"encoding/binary"
	"math/rand/v2"
	"strings"
	"testing"

	"github.com/miekg/dns"

	"github.com/sig0proxy/sig0proxy/internal/format/wire"
	"github.com/sig0proxy/sig0proxy/internal/testpeer"
)

// releasedSummary is the audit log's text as it was released, which operators' tools may rely on.
func releasedSummary(msg []byte, r wire.Record) string {
	rr, _, err := dns.UnpackRR(msg, r.Start)
	if err != nil || r.End == r.Data {
		return ""
	}
	text := rr.String()
	for range 4 {
		_, text, _ = strings.Cut(text, "\t")
	}
	if len(text) > 256 {
		return text[:256] + "..."
	}
	return text
}

// compareSummaries returns how many records it has compared.
func compareSummaries(t *testing.T, msg []byte) (count int) {
	t.Helper()
	var m wire.Message
	if m.Scan(msg, wire.TypeSIGZERO) != nil || m.CheckData() != nil {
		return 0
	}
	for r := range m.Records() {
		got := SummaryAt(msg, r)
		if strings.ContainsFunc(got, func(c rune) bool { return c < ' ' || c > '~' }) {
			t.Errorf("%s: %q is not printable", TypeName(r.Type), got)
		}
		if want := releasedSummary(msg, r); got != want && r.Type != dns.TypeNULL {
			t.Errorf("%s %x:\n got %q\nwant %q", TypeName(r.Type), m.Data(r), got, want)
		}
		if rr, err := m.RR(r); err == nil && r.Class == dns.ClassINET && Check(msg, r) == nil && Summary(rr) != got {
			t.Errorf("%s: %q out of its message, and %q in it", TypeName(r.Type), Summary(rr), got)
		}
		count++
	}
	return count
}

func TestSummariesAreAsReleased(t *testing.T) {
	g, count := generator{rand.New(rand.NewPCG(5, 6))}, 0
	for i := range 20_000 {
		s := g.mutant()
		if i < len(valid) {
			s = parseSample(valid[i])
		}
		msg, _ := s.update("a")
		count += compareSummaries(t, msg)
	}
	for _, form := range testpeer.CostlyForms {
		count += compareSummaries(t, form.Update(testpeer.Long, 1100))
	}
	if count < 15_000 {
		t.Errorf("only %d records were compared", count)
	}
}

func TestNULLHasTheGenericNotation(t *testing.T) {
	if got := Summary(wire.RR{Type: dns.TypeNULL, Data: "\xc2\x9b2J\xe2\x80\xae"}); got != `\# 7 c29b324ae280ae` {
		t.Errorf("got %q", got)
	}
	if got := Summary(wire.RR{Type: dns.TypeNULL, Data: strings.Repeat("a", 1000)}); got != (`\# 1000 ` + strings.Repeat("61", 200))[:SummarySize]+"..." {
		t.Errorf("got %q", got)
	}
}

func TestTextIsThatOfTheLibrary(t *testing.T) {
	for _, name := range []string{"NSEC", "NSEC3", "CSYNC", "NXT bitmaps", "SVCB", "HTTPS", "HIP", "HIP mixed", "TXT"} {
		rr := testpeer.Unpack(testpeer.CostlyForm(name).Update(testpeer.Long, 1100)).Ns[1]
		if got := rr.Header().String() + Text(rr); got != rr.String() {
			t.Errorf("got %q, want %q", got, rr)
		}
	}
}

func TestSummariesAllocateInProportion(t *testing.T) {
	const size, mostPerByte = 64000, 150
	messages := map[string][]byte{}
	for _, form := range testpeer.CostlyForms {
		messages[form.Name] = form.Update(testpeer.Long, size)
	}
	for key := range dns.SVCB_OHTTP + 2 { // One parameter with a long list in it.
		s := parseSample("SVCB 0001 .")
		s.data = binary.BigEndian.AppendUint16(binary.BigEndian.AppendUint16(s.data, uint16(key)), size)
		s.data = append(s.data, strings.Repeat("\x01", size)...)
		messages["SVCB "+key.String()], _ = s.update("a")
	}
	for name, msg := range messages {
		m := testpeer.Scan(msg)
		allocated := testpeer.Allocated(func() {
			left := 1000 // as in an audit line
			for r := range m.Records() {
				if left--; left >= 0 {
					SummaryAt(msg, r)
				}
			}
		})
		if allocated > size*mostPerByte {
			t.Errorf("%s: %d bytes for each of its own", name, allocated/size)
		}
	}
}
