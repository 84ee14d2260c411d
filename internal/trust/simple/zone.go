package simple

import (
	"cmp"
	"crypto/sha256"
	"errors"
	"fmt"
	"iter"
	"math"
	"slices"
	"strings"

	"github.com/miekg/dns"

	"github.com/sig0proxy/sig0proxy/internal/format/rdata"
	"github.com/sig0proxy/sig0proxy/internal/format/textfile"
	"github.com/sig0proxy/sig0proxy/internal/format/wire"
)

// maxFileSize is for zone files and proofs. It is enough for half a million names.
const maxFileSize = 256 << 20

// A Zone is all the records of a zone, in canonical form and order (RFC 4034, 6).
type Zone struct {
	apex    wire.Name
	records []wire.RR
}

// NewZone takes records in any order, with repeats.
func NewZone(apex wire.Name, records []wire.RR) (*Zone, error) {
	type entry struct {
		sortKey string
		wire.RR
	}
	entries := make([]entry, len(records))
	for i, r := range records {
		switch name := r.Name(); {
		case !name.Within(apex):
			return nil, Wrong.Errorf("%s lies outside %s", name, apex)
		case r.Class != dns.ClassINET:
			return nil, Wrong.Errorf("%s has a record of class %s", name, dns.Class(r.Class))
		default:
			entries[i] = entry{name.SortKey(), record(name, r.Type, r.TTL, string(r.CanonicalData()))}
		}
	}
	slices.SortFunc(entries, func(a, b entry) int {
		return cmp.Or(strings.Compare(a.sortKey, b.sortKey), cmp.Compare(a.Type, b.Type), strings.Compare(a.Data, b.Data), cmp.Compare(a.TTL, b.TTL))
	})
	z := &Zone{apex: apex, records: make([]wire.RR, 0, len(entries))}
	for _, e := range slices.Compact(entries) {
		z.records = append(z.records, e.RR)
	}
	return z, nil
}

// ReadZone reads a zone file, and those that it includes.
func ReadZone(path string, apex wire.Name) (*Zone, error) {
	text, err := textfile.ReadUpTo(path, maxFileSize)
	if err != nil {
		return nil, err
	}
	for line, words := range lines(text) { // The parser would give its records an hour, and BIND the $TTL.
		if strings.EqualFold(words[0], "$GENERATE") && len(words) > 4 && !isTTL(words[3]) && (!strings.EqualFold(words[3], "IN") || !isTTL(words[4])) {
			return nil, textfile.Errorf(path, line, "give $GENERATE a TTL of its own, as in: $GENERATE 1-9 host$ 300 A 192.0.2.$")
		}
	}
	parser := dns.NewZoneParser(strings.NewReader(text), apex.String(), path)
	parser.SetIncludeAllowed(true)
	parser.SetDefaultTTL(math.MaxUint32) // Servers differ in what they make of a record without one.
	var records []wire.RR
	buf := make([]byte, 2*wire.MaxSize)
	for rr, ok := parser.Next(); ok; rr, ok = parser.Next() {
		r, err := fromText(rr, buf)
		if err != nil {
			return nil, textfile.Errorf(path, 0, "the %s record of %s: %w", TypeName(rr.Header().Rrtype), rr.Header().Name, err)
		}
		records = append(records, r)
	}
	if err := parser.Err(); err != nil {
		return nil, err
	}
	z, err := NewZone(apex, records)
	if err != nil {
		return nil, &textfile.Error{File: path, Err: err}
	}
	return z, nil
}

func isTTL(word string) bool { return '0' <= word[0] && word[0] <= '9' }

func fromText(rr dns.RR, buf []byte) (wire.RR, error) {
	end, err := dns.PackRR(rr, buf, 0, nil, false)
	if err != nil {
		return wire.RR{}, err
	}
	h := rr.Header()
	if h.Ttl > math.MaxInt32 {
		return wire.RR{}, errors.New("it has no TTL, or one that is too long; begin the file with a $TTL line")
	}
	const fixedSize = 10
	data := end - int(h.Rdlength)
	err = rdata.Check(buf[:end], wire.Record{Data: data, End: end, Type: h.Rrtype, Class: h.Class})
	return wire.RR{Owner: string(buf[:data-fixedSize]), Type: h.Rrtype, Class: h.Class, TTL: h.Ttl, Data: string(buf[data:end])}, err
}

