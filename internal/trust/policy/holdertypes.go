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
	// delegationTypes are what ANY adds to those in a claim rule. DNAME is not among them, since
	// Knot loads no zone that has a name below one.
	delegationTypes = []uint16{dns.TypeNS, dns.TypeDS}
)

// MayAdd reports whether the holder of a claim may add records of a type, where the rules grant
// the change. It may delete more types, since earlier releases let those in.
func (e *Enrolment) MayAdd(rrtype uint16) bool {
	listed := e.Rule.types
	return slices.Contains(hostTypes, rrtype) || slices.Contains(listed, rrtype) ||
		slices.Contains(listed, dns.TypeANY) && slices.Contains(delegationTypes, rrtype)
}

// WhyNotAddable explains a type that MayAdd refuses.
func WhyNotAddable(rrtype uint16) string {
	return fmt.Sprintf("a holder may add %s records only if its claim rule names that type", rdata.TypeName(rrtype))
}

// IsClientsType reports whether a type is one of data that a client can add and delete.
func IsClientsType(rrtype uint16) bool { return !isServersOwn(rrtype) && !isMeta(rrtype) }
