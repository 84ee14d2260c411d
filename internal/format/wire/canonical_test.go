package wire

import (
	"bytes"
	"testing"

	"github.com/miekg/dns"
)

func takenApart(t *testing.T, texts ...string) (*Message, []RR) {
	t.Helper()
	packed := dns.Msg{Compress: true, Question: []dns.Question{{Name: "Www.Example.", Qtype: dns.TypeA, Qclass: dns.ClassINET}}}
	for _, text := range texts {
		rr, err := dns.NewRR(text)
		if err != nil {
			t.Fatal(err)
		}
		packed.Answer = append(packed.Answer, rr)
	}
	var m Message
	b, err := packed.Pack()
	if err == nil {
		err = m.Scan(b, TypeSIGZERO)
	}
	var records []RR
	if err == nil {
		records, err = m.RRs(Answer)
	}
	if err != nil {
		t.Fatal(err)
	}
	return &m, records
}

func TestCompressingRecordsAgainGivesTheMessageBack(t *testing.T) {
	m, records := takenApart(t, "Www.Example. CNAME a.Example.", "a.Example. MX 1 A.Example.", "Example. SOA a.Example. . 1 2 3 4 5",
		"a.Example. SRV 0 0 1 a.Example.", `a.Example. TYPE65400 \# 2 c00c`)
	b := NewBuilder(Flags(m.Bytes), string(m.RawQName()), m.QType, m.QClass)
	b.AddCompressed(Answer, records...)
	if got, err := b.Bytes(); err != nil || !bytes.Equal(got, m.Bytes) {
		t.Errorf("got  %x, %v\nwant %x", got, err, m.Bytes)
	}
}

func TestCanonicalData(t *testing.T) {
	for text, want := range map[string]string{
		"MX 65 A.B.":               "MX 65 a.b.",
		"SOA A. B. 65 65 65 65 65": "SOA a. b. 65 65 65 65 65",
		`NAPTR 1 1 "U" "S" "" A.`:  `NAPTR 1 1 "U" "S" "" a.`,
		`TYPE38 \# 5 7841014100`:   `TYPE38 \# 5 7841016100`,
		"NSEC A. A":                "NSEC A. A",
		"HTTPS 1 A.":               "HTTPS 1 A.",
		"TXT A":                    "TXT A",
	} {
		_, records := takenApart(t, ". "+text, ". "+want)
		if got := records[0].CanonicalData(); string(got) != records[1].Data {
			t.Errorf("%s: got %x, want %x", text, got, records[1].Data)
		}
	}
}
