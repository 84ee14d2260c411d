package wire

import (
	"bytes"
	"errors"
	"fmt"
	"slices"
	"strings"
	"testing"

	"github.com/miekg/dns"
)

// compressedZone returns a reply with records in each section, whose owners and data
// point into the records before them.
func compressedZone() *dns.Msg {
	m := new(dns.Msg).SetAxfr("example.test.")
	m.Response, m.Compress = true, true
	for i := range 12 {
		rr := must(dns.NewRR(fmt.Sprintf("h%d.lan%d.example.test. MX 10 mail.lan%d.example.test.", i, i/3, (i+1)/3)))
		section := []*[]dns.RR{&m.Answer, &m.Answer, &m.Ns, &m.Extra}[i/3]
		*section = append(*section, rr)
	}
	return m.SetEdns0(OwnUDPSize, false)
}

func recordsOf(m *dns.Msg) (all []string) {
	for section, records := range [][]dns.RR{m.Answer, m.Ns, m.Extra} {
		for _, rr := range records {
			all = append(all, fmt.Sprint(section, rr))
		}
	}
	return all
}

func TestSplitKeepsEveryRecordAtEveryLimit(t *testing.T) {
	whole := compressedZone()
	body := must(whole.Pack())
	m := scanned(t, must(whole.Copy().SetTsig("key.", dns.HmacSHA256, 300, 1).Pack()))
	const smallest = 90 // The question and the longest record.
	for limit := smallest; limit <= len(body); limit++ {
		parts := must(m.Split(limit))
		var got []string
		for i, part := range parts {
			var read dns.Msg
			if err := read.Unpack(part); err != nil || len(part) > limit || scanned(t, part).Signatures > 0 {
				t.Fatalf("limit %d: part %d has %d bytes: %v", limit, i, len(part), err)
			}
			if read.MsgHdr != whole.MsgHdr || !slices.Equal(read.Question, whole.Question) || len(recordsOf(&read)) == 0 {
				t.Fatalf("limit %d: part %d is\n%v", limit, i, &read)
			}
			got = append(got, recordsOf(&read)...)
		}
		if want := recordsOf(whole); !slices.Equal(got, want) {
			t.Fatalf("limit %d: got\n%q, want\n%q", limit, got, want)
		}
		if !bytes.HasPrefix(body[HeaderSize:], parts[0][HeaderSize:]) || (len(parts) == 1) != (limit == len(body)) {
			t.Fatalf("limit %d: the first of %d parts has changed, or a split was not needed", limit, len(parts))
		}
	}
}

func TestSplitRefusesWhatCannotBeMoved(t *testing.T) {
	first := record("\xc0\x0c", dns.TypeTXT, strings.Repeat("x", 60))
	for name, c := range map[string]struct {
		second string
		want   error
	}{
		"a record that fills a message":  {record("\xc0\x0c", dns.TypeTXT, strings.Repeat("x", 80)), errHugeRecord},
		"one that does so once expanded": {record("\xc0\x0c", dns.TypeTXT, strings.Repeat("x", 60)), errHugeRecord},
		"a name that points to no name":  {record("\xc0\x0c", dns.TypeNS, "\xc0\x02"), errPointer},
	} {
		if _, err := scanned(t, message(0, first, c.second)).Split(100); !errors.Is(err, c.want) {
			t.Errorf("%s: got %v, want %v", name, err, c.want)
		}
	}
}

// A client stops reading at the closing SOA, and would take a later part for the reply
// to its next request.
func TestSplitLeavesNothingAfterTheClosingSOA(t *testing.T) {
	whole := compressedZone()
	whole.Answer = append(whole.Answer, must(dns.NewRR("example.test. SOA ns.example.test. mail.example.test. 1 1 1 1 1")))
	whole.Ns, whole.Extra = nil, whole.Extra[2:]
	m := scanned(t, must(whole.Pack()))
	const smallest = 180 // The question, the SOA and what follows it.
	for limit := 110; limit <= len(m.Bytes); limit++ {
		parts, err := m.Split(limit)
		if err != nil && limit >= smallest {
			t.Fatalf("limit %d: %v", limit, err)
		}
		var got []string
		for i, part := range parts {
			var read dns.Msg
			if err := read.Unpack(part); err != nil || len(read.Answer) == 0 || len(part) > limit {
				t.Fatalf("limit %d: part %d has %d bytes: %v\n%v", limit, i, len(part), err, &read)
			}
			got = append(got, recordsOf(&read)...)
		}
		if err == nil && !slices.Equal(got, recordsOf(whole)) {
			t.Fatalf("limit %d: got %q", limit, got)
		}
	}
}
