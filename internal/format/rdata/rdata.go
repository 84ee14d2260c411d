// Package rdata checks that a record's data has the form that its type demands.
//
// Some primaries store whatever they are sent, and a stricter secondary then cannot
// transfer the zone at all. These checks follow BIND, the strictest of the common
// servers. Errors never quote the data.
package rdata

import (
	"maps"
	"slices"
	"strings"

	"github.com/miekg/dns"

	"github.com/sig0proxy/sig0proxy/internal/format/wire"
)

// Check returns what is wrong with the data of r, a record of msg that is to stand
// in a zone. Any data passes for a type that is unknown in the record's class.
func Check(msg []byte, r wire.Record) error {
	fields, known := formatOf(r.Class, r.Type)
	if !known {
		return nil
	}
	c := cursor{msg: msg[:r.End], off: r.Data}
	c.read(fields...)
	c.require(c.left() == 0, "bytes follow the last field")
	return c.err
}

func formatOf(class, rrtype uint16) (f format, known bool) {
	if f, known = formats[rrtype]; !known {
		f, known = formatsByClass[class][rrtype]
	}
	return f, known
}

// Types returns the known types of data, in order.
func Types() []uint16 {
	types := slices.AppendSeq(slices.Collect(maps.Keys(formats)), maps.Keys(formatsByClass[dns.ClassINET]))
	slices.Sort(types)
	return types
}

// TypeName returns the mnemonic of a type, or else its generic name (RFC 3597, 5).
func TypeName(rrtype uint16) string {
	if name, ok := moreNames[rrtype]; ok {
		return name
	}
	return dns.Type(rrtype).String()
}

// TypeByName returns the type that has a mnemonic, in any letter case.
func TypeByName(name string) (rrtype uint16, known bool) {
	name = strings.ToUpper(name)
	for rrtype, mnemonic := range moreNames {
		if mnemonic == name {
			return rrtype, true
		}
	}
	rrtype, known = dns.StringToType[name]
	return rrtype, known
}
