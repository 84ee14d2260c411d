package wire

import (
	"bytes"
	"fmt"
	"slices"
	"testing"

	"github.com/miekg/dns"
)

// optPlacings returns compressed messages whose OPT record is missing, first, in the middle
// and last, each with and without a TSIG.
func optPlacings(t testing.TB) (all []*Message) {
	t.Helper()
	for _, at := range []int{-1, 0, 1, 3} {
		for _, signed := range []bool{false, true} {
			msg := new(dns.Msg).SetUpdate("example.test.")
			msg.Compress = true
			for _, text := range []string{"a.other.test. A 192.0.2.1", "b.other.test. MX 1 a.other.test.", "b.other.test. A 192.0.2.2"} {
				rr, err := dns.NewRR(text)
				if err != nil {
					t.Fatal(err)
				}
				msg.Extra = append(msg.Extra, rr)
			}
			if at >= 0 {
				msg.Extra = slices.Insert(msg.Extra, at, dns.RR(&dns.OPT{
					Hdr: dns.RR_Header{Name: ".", Rrtype: dns.TypeOPT, Class: 4096},
					Option: []dns.EDNS0{
						&dns.EDNS0_LOCAL{Code: 65001, Data: []byte("old")}, &dns.EDNS0_LOCAL{Code: 65002, Data: []byte("kept")},
						&dns.EDNS0_LOCAL{Code: 65001, Data: []byte("twice")},
					},
				}))
			}
			if signed {
				msg.SetTsig("key.", dns.HmacSHA256, 300, 1)
			}
			packed, err := msg.Pack()
			if err != nil {
				t.Fatal(err)
			}
			all = append(all, scanOrFail(t, packed))
		}
	}
	return all
}

func scanOrFail(t testing.TB, msg []byte) *Message {
	t.Helper()
	m := new(Message)
	if err := m.Scan(msg, TypeSIGZERO); err != nil {
		t.Fatal(err)
	}
	return m
}

// contents returns a message's options, and its other additional records.
func contents(t *testing.T, msg []byte) (options, records string) {
	t.Helper()
	var m dns.Msg
	if err := m.Unpack(msg); err != nil {
		t.Fatal(err)
	}
	for _, rr := range m.Extra {
		if rr.Header().Rrtype != dns.TypeOPT {
			records += rr.String() + "\n"
		}
	}
	for code, value := range scanOrFail(t, msg).Options() {
		options += fmt.Sprintf("%d=%s ", code, value)
	}
	return options, records
}

func TestEditingOptionsKeepsTheRecords(t *testing.T) {
	for _, c := range []struct {
		edit        func(m *Message, buf []byte) []byte
		with, plain string // The options that result, with EDNS and without.
	}{
		{func(m *Message, buf []byte) []byte { return m.WithOption(buf, 65001, []byte("new")) }, "65002=kept 65001=new ", "65001=new "},
		{func(m *Message, buf []byte) []byte { return m.WithoutOption(buf, 65001) }, "65002=kept ", ""},
		{(*Message).WithoutEDNS, "", ""},
	} {
		for i, m := range optPlacings(t) {
			_, wantRecords := contents(t, m.Stripped(nil))
			want := map[bool]string{true: c.with, false: c.plain}[m.HasEDNS()]
			edited := c.edit(m, nil)
			if options, records := contents(t, edited); options != want || records != wantRecords {
				t.Errorf("layout %d: got %q, want %q, and the records\n%s", i, options, want, records)
			}
			if inPlace := c.edit(m, m.Bytes); !bytes.Equal(inPlace, edited) {
				t.Errorf("layout %d: in place it is %x, not %x", i, inPlace, edited)
			}
		}
	}
}

func TestANonceIsNewEachTimeAndDoesNotPileUp(t *testing.T) {
	for i, m := range optPlacings(t) {
		first := m.WithNonce(nil)
		if second := scanOrFail(t, first).WithNonce(nil); bytes.Equal(first, second) || len(first) != len(second) {
			t.Errorf("layout %d: %x became %x", i, first, second)
		}
		wantOptions, wantRecords := contents(t, m.Stripped(nil))
		back := scanOrFail(t, first).WithoutNonce(nil, m.HasEDNS())
		if options, records := contents(t, back); options != wantOptions || records != wantRecords || scanOrFail(t, back).HasEDNS() != m.HasEDNS() {
			t.Errorf("layout %d: %x came back as %x", i, m.Bytes, back)
		}
	}
}

func TestAnExtendedRcodeNeverBecomesSuccess(t *testing.T) {
	request := scanOrFail(t, NewQuery(Root, dns.TypeSOA, 0, false))
	for rcode, want := range map[int]int{
		dns.RcodeSuccess: dns.RcodeSuccess, dns.RcodeYXDomain: dns.RcodeYXDomain,
		dns.RcodeBadVers: dns.RcodeServerFailure, dns.RcodeBadTime: dns.RcodeNotAuth,
	} {
		if got := Rcode(scanOrFail(t, request.Reply(nil, rcode, 0, ExtendedError{})).WithoutNonce(nil, false)); got != want {
			t.Errorf("RCODE %d became %d, want %d", rcode, got, want)
		}
	}
}
