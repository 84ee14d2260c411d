package policy

import (
	"fmt"
	"net/netip"
	"slices"

	"github.com/miekg/dns"

	"github.com/sig0proxy/sig0proxy/internal/format/wire"
)

// A Rule is one statement of a policy.
type Rule struct {
	file, text  string
	line, order int

	grant bool
	who   identity
	// zone is the zone of the block around the rule. It is zero for a bare rule, outside all blocks.
	zone zone
	op   operation
	// The rule covers the names that lie in span of anchor. The zero anchor stands
	// for the signer's name.
	span   span
	anchor wire.Name
	// types is nil if the rule lists none.
	types []uint16
	// owning makes a keyScope rule use the strong and unique bits.
	owning bool
	// challengesOnly marks an acme rule.
	challengesOnly bool
}

// An identity is a signer's name, which may be a wildcard, or else a network.
type identity struct {
	name    wire.Name
	network netip.Prefix
}

type zone struct {
	name  wire.Name
	class uint16
}

// An operation is the kind of request that a rule is about.
type operation uint8

const (
	opUpdate operation = iota
	opTransfer
	opNotify
	opPass
	opRegister
	opClaim
)

// A span says which names around its anchor a rule covers.
type span uint8

const (
	at span = iota
	atOrBelow
	below
	// keyScope means that the signer's KEY record decides.
	keyScope
)

// String returns the rule as it was written, after its file and line.
func (r *Rule) String() string {
	if r == nil {
		return "no rule"
	}
	return fmt.Sprintf("%s:%d: %s", r.file, r.line, r.text)
}

// Owning reports whether r is a keyowner rule, whose grant also depends on who wrote a name.
func (r *Rule) Owning() bool { return r != nil && r.owning }

// covers reports whether the rule applies to a record type. It applies to ANY, the deletion
// of a whole name, unless it is limited to a list of types.
func (r *Rule) covers(rrtype uint16) bool {
	if r.types == nil && r.span != keyScope {
		return rrtype != dns.TypeNS && rrtype != dns.TypeSOA && rrtype != dns.TypeRRSIG
	}
	return r.types == nil || slices.Contains(r.types, rrtype) || slices.Contains(r.types, dns.TypeANY)
}

// isMeta reports whether a type cannot be stored in a zone (RFC 6895, 3.1).
func isMeta(rrtype uint16) bool {
	return rrtype == dns.TypeNone || rrtype == dns.TypeOPT || 128 <= rrtype && rrtype <= dns.TypeANY
}
