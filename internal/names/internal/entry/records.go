package entry

import (
	"slices"
	"strings"

	"github.com/miekg/dns"

	"github.com/sig0proxy/sig0proxy/internal/format/wire"
)

// A Record is one that was put in the zone through the proxy.
type Record struct {
	wire.RR
	Writer  Writer
	Expires Time
	// OwnEnd is the end of the holder's own lease, if Expires is sooner: as the lease of a service's
	// host, or of another writer who has leased the record too.
	OwnEnd Time
	// Implied means that the lease is CLAIM_LEASE's, and nobody asked for it.
	Implied bool

	id   wire.RecordID
	gone bool
}

// Name returns the record's owner.
func (r *Record) Name() wire.Name { return r.id.Name }

// A Writer says whose a record is. It is stored, and its first byte is its sort.
type Writer string

const (
	// Holder is the key that has taken the name. In an entry of kind Ordinary, it is any
	// sender but a key under keyowner.
	Holder Writer = ""
	// Other is another sender, at a name that has a holder.
	Other Writer = "o"

	keyWriter, uniqueWriter, listWriter, releaseWriter = "k", "u", "l", "r"
)

// KeyWriter returns the writer that stands for a key under keyowner.
func KeyWriter(keyID string, unique bool) Writer {
	if unique {
		return Writer(uniqueWriter + keyID)
	}
	return Writer(keyWriter + keyID)
}

// ListWriter returns the writer of a record that lists a type of service, for the source
// that first registered one.
func ListWriter(source string) Writer { return Writer(listWriter + source) }

// IsKey reports whether w is a [KeyWriter].
func (w Writer) IsKey() bool { return strings.HasPrefix(string(w), keyWriter) || w.IsUnique() }

// IsUnique reports whether w is a key that may write only one name.
func (w Writer) IsUnique() bool { return strings.HasPrefix(string(w), uniqueWriter) }

// IsList reports whether w is a [ListWriter].
func (w Writer) IsList() bool { return strings.HasPrefix(string(w), listWriter) }

// Valid reports whether a record can have w.
func (w Writer) Valid() bool { return w == Holder || w == Other || w.IsKey() || w.IsList() }

// Records is a set of records that keeps the order in which they came. The zero value is empty.
type Records struct {
	// The slices may also have records that are gone. A whole name is its set of type ANY.
	list  []*Record
	bySet map[wire.RRset][]*Record
	byID  map[wire.RecordID]*Record
}

// Len returns the number of records.
func (s *Records) Len() int { return len(s.byID) }

// Find returns the record that is the same as r, or nil.
func (s *Records) Find(r wire.RR) *Record {
	if s.Len() == 0 {
		return nil
	}
	return s.byID[r.ID()]
}

// All returns the records.
func (s *Records) All() []*Record { return s.Where(func(*Record) bool { return true }) }

// Where returns the records that match.
func (s *Records) Where(match func(*Record) bool) (found []*Record) {
	for _, r := range s.list {
		if !r.gone && match(r) {
			found = append(found, r)
		}
	}
	return found
}

// Own returns the records of the [Holder].
func (s *Records) Own() []*Record { return s.Where(func(r *Record) bool { return r.Writer == Holder }) }

// At returns the records of a name and type, or with [dns.TypeANY] all of the name.
func (s *Records) At(name wire.Name, rrtype uint16) []*Record {
	set := wire.RRset{Name: name, Type: rrtype}
	if len(s.bySet[set]) == 0 {
		return nil
	}
	s.bySet[set] = slices.DeleteFunc(s.bySet[set], func(r *Record) bool { return r.gone })
	return slices.Clone(s.bySet[set])
}

// DeletedBy returns the records that a change deletes.
func (s *Records) DeletedBy(change wire.RR) []*Record {
	if change.Class == dns.ClassANY {
		return s.At(change.Name(), change.Type)
	}
	if same := s.Find(change); same != nil && change.Class == dns.ClassNONE {
		return []*Record{same}
	}
	return nil
}

// Spelled returns r with its names in the case in which s has it. To PowerDNS, another
// spelling is another record.
func (s *Records) Spelled(r wire.RR) wire.RR {
	if same := s.Find(r); same != nil {
		r.Owner, r.Data = same.Owner, same.Data
	}
	return r
}

// Put adds a record, or replaces the one that is the same.
func (s *Records) Put(r Record) {
	r.id, r.gone = r.ID(), false
	if same := s.byID[r.id]; same != nil {
		*same = r
		return
	}
	if s.byID == nil {
		s.byID, s.bySet = map[wire.RecordID]*Record{}, map[wire.RRset][]*Record{}
	}
	s.list, s.byID[r.id] = append(s.list, &r), &r
	for _, set := range slices.Compact([]wire.RRset{r.id.RRset, {Name: r.Name(), Type: dns.TypeANY}}) {
		s.bySet[set] = append(s.bySet[set], &r)
	}
}

// Drop forgets records, and returns the changes that take them out of the zone.
func (s *Records) Drop(records ...*Record) (deletions []wire.RR) {
	for _, r := range records {
		if !r.gone {
			r.gone, deletions = true, append(deletions, r.Deletion())
			delete(s.byID, r.id)
		}
	}
	return deletions
}

// RRs returns records as they are added to a zone.
func RRs(records []*Record) []wire.RR {
	all := slices.Grow([]wire.RR(nil), len(records))
	for _, r := range records {
		all = append(all, r.RR)
	}
	return all
}
