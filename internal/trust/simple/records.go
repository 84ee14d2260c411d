package simple

import (
	"bytes"
	"crypto/sha256"
	"encoding/binary"
	"slices"
	"strings"

	"github.com/miekg/dns"

	"github.com/sig0proxy/sig0proxy/internal/format/rdata"
	"github.com/sig0proxy/sig0proxy/internal/format/wire"
)

// The record types. The draft leaves their numbers to a profile (8), and these are for private use.
const (
	TypeRRD uint16 = 65340 + iota
	TypeNSIG
	TypeZA
	TypeZSIG
	TypeZL
	TypeXSIG
	TypeSXFR
)

var typeNames = []string{"RRD", "NSIG", "ZA", "ZSIG", "ZL", "XSIG", "SXFR"}

var be = binary.BigEndian

// IsProof reports whether a type is one of the draft's.
func IsProof(rrtype uint16) bool { return TypeRRD <= rrtype && rrtype <= TypeSXFR }

// TypeName returns the mnemonic of any type.
func TypeName(rrtype uint16) string {
	if IsProof(rrtype) {
		return typeNames[rrtype-TypeRRD]
	}
	return rdata.TypeName(rrtype)
}

// TypeByName returns the draft's type that has a mnemonic, in any letter case.
func TypeByName(name string) (rrtype uint16, known bool) {
	i := slices.Index(typeNames, strings.ToUpper(name))
	return TypeRRD + uint16(i), i >= 0
}

func record(owner wire.Name, rrtype uint16, ttl uint32, data string) wire.RR {
	return wire.RR{Owner: string(owner), Type: rrtype, Class: dns.ClassINET, TTL: ttl, Data: data}
}

func put16(n uint16) string { return string(be.AppendUint16(nil, n)) }
func put32(n uint32) string { return string(be.AppendUint32(nil, n)) }
func get16(s string) uint16 { return be.Uint16([]byte(s[:2])) }
func get32(s string) uint32 { return be.Uint32([]byte(s[:4])) }

// cutName takes a name from the start of a record's data. It must be whole and in lower case.
func cutName(data string) (name wire.Name, rest string, ok bool) {
	end := 0
	for end < len(data) && data[end] != 0 {
		end += 1 + int(data[end])
	}
	if end >= len(data) || !wire.IsName(data[:end+1]) {
		return "", "", false
	}
	name = wire.Name(data[:end+1])
	return name, data[end+1:], name == wire.Canonical(string(name))
}

// pick returns the records of one RRset.
func pick(records []wire.RR, name wire.Name, rrtype uint16) (set []wire.RR) {
	for _, r := range records {
		if r.Type == rrtype && r.Name() == name {
			set = append(set, r)
		}
	}
	return set
}

// distinct returns the records of an RRset, each once.
func distinct(set []wire.RR) []wire.RR {
	seen := make(map[string]bool, len(set))
	return slices.DeleteFunc(set, func(r wire.RR) bool {
		data := string(r.CanonicalData())
		repeated := seen[data]
		seen[data] = true
		return repeated
	})
}

// digestOf returns the digest of an RRset whose records are distinct, as if it had this owner and
// TTL (3, RRD).
func digestOf(owner wire.Name, ttl uint32, set []wire.RR) string {
	data := make([][]byte, len(set))
	for i, r := range set {
		data[i] = r.CanonicalData()
	}
	slices.SortFunc(data, bytes.Compare)
	h := sha256.New()
	var head []byte
	for _, d := range data {
		head = wire.AppendFixed(append(head[:0], owner...), set[0].Type, dns.ClassINET, ttl, len(d))
		h.Write(head)
		h.Write(d)
	}
	return string(h.Sum(nil))
}
