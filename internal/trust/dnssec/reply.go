package dnssec

import (
	"encoding/hex"
	"errors"
	"fmt"
	"math"
	"slices"
	"time"

	"github.com/miekg/dns"

	"github.com/sig0proxy/sig0proxy/internal/format/wire"
)

// A Reply is an answer or a denial, sorted into RRsets of class IN. Nothing in
// it has been validated.
type Reply struct {
	// AA and AD are the header's flags.
	AA, AD bool
	// Flags is for the caller to set.
	Flags Flags
	// Size estimates the memory that the reply takes, and the work of searching it: its bytes
	// without compression, plus an overhead for each record.
	Size int

	rcode                         int
	recursionAvailable            bool
	answer, authority, additional []*RRset
	// rrsigs are the RRSIGs of the answer section, even those whose RRsets are missing.
	rrsigs []wire.RR
}

// Flags says which flags a reply's query had.
type Flags uint8

// The sets of flags.
const (
	OurFlags          Flags = iota // DO and CD
	ClientsFlags                   // See [Resolver.Forward].
	ClientsFlagsAndCD              // Only for a name that is [QueryValidator.Listed].
)

// An RRset is the records of one name and type, at least one, and the
// signatures that came with them.
type RRset struct {
	Records []dns.RR

	name wire.Name
	// owner is name as text, which all the records share.
	owner      string
	rrtype     uint16
	signatures []signature
	// raw is Records as received. Only these bytes are verified and relayed, since
	// miekg/dns does not write every record as it has read it.
	raw []wire.RR
	// childSide marks the child zone's NSEC, if the reply also has the parent's at that name.
	childSide bool
}

type signature struct {
	*dns.RRSIG
	signer wire.Name
	raw    wire.RR
}

// ParseReply reads the reply to a KEY lookup. One that neither answers nor denies is an error.
func ParseReply(message []byte) (*Reply, error) {
	var m wire.Message
	if err := m.ScanLoosely(message, wire.TypeSIGZERO); err != nil {
		return nil, fmt.Errorf("the reply is malformed: %w", err)
	}
	if wire.Count(message, wire.Answer)+wire.Count(message, wire.Authority) > maxRecords {
		return nil, fmt.Errorf("the reply has more than %d records", maxRecords)
	}
	r, err := ReadAnswer(&m)
	switch {
	case err != nil:
		return nil, err
	case r.rcode == dns.RcodeYXDomain:
		return nil, errRcode(r.rcode)
	case !wire.Has(message, wire.FlagAA) && r.isReferral():
		return nil, errors.New("the server refers to another: ask the zone's own server, or a resolver")
	}
	return r, nil
}

// Conclusive reports whether an RCODE says something about the name that was asked for.
// YXDOMAIN does: it says that a DNAME makes the name too long.
func Conclusive(rcode int) bool {
	return rcode == dns.RcodeSuccess || rcode == dns.RcodeNameError || rcode == dns.RcodeYXDomain
}

func errRcode(rcode int) error { return fmt.Errorf("the server answered %s", wire.RcodeName(rcode)) }

// ReadAnswer is ParseReply for the reply to any query. It keeps nothing of m.
func ReadAnswer(m *wire.Message) (*Reply, error) {
	switch {
	case !Conclusive(m.Rcode()):
		return nil, errRcode(m.Rcode())
	case wire.Has(m.Bytes, wire.FlagTC):
		return nil, errors.New("the reply is truncated")
	}
	r := &Reply{AA: wire.Has(m.Bytes, wire.FlagAA), AD: wire.Has(m.Bytes, wire.FlagAD), rcode: m.Rcode()}
	r.recursionAvailable = wire.Has(m.Bytes, wire.FlagRA)
	sections := [...]*[]*RRset{wire.Answer: &r.answer, wire.Authority: &r.authority, wire.Additional: &r.additional}
	for record := range m.Records() {
		if record.Class != dns.ClassINET || record.Type == dns.TypeOPT {
			continue
		}
		raw, err := m.RR(record)
		if err != nil {
			return nil, fmt.Errorf("the reply is malformed: %w", err)
		}
		sets := sections[record.Section]
		*sets = addRecord(*sets, raw)
		if r.Size += len(raw.Owner) + len(raw.Data) + recordOverhead; r.Size > maxExpanded || len(*sets) > maxRRsets {
			return nil, tooCostly("the reply has more than %d RRsets in a section, or %d bytes uncompressed", maxRRsets, maxExpanded)
		}
		if raw.Type == dns.TypeRRSIG && record.Section == wire.Answer {
			r.rrsigs = append(r.rrsigs, raw)
		}
	}
	r.dropLoneSignatures()
	r.authority = splitCuts(r.authority)
	return r, nil
}

// ReplyOf returns a reply whose answer section is records, such as those of a zone transfer.
func ReplyOf(records []wire.RR) *Reply {
	r := new(Reply)
	for _, raw := range records {
		r.answer = addRecord(r.answer, raw)
	}
	r.dropLoneSignatures()
	return r
}

func (r *Reply) dropLoneSignatures() {
	empty := func(s *RRset) bool { return len(s.Records) == 0 }
	r.answer, r.authority, r.additional = slices.DeleteFunc(r.answer, empty), slices.DeleteFunc(r.authority, empty), slices.DeleteFunc(r.additional, empty)
}

func (r *Reply) nameError() bool { return r.rcode == dns.RcodeNameError }

