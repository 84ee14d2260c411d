package names

import (
	"encoding/hex"
	"fmt"
	"slices"
	"strings"
	"sync/atomic"

	"github.com/miekg/dns"

	"github.com/sig0proxy/sig0proxy/internal/format/wire"
	"github.com/sig0proxy/sig0proxy/internal/testpeer"
)

const origin = "example.test."

var (
	mainZone = wire.MustName(origin)
	// hosts is the domain of the claim rule, and on some sites a zone of its own.
	hosts, iot = name("hosts"), name("iot")
	// farZone has a primary of its own.
	farZone = wire.MustName("far.test")
)

// name reads a name below the origin.
func name(text string) wire.Name { return wire.MustName(text + "." + origin) }

// changes reads changes as [testpeer.Update] takes them, and "clear NAME TYPE" for an RRset.
func changes(texts ...string) (all []wire.RR) {
	for _, text := range texts {
		if words := strings.Fields(text); words[0] == "clear" {
			all = append(all, wire.RR{Owner: string(name(words[1])), Type: dns.StringToType[words[2]], Class: dns.ClassANY})
		} else {
			all = append(all, testpeer.Must(testpeer.Scan(testpeer.Update(origin, text)).RRs(wire.Update))...)
		}
	}
	return all
}

func record(text string) wire.RR { return changes("add " + text)[0] }

var lastID atomic.Uint32

// update returns an unsigned update with an ID of its own, and a lease if one is given.
func update(zone wire.Name, changes []wire.RR, lease ...uint32) []byte {
	b := wire.NewUpdate(zone)
	b.Add(wire.Update, changes...)
	msg := testpeer.Must(b.Bytes())
	if wire.SetID(msg, uint16(lastID.Add(1))); len(lease) > 0 {
		return testpeer.WithLease(msg, lease...)
	}
	return testpeer.WithEDNS(msg, 1232)
}

func isAdd(change wire.RR) bool { return change.Class == dns.ClassINET }

func describe(r wire.RR) string {
	verb := map[uint16]string{dns.ClassNONE: "delete ", dns.ClassANY: "clear "}[r.Class]
	data := hex.EncodeToString([]byte(r.Data[max(0, len(r.Data)-2):]))
	if r.Type == dns.TypePTR || r.Type == dns.TypeCNAME {
		data = wire.Name(r.Data).String()
	}
	return strings.ReplaceAll(fmt.Sprintf("%s%s %s %s", verb, r.Name(), dns.Type(r.Type), data), "."+origin, "")
}

func describeAll(records []wire.RR) string {
	var texts []string
	for _, r := range records {
		texts = append(texts, describe(r))
	}
	return strings.Join(texts, "; ")
}

// A zoneData is the records of some zones.
type zoneData []wire.RR

func (z zoneData) has(r wire.RR) bool { return slices.ContainsFunc(z, r.Same) }

func (z zoneData) where(match func(wire.RR) bool) zoneData {
	return slices.DeleteFunc(slices.Clone(z), func(r wire.RR) bool { return !match(r) })
}

func (z zoneData) at(name wire.Name, rrtype uint16) zoneData {
	return z.where(func(r wire.RR) bool { return (r.Type == rrtype || rrtype == dns.TypeANY) && r.Name() == name })
}

func (z zoneData) within(name wire.Name) zoneData {
	return z.where(func(r wire.RR) bool { return r.Name().Within(name) })
}

// conflicts reports whether a server would ignore an add, or replace a CNAME by it (RFC 2136, 3.4.2.2).
func (z zoneData) conflicts(r wire.RR) bool {
	return slices.ContainsFunc(z.at(r.Name(), dns.TypeANY), func(other wire.RR) bool {
		return !other.Same(r) && (other.Type == dns.TypeCNAME || r.Type == dns.TypeCNAME)
	})
}

// claimant returns a new key that signs as a name below hosts.
func claimant(label string) testpeer.Device {
	d := testpeer.NewDevice(label)
	d.Domain = hosts.String()
	return d
}

// device returns a new SRP client that knows its domain.
func device(label string) testpeer.Device {
	d := testpeer.NewDevice(label)
	d.Domain = iot.String()
	return d
}

func keyOf(d testpeer.Device) wire.RR { return changes(d.AddKey())[0] }