// digest returns what an SXFR signs.
func (z *Zone) digest() string {
	h := sha256.New()
	var buf []byte
	for _, r := range z.records {
		buf = r.Append(buf[:0])
		h.Write(buf)
	}
	return string(h.Sum(nil))
}

// runs yields the stretches of records that have the same key.
func runs[K comparable](records []wire.RR, key func(wire.RR) K) iter.Seq2[K, []wire.RR] {
	return func(yield func(K, []wire.RR) bool) {
		for start, end := 0, 0; start < len(records); start = end {
			k := key(records[start])
			for end < len(records) && key(records[end]) == k {
				end++
			}
			if !yield(k, records[start:end]) {
				return
			}
		}
	}
}

func byOwner(r wire.RR) wire.Name { return wire.Name(r.Owner) }
func byType(r wire.RR) uint16     { return r.Type }

// isDNSSECProof reports whether a type is left out of nodes. No answer has both kinds of proof.
func isDNSSECProof(rrtype uint16) bool {
	return rrtype == dns.TypeRRSIG || rrtype == dns.TypeNSEC || rrtype == dns.TypeNSEC3
}

// names yields each name that the zone is the authority for, and its delegations, in order. With
// each come the RRDs of its data.
func (z *Zone) names() iter.Seq2[listed, []rrd] {
	return func(yield func(listed, []rrd) bool) {
		previous := listed{name: z.apex}
		for name, records := range runs(z.records, byOwner) {
			if (previous.kind == delegation || previous.kind == withDNAME) && name.Within(previous.name) {
				continue
			}
			k, sets := z.describe(name, records)
			if len(sets) == 0 {
				continue
			}
			var between []wire.Name
			for n := name; !previous.name.Within(n); n = n.Parent() {
				between = append(between, n)
			}
			for _, n := range slices.Backward(between) {
				if n != name && !yield(listed{n, empty}, nil) {
					return
				}
			}
			if previous = (listed{name, k}); !yield(previous, sets) {
				return
			}
		}
	}
}

func (z *Zone) describe(name wire.Name, records []wire.RR) (k kind, sets []rrd) {
	k = withData
	if name != z.apex && len(pick(records, name, dns.TypeNS)) > 0 {
		k = delegation
	}
	for rrtype, set := range runs(records, byType) {
		d := rrd{rrtype: rrtype, ttl: set[0].TTL}
		switch {
		case k == delegation && rrtype == dns.TypeNS: // 3, NSIG: a referral is not signed.
		case k == delegation && rrtype != dns.TypeDS, isDNSSECProof(rrtype):
			continue
		default:
			d.digest = digestOf(name, d.ttl, set)
		}
		if sets = append(sets, d); rrtype == dns.TypeDNAME {
			k = withDNAME
		}
	}
	return k, sets
}

// soa returns the zone's SOA, if the zone is one that every server would serve alike.
func (z *Zone) soa() (soa wire.RR, _ error) {
	for name, records := range runs(z.records, byOwner) {
		alias := len(pick(records, name, dns.TypeCNAME)) > 0
		for rrtype, set := range runs(records, byType) {
			fault := ""
			switch {
			case IsProof(rrtype):
				fault = "have a type number that the proofs need"
			case rrtype != dns.TypeRRSIG && slices.ContainsFunc(set, func(r wire.RR) bool { return r.TTL != set[0].TTL }):
				fault = "differ in their TTLs; give them all the same"
			case len(set) > 1 && (rrtype == dns.TypeSOA || rrtype == dns.TypeCNAME || rrtype == dns.TypeDNAME):
				fault = "are more than one"
			case alias && rrtype != dns.TypeCNAME && rrtype != dns.TypeKEY && !isDNSSECProof(rrtype):
				fault = "stand beside a CNAME"
			case rrtype == dns.TypeSOA && name != z.apex:
				fault = "are not at the origin, " + z.apex.String()
			case rrtype == dns.TypeSOA:
				soa = set[0]
			}
			if fault != "" {
				return soa, fmt.Errorf("the %s records of %s %s", TypeName(rrtype), name, fault)
			}
		}
	}
	if soa.Data == "" {
		return soa, fmt.Errorf("%s has no SOA record", z.apex)
	}
	return soa, nil
}

// negativeTTL returns how long an SOA lets a denial be cached (RFC 2308, 5).
func negativeTTL(soa wire.RR) uint32 {
	if len(soa.Data) < 4 {
		return 0
	}
	return min(soa.TTL, get32(soa.Data[len(soa.Data)-4:]))
}
