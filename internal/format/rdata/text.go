package rdata

import (
	"encoding/binary"
	"fmt"
	"iter"
	"math"
	"strings"

	"github.com/miekg/dns"

	"github.com/sig0proxy/sig0proxy/internal/format/printable"
	"github.com/sig0proxy/sig0proxy/internal/format/wire"
)

// No record from the network may be given to the String method of miekg/dns. That takes
// quadratic time for each type that ends in a list, and prints the data of a NULL raw.

// SummarySize is the most bytes of a record's text that a summary has.
const SummarySize = 256

// Summary returns the start of a record's data in zone-file notation, in printable ASCII. It
// ends in "..." if there is more than [SummarySize], and is empty if the data cannot be read.
func Summary(r wire.RR) string {
	return SummaryAt([]byte(r.Data), wire.Record{Type: r.Type, End: len(r.Data)})
}

// SummaryAt is [Summary] for a record of msg.
func SummaryAt(msg []byte, r wire.Record) string {
	if r.Data == r.End {
		return ""
	}
	msg = msg[:r.End]
	if r.Type == dns.TypeHIP {
		end, err := hipSummaryEnd(msg, r.Data)
		if err != nil {
			return ""
		}
		msg = msg[:end]
	}
	rr, _, err := dns.UnpackRRWithHeader(dns.RR_Header{Name: ".", Rrtype: r.Type, Rdlength: uint16(len(msg) - r.Data)}, msg, r.Data)
	if err != nil {
		return ""
	}
	text := textUpTo(rr, SummarySize)
	if len(text) > SummarySize {
		return text[:SummarySize] + "..."
	}
	return text
}

// hipSummaryEnd returns the offset in a HIP where its names have filled a summary. Each later
// name could make a thousand bytes of text from a pointer of two.
func hipSummaryEnd(msg []byte, data int) (int, error) {
	const head = 4 // RFC 8005, 5
	if len(msg) < data+head {
		return len(msg), nil
	}
	off := data + head + int(msg[data]) + int(binary.BigEndian.Uint16(msg[data+2:]))
	for size := 0; size <= SummarySize && off < len(msg); {
		end, err := wire.SkipName(msg, off)
		if err != nil {
			return 0, err
		}
		size, off = size+len(wire.NameAt(msg, off)), end
	}
	return min(off, len(msg)), nil
}

// Text returns all of a record's data in zone-file notation, in printable ASCII.
func Text(rr dns.RR) string { return textUpTo(rr, math.MaxInt) }

// textUpTo may stop once it has more than size bytes.
func textUpTo(rr dns.RR, size int) string {
	if null, ok := rr.(*dns.NULL); ok { // It has no notation of its own.
		return fmt.Sprintf(`\# %d %x`, len(null.Data), null.Data[:min(size, len(null.Data))])
	}
	head, list := splitList(rr)
	fields := head.String()
	for range 4 { // name, TTL, class, type
		_, fields, _ = strings.Cut(fields, "\t")
	}
	var text strings.Builder
	text.WriteString(fields)
	for item := range list {
		if text.Len() > size {
			break
		}
		text.WriteByte(' ')
		text.WriteString(item)
	}
	return printable.ASCII(text.String())
}

// splitList returns a copy of rr without the list that ends it, and the text of each item.
func splitList(rr dns.RR) (dns.RR, iter.Seq[string]) {
	switch rr := rr.(type) {
	case *dns.NSEC:
		head := *rr
		return &head, takeList(&head.TypeBitMap, typeText)
	case *dns.NSEC3:
		head := *rr
		return &head, takeList(&head.TypeBitMap, typeText)
	case *dns.CSYNC:
		head := *rr
		return &head, takeList(&head.TypeBitMap, typeText)
	case *dns.HIP:
		head := *rr
		return &head, takeList(&head.RendezvousServers, func(name string) string { return name })
	case *dns.SVCB:
		head := *rr
		return &head, takeList(&head.Value, func(p dns.SVCBKeyValue) string { return p.Key().String() + `="` + p.String() + `"` })
	case *dns.NXT:
		return splitList(&rr.NSEC)
	case *dns.HTTPS:
		return splitList(&rr.SVCB)
	case *dns.OPT: // Its options are no data, and have no notation.
		return &dns.ANY{Hdr: rr.Hdr}, func(func(string) bool) {}
	}
	return rr, func(func(string) bool) {}
}

func typeText(rrtype uint16) string { return dns.Type(rrtype).String() }

// takeList empties a list, and yields the text of what it had.
func takeList[T any](list *[]T, text func(T) string) iter.Seq[string] {
	items := *list
	*list = nil
	return func(yield func(string) bool) {
		for _, item := range items {
			if !yield(text(item)) {
				return
			}
		}
	}
}
