package datasig

import (
	"slices"
	"strings"

	"github.com/miekg/dns"

	"github.com/sig0proxy/sig0proxy/internal/format/wire"
)

// Servers take no SIG record in an update, and nothing beside a CNAME. PowerDNS takes no private-use
// type either. So a name's signatures are stored one label below it, in CERT records of an experimental
// kind (RFC 4398, 2.1). The certificate is a version, and then the data of the SIG.
const (
	TypeStored    = dns.TypeCERT
	storedLabel   = "\x04_sig"
	storedKind    = "\xFF\x32"                                // 65330
	storedVersion = storedKind + "\x00\x00" + "\x00" + "\x01" // It follows a key tag and an algorithm of 0.
)

// What one name may store: less than a stock BIND loads in an RRset, and so little that one update can
// require, delete and replace it all.
const (
	MaxPerName      = 32
	MaxBytesPerName = 16 << 10
)

// StoredAt returns the name that has the signatures of name, or the zero Name if that would be too long.
func StoredAt(name wire.Name) wire.Name {
	if len(storedLabel)+len(name) > wire.MaxNameSize {
		return ""
	}
	return storedLabel + name
}

// Stored returns the record that stores a signature of name. It is not to be cached, so that it is
// never older than the data.
func (s Signature) Stored(name wire.Name) wire.RR {
	return wire.RR{Owner: string(StoredAt(name)), Type: TypeStored, Class: dns.ClassINET, Data: storedVersion + s.Record(name, 0).Data}
}

// IsStored reports whether a record's type and data are those of the stored form, in any version.
func IsStored(rrtype uint16, data string) bool {
	return rrtype == TypeStored && strings.HasPrefix(data, storedKind)
}

// ReadStored returns the signatures in stored records. It skips those that are damaged, or of another version.
func ReadStored(records []wire.RR) (signatures []Signature) {
	for _, r := range records {
		data, known := strings.CutPrefix(r.Data, storedVersion)
		if s, err := Parse(data); known && err == nil && s.Record(wire.Root, 0).Data == data {
			signatures = append(signatures, s)
		}
	}
	return signatures
}

// Domains are those whose names are signed by their owners.
type Domains []wire.Name

// Of returns the first domain that contains a name, or the zero Name.
func (d Domains) Of(name wire.Name) wire.Name {
	if i := slices.IndexFunc(d, name.Within); i >= 0 {
		return d[i]
	}
	return ""
}

// Contain reports whether a name is at or below one of the domains.
func (d Domains) Contain(name wire.Name) bool { return d.Of(name) != "" }

// Redirects reports whether a record is a DNAME that would apply to a domain below it.
func (d Domains) Redirects(owner wire.Name, rrtype uint16) bool {
	return rrtype == dns.TypeDNAME && slices.ContainsFunc(d, func(domain wire.Name) bool { return domain.Parent().Within(owner) })
}

// Reserve reports whether a name is one at which signatures are stored.
func (d Domains) Reserve(name wire.Name) bool {
	return strings.HasPrefix(string(name), storedLabel) && d.Contain(name.Parent())
}

// Exempt reports whether records of a type need no signature of their owner's.
func Exempt(rrtype uint16) bool {
	switch rrtype {
	case dns.TypeSOA, dns.TypeNS, dns.TypeKEY, dns.TypeDNSKEY, dns.TypeDS, dns.TypeCDS, dns.TypeCDNSKEY,
		dns.TypeRRSIG, dns.TypeNSEC, dns.TypeNSEC3, dns.TypeNSEC3PARAM:
		return true
	}
	return false
}
