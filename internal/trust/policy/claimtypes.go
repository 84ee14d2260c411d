package policy

import (
	"fmt"
	"slices"

	"github.com/miekg/dns"

	"github.com/sig0proxy/sig0proxy/internal/format/rdata"
)

var (
	// hostTypes describe a host or its services. A server only stores them, and we check their
	// data. Others may mean something to the server, as NSEC3PARAM and CDS do.
	hostTypes = []uint16{
		dns.TypeA, dns.TypeAAAA, dns.TypeCNAME, dns.TypeMX, dns.TypeTXT, dns.TypeSPF, dns.TypePTR, dns.TypeSRV, dns.TypeSVCB,
		dns.TypeHTTPS, dns.TypeNAPTR, dns.TypeURI, dns.TypeCAA, dns.TypeTLSA, dns.TypeSMIMEA, dns.TypeSSHFP, dns.TypeOPENPGPKEY,
		dns.TypeCERT, dns.TypeDHCID, dns.TypeHINFO, dns.TypeRP, dns.TypeLOC, dns.TypeEUI48, dns.TypeEUI64, dns.TypeKEY,
	}
	// delegationTypes are the further types that ANY allows in a claim rule. DNAME is not one,
	// since Knot refuses to load a zone that has a name below a DNAME.
	delegationTypes = []uint16{dns.TypeNS, dns.TypeDS}
)

// MayAdd reports whether the owner of a claimed name may add records of a type, if the rules
// grant the change. It may delete more types, since earlier releases allowed adding them.
func (e *Enrolment) MayAdd(rrtype uint16) bool {
	listed := e.Rule.types
	return slices.Contains(hostTypes, rrtype) || slices.Contains(listed, rrtype) ||
		slices.Contains(listed, dns.TypeANY) && slices.Contains(delegationTypes, rrtype)
}

// WhyNotAddable explains a type that MayAdd refuses.
func WhyNotAddable(rrtype uint16) string {
	return fmt.Sprintf("a holder may add %s records only if its claim rule names that type", rdata.TypeName(rrtype))
}

// IsClientsType reports whether a client can add and delete records of a type.
func IsClientsType(rrtype uint16) bool { return !isServerMade(rrtype) && !isMeta(rrtype) }
