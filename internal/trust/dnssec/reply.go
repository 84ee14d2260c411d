package dnssec

import (
	"errors"
	"fmt"
	"math"
	"slices"
	"strconv"
	"time"

	"github.com/miekg/dns"

	"github.com/sig0proxy/sig0proxy/internal/format/wire"
)

// A Reply is an answer or a denial, sorted into RRsets of class IN. Nothing in
// it has been validated.
type Reply struct {
	// Vouched is set if the sender claims authority or validation: AA or AD.
	Vouched bool
	// Validated is set if it claims validation.
	Validated bool

	nameError         bool
	answer, authority []*RRset
}

// An RRset is the records of one name and type, at least one, and the
// signatures that claim to cover them.
type RRset struct {
	Records []dns.RR

	name       wire.Name
	rrtype     uint16
	signatures []signature
}

type signature struct {
	*dns.RRSIG
	signer wire.Name
}

// ParseReply reads a message. One that neither answers nor denies is an error.
func ParseReply(message []byte) (*Reply, error) {
	var m dns.Msg
	if err := m.Unpack(message); err != nil {
		return nil, fmt.Errorf("the reply is malformed: %w", err)
	}
	switch {
	case m.Rcode != dns.RcodeSuccess && m.Rcode != dns.RcodeNameError:
		return nil, fmt.Errorf("the server answered %s", rcodeText(m.Rcode))
	case m.Truncated:
		return nil, errors.New("the reply is truncated")
	case len(m.Answer)+len(m.Ns) > maxRecords:
		return nil, fmt.Errorf("the reply has more than %d records", maxRecords)
	}
	r := &Reply{
		Vouched: m.Authoritative || m.AuthenticatedData, Validated: m.AuthenticatedData,
		nameError: m.Rcode == dns.RcodeNameError, answer: group(m.Answer), authority: group(m.Ns),
	}
	if !m.Authoritative && r.isReferral() {
		return nil, errors.New("the server refers to another: ask the zone's own server, or a resolver")
	}
	return r, nil
}

func rcodeText(rcode int) string {
	if text, ok := dns.RcodeToString[rcode]; ok {
		return text
	}
	return "RCODE " + strconv.Itoa(rcode)
}

// isReferral follows RFC 2308, 2.2.
func (r *Reply) isReferral() bool {
	has := func(rrtype uint16) bool {
		return slices.ContainsFunc(r.authority, func(s *RRset) bool { return s.rrtype == rrtype })
	}
	return !r.nameError && len(r.answer) == 0 && has(dns.TypeNS) && !has(dns.TypeSOA)
}

// group sorts a section into RRsets. It gives each name one spelling, as
// miekg/dns compares names as text.
func group(section []dns.RR) []*RRset {
	var sets []*RRset
	for _, rr := range section {
		h := rr.Header()
		name, err := wire.ParseName(h.Name)
		if err != nil || h.Class != dns.ClassINET {
			continue
		}
		h.Name = name.String()
		rrtype := h.Rrtype
		sig, isSignature := rr.(*dns.RRSIG)
		if isSignature {
			rrtype = sig.TypeCovered
		}
		set := find(sets, name, rrtype)
		if set == nil {
			set = &RRset{name: name, rrtype: rrtype}
			sets = append(sets, set)
		}
		if !isSignature {
			set.Records = append(set.Records, rr)
		} else if signer, err := wire.ParseName(sig.SignerName); err == nil {
			sig.SignerName = signer.String()
			set.signatures = append(set.signatures, signature{sig, signer})
		}
	}
	return slices.DeleteFunc(sets, func(s *RRset) bool { return len(s.Records) == 0 })
}

func find(sets []*RRset, name wire.Name, rrtype uint16) *RRset {
	for _, s := range sets {
		if s.rrtype == rrtype && s.name == name {
			return s
		}
	}
	return nil
}

// Owned returns the answer's RRset for name itself, or nil. An alias owns nothing.
func (r *Reply) Owned(name wire.Name, rrtype uint16) *RRset {
	if r.nameError || r.alias(name) != nil {
		return nil
	}
	return find(r.answer, name, rrtype)
}

// Believe returns what the reply says of name, on its sender's word. The result
// is not Secure.
func (r *Reply) Believe(name wire.Name, rrtype uint16) Result {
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

// Lifetime returns how long the RRset may be kept if it is taken on trust: no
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

// Synthesised reports whether a signature claims that the RRset was made from a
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

func (s *RRset) describe() string { return s.name.String() + " " + dns.Type(s.rrtype).String() }

const forever = time.Duration(math.MaxInt64)

// seconds reads a TTL. One with its top bit set is zero (RFC 2181, 8).
func seconds(ttl uint32) time.Duration { return time.Duration(max(int32(ttl), 0)) * time.Second }

// until returns the time left to an RRSIG's time field, in serial arithmetic
// (RFC 4034, 3.1.5).
func until(field uint32, now time.Time) time.Duration {
	return time.Duration(int32(field-uint32(now.Unix())))*time.Second - time.Duration(now.Nanosecond())
}