// isReferral follows RFC 2308, 2.2.
func (r *Reply) isReferral() bool {
	has := func(rrtype uint16) bool {
		return slices.ContainsFunc(r.authority, func(s *RRset) bool { return s.rrtype == rrtype })
	}
	return !r.nameError() && len(r.answer) == 0 && has(dns.TypeNS) && !has(dns.TypeSOA)
}

// addRecord puts a record in its RRset. It gives each name one spelling, as miekg/dns
// compares names as text.
func addRecord(sets []*RRset, raw wire.RR) []*RRset {
	name := raw.Name()
	set := find(sets, name, raw.Covered())
	if set == nil {
		set = &RRset{name: name, owner: name.String(), rrtype: raw.Covered()}
		sets = append(sets, set)
	}
	// Some servers send a denial once for each thing that it proves.
	if (raw.Type == dns.TypeNSEC || raw.Type == dns.TypeNSEC3) && len(set.raw) > 0 && set.raw[0].Data == raw.Data {
		return sets
	}
	header := dns.RR_Header{Name: set.owner, Rrtype: raw.Type, Class: raw.Class, Ttl: raw.TTL, Rdlength: uint16(len(raw.Data))}
	rr, _, err := dns.UnpackRRWithHeader(header, []byte(raw.Data), 0)
	if err != nil { // It may still be what its zone has signed.
		rr = &dns.RFC3597{Hdr: header, Rdata: hex.EncodeToString([]byte(raw.Data))}
	}
	if raw.Type != dns.TypeRRSIG {
		set.Records, set.raw = append(set.Records, rr), append(set.raw, raw)
	} else if sig, ok := rr.(*dns.RRSIG); ok {
		if signer, err := wire.ParseName(sig.SignerName); err == nil {
			sig.SignerName = signer.String()
			set.signatures = append(set.signatures, signature{sig, signer, raw})
		}
	}
	return sets
}

func find(sets []*RRset, name wire.Name, rrtype uint16) *RRset {
	for _, s := range sets {
		if s.rrtype == rrtype && s.name == name {
			return s
		}
	}
	return nil
}

// Owned returns the answer's RRset for name itself. It is nil if there is none, or name is an alias.
func (r *Reply) Owned(name wire.Name, rrtype uint16) *RRset {
	if r.nameError() || r.alias(name) != nil {
		return nil
	}
	return find(r.answer, name, rrtype)
}

// Unvalidated returns what the reply says of name, without checking signatures. The result
// is not Secure.
func (r *Reply) Unvalidated(name wire.Name, rrtype uint16) Result {
	set := r.Owned(name, rrtype)
	if set == nil {
		return Result{Alias: r.alias(name) != nil}
	}
	// A resolver relays bad signatures beside the one that it has validated.
	own := slices.ContainsFunc(set.signatures, func(sig signature) bool { return !set.expands(sig) })
	return Result{Records: set.Records, Wildcard: set.Signed() && !own}
}

// alias returns the DNAME or CNAME that redirects name, or nil. The DNAME comes
// first, since the CNAME made from it is unsigned (RFC 6672, 5.3.1).
func (r *Reply) alias(name wire.Name) *RRset {
	for _, s := range r.answer {
		if s.rrtype == dns.TypeDNAME && name.Parent().Within(s.name) {
			return s
		}
	}
	return find(r.answer, name, dns.TypeCNAME)
}

// DenialLifetime returns how long the reply may be kept as a denial: no longer
// than any of its records, nor the SOA's MINIMUM (RFC 2308, 5).
func (r *Reply) DenialLifetime(now time.Time) time.Duration {
	sets := slices.Concat(r.answer, r.authority)
	if len(sets) == 0 {
		return 0
	}
	life := forever
	for _, s := range sets {
		life = min(life, s.Lifetime(now))
		if soa, ok := s.Records[0].(*dns.SOA); ok {
			life = min(life, seconds(soa.Minttl))
		}
	}
	return life
}

// Lifetime returns how long the RRset may be kept without validation: no
// longer than its TTL, nor any of its signatures.
func (s *RRset) Lifetime(now time.Time) time.Duration {
	life := s.ttl()
	for _, sig := range s.signatures {
		life = min(life, until(sig.Expiration, now))
	}
	return max(life, 0)
}

// Signed reports whether the RRset comes with a signature, right or wrong.
func (s *RRset) Signed() bool { return len(s.signatures) > 0 }

// Synthesised reports whether a signature says that the RRset was made from a
// wildcard (RFC 4035, 5.3.4).
func (s *RRset) Synthesised() bool { return slices.ContainsFunc(s.signatures, s.expands) }

func (s *RRset) expands(sig signature) bool { return int(sig.Labels) < signedLabels(s.name) }

func (s *RRset) ttl() time.Duration {
	life := forever
	for _, rr := range s.Records {
		life = min(life, seconds(rr.Header().Ttl))
	}
	return life
}

func (s *RRset) describe() string { return s.owner + " " + dns.Type(s.rrtype).String() }

const forever = time.Duration(math.MaxInt64)

// seconds reads a TTL. One with its top bit set is zero (RFC 2181, 8).
func seconds(ttl uint32) time.Duration { return time.Duration(max(int32(ttl), 0)) * time.Second }

// until returns the time left to an RRSIG's time field, in serial arithmetic
// (RFC 4034, 3.1.5).
func until(field uint32, now time.Time) time.Duration {
	return time.Duration(int32(field-uint32(now.Unix())))*time.Second - time.Duration(now.Nanosecond())
}
