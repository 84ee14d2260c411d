package rdata

import (
	"slices"
	"strings"
	"testing"

	"github.com/miekg/dns"

	"github.com/sig0proxy/sig0proxy/internal/format/wire"
)

func TestEveryTypeHasAValidRecord(t *testing.T) {
	untried := Types()
	for _, line := range valid {
		s := parseSample(line)
		if err := s.check(); err != nil {
			t.Errorf("%s: %v", line, err)
		}
		untried = slices.DeleteFunc(untried, func(rrtype uint16) bool { return rrtype == s.rrtype })
	}
	if len(untried) > 0 {
		t.Errorf("no record of the types %v", untried)
	}
}

func TestFaultsAreNamed(t *testing.T) {
	for line, want := range map[string]string{
		"TXT 05 61":                   "cut short",
		"TXT":                         "cut short",
		"A c0000201 00":               "bytes follow",
		"MX 000a c0ff":                "compression pointer",
		"HTTPS 0001 @":                "compressed",
		"A6 80 @":                     "compressed",
		"DS 1234 0d 02 ab":            "wrong length",
		"CAA 00 'is-sue":              "letters and digits",
		"SVCB 0001 . 0003 0001 35":    "port is malformed",
		"SVCB 0001 . 0002 0000":       "needs alpn",
		"SVCB 0001 . 0000 0002 0003":  "missing",
		naptrHead + `'!(a)!\2! .`:     "regular expression",
		"CSYNC 00000001 0003 00 0100": "bitmap",
	} {
		if err := parseSample(line).check(); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%s: got %v, want %q", line, err, want)
		}
	}
}

func TestUnknownTypesPass(t *testing.T) {
	for _, s := range []sample{
		{dns.ClassINET, 65280, []byte{0xC0, 0xFF}}, {dns.ClassINET, 65280, nil}, {dns.ClassCHAOS, dns.TypeAAAA, []byte{1}},
	} {
		if err := s.check(); err != nil {
			t.Errorf("%s: %v", s, err)
		}
	}
}

// FuzzCheck tests that a record which passes is as good with its names expanded, as it
// will be in a transfer, and that no error has bytes from the network.
func FuzzCheck(f *testing.F) {
	for _, line := range valid {
		s := parseSample(line)
		f.Add(s.class, s.rrtype, s.data)
	}
	f.Fuzz(func(t *testing.T, class, rrtype uint16, data []byte) {
		s := sample{class, rrtype, data}
		if err := s.check(); err != nil {
			if strings.ContainsFunc(err.Error(), func(c rune) bool { return c < ' ' || c > '~' }) {
				t.Fatalf("%q is not fit for a log", err)
			}
			return
		}
		var m wire.Message
		msg, _ := s.update(hashLabel)
		if m.Scan(msg, wire.TypeSIGZERO) != nil || m.CheckData() != nil {
			return
		}
		for r := range m.Records() {
			record, err := m.AppendRecord(nil, r)
			if err != nil {
				continue // Expanded, it is too long.
			}
			if err := (sample{class, rrtype, record[r.Data-r.Start:]}).check(); err != nil {
				t.Fatalf("%s, expanded: %v", s, err)
			}
		}
	})
}
