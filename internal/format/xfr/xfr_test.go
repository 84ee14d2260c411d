package xfr

import (
	"errors"
	"strconv"
	"strings"
	"testing"

	"github.com/miekg/dns"

	"github.com/sig0proxy/sig0proxy/internal/format/wire"
	"github.com/sig0proxy/sig0proxy/internal/testpeer"
)

const zone = "example.test."

// message reads words: a number is an SOA with that serial, "a" another record,
// "hint" an SOA outside the answer section, and "error" an RCODE.
func message(request []byte, words string) []byte {
	msg := testpeer.Reply(request, dns.RcodeSuccess)
	for word := range strings.FieldsSeq(words) {
		section, text := wire.Answer, zone+" A 192.0.2.1"
		switch serial, err := strconv.ParseUint(word, 10, 32); {
		case word == "error":
			return testpeer.Reply(request, dns.RcodeServerFailure)
		case word == "hint":
			section, text = wire.Authority, testpeer.SOA(zone, 9)
		case err == nil:
			text = testpeer.SOA(zone, uint32(serial))
		}
		rr, _ := dns.NewRR(text)
		msg = testpeer.WithRecord(msg, section, rr)
	}
	return msg
}

func TestWhereATransferEnds(t *testing.T) {
	axfr, since := testpeer.Query(zone, dns.TypeAXFR), func(serial uint32) []byte { return testpeer.IXFR(zone, serial) }
	errUnfinished := errors.New("unfinished")
	for name, c := range map[string]struct {
		request  []byte
		messages string // with | between them
		records  int
		want     error
	}{
		"AXFR in one message":           {axfr, "9 a a 9", 4, nil},
		"AXFR, a record a message":      {axfr, "9 | a | | a | 9", 4, nil},
		"an empty zone":                 {axfr, "9 9", 2, nil},
		"AXFR cut":                      {axfr, "9 a | a", 3, errUnfinished},
		"AXFR cut after its SOA":        {axfr, "9", 1, errUnfinished},
		"an SOA outside the answers":    {axfr, "9 a hint", 2, errUnfinished},
		"a refusal":                     {axfr, "error", 0, nil},
		"an error midway":               {axfr, "9 a | error", 2, nil},
		"no SOA first":                  {axfr, "a 9", 1, errNoSOA},
		"an empty first message":        {axfr, "", 0, errNoSOA},
		"another serial last":           {axfr, "9 a 8", 3, errSerial},
		"differences in an AXFR":        {axfr, "9 8 a 9 a 9", 2, errSerial},
		"records after the end":         {axfr, "9 a 9 a", 4, errAfterEnd},
		"up to date":                    {since(9), "9", 1, nil},
		"ahead of the server":           {since(10), "9", 1, nil},
		"ahead across the wrap":         {since(1), "4294967295", 1, nil},
		"behind across the wrap":        {since(4294967295), "1", 1, errUnfinished},
		"one difference":                {since(8), "9 8 a 9 a 9", 6, nil},
		"two, a record a message":       {since(7), "9 | 7 | a | 8 | 8 | 9 | a | 9", 8, nil},
		"an empty difference":           {since(8), "9 8 9 9", 4, nil},
		"cut before the last additions": {since(8), "9 8 a 9", 4, errUnfinished},
		"the whole zone for an IXFR":    {since(8), "9 a a 9", 4, nil},
		"the same, with a stray SOA":    {since(8), "9 a 8", 3, errSerial},
		"IXFR without the client's SOA": {testpeer.Query(zone, dns.TypeIXFR), "9 | a 9", 3, nil},
	} {
		t.Run(name, func(t *testing.T) {
			progress := Follow(testpeer.Scan(c.request))
			var err error
			for words := range strings.SplitSeq(c.messages, "|") {
				if progress.Done() || err != nil {
					t.Fatalf("it ended before %q: %v", words, err)
				}
				err = progress.Add(testpeer.Scan(message(c.request, words)))
			}
			if err == nil && !progress.Done() {
				err = errUnfinished
			}
			if !errors.Is(err, c.want) || progress.Records != c.records {
				t.Errorf("got %v after %d records, want %v after %d", err, progress.Records, c.want, c.records)
			}
		})
	}
}
