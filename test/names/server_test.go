package names

import (
	"context"
	"maps"
	"slices"
	"sync"

	"github.com/miekg/dns"

	"github.com/sig0proxy/sig0proxy/internal/format/wire"
	"github.com/sig0proxy/sig0proxy/internal/testpeer"
)

// A server follows RFC 1034 and 2136, and needs neither sockets nor real time. Where BIND and Knot
// differ, it does as Knot does: it answers ANY with one RRset, lets no KEY stand beside a CNAME,
// and in a signed zone ignores a CNAME unless the name was empty or has been deleted as a whole.
type server struct {
	layout
	// refused is a name whose changes fail the whole update.
	refused wire.Name

	mu sync.Mutex
	// names has the records of each zone, by their owners.
	names map[wire.Name]map[wire.Name]zoneData
}

func newServer(l layout) *server {
	s := &server{layout: l, names: map[wire.Name]map[wire.Name]zoneData{}}
	for _, zone := range l.zones() {
		s.names[zone] = map[wire.Name]zoneData{zone: {soa(zone), {Owner: string(zone), Type: dns.TypeNS, Class: dns.ClassINET, Data: "\x02ns\x00"}}}
	}
	return s
}

func soa(zone wire.Name) wire.RR {
	return wire.RR{Owner: string(zone), Type: dns.TypeSOA, Class: dns.ClassINET, Data: string(make([]byte, 22))}
}

func (s *server) transfer(zone wire.Name) (all zoneData) {
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, owner := range slices.Sorted(maps.Keys(s.names[zone])) {
		all = append(all, s.names[zone][owner]...)
	}
	return all.where(func(r wire.RR) bool { return r.Name() != zone })
}

func (s *server) ask(_ context.Context, name wire.Name, qtype uint16) (*wire.Message, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	flags, answer, authority := s.lookUp(s.zoneOf(name), name, qtype)
	b := wire.NewBuilder(wire.FlagQR|flags, string(name), qtype, dns.ClassINET)
	b.Add(wire.Answer, answer...)
	b.Add(wire.Authority, authority...)
	msg, err := b.Bytes()
	if err != nil {
		return nil, err
	}
	return testpeer.Scan(msg), nil
}

func (s *server) lookUp(zone, name wire.Name, qtype uint16) (flags uint16, answer, authority zoneData) {
	if zone == "" {
		return dns.RcodeRefused, nil, nil
	}
	for cut := name; cut != zone; cut = cut.Parent() {
		if servers := s.names[zone][cut].at(cut, dns.TypeNS); len(servers) > 0 {
			return 0, nil, servers
		}
	}
	records, encloser := s.names[zone][name], name
	for !s.exists(zone, encloser) {
		encloser = encloser.Parent()
	}
	if encloser != name {
		if !s.exists(zone, encloser.Wildcard()) {
			return wire.FlagAA | dns.RcodeNameError, nil, zoneData{soa(zone)}
		}
		records = s.names[zone][encloser.Wildcard()]
	}
	if len(records) > 0 && (qtype == dns.TypeANY || records[0].Type == dns.TypeCNAME) {
		qtype = records[0].Type
	}
	for _, r := range records {
		if r.Type == dns.TypePTR && wire.Canonical(r.Data).Parent() == name {
			r.Data = r.Data[:1+r.Data[0]] + "\xc0\x0c" // A pointer to the question.
		}
		if r.Owner = string(name); r.Type == qtype {
			answer = append(answer, r)
		}
	}
	if len(answer) == 0 {
		authority = zoneData{soa(zone)}
	}
	return wire.FlagAA, answer, authority
}

func (s *server) exists(zone, name wire.Name) bool {
	if len(s.names[zone][name]) > 0 {
		return true
	}
	for owner := range s.names[zone] {
		if owner.Within(name) {
			return true
		}
	}
	return false
}

func (s *server) update(m *wire.Message) (rcode int) {
	s.mu.Lock()
	defer s.mu.Unlock()
	zone := s.names[m.QName()]
	if zone == nil {
		return dns.RcodeNotAuth
	}
	prerequisites := zoneData(testpeer.Must(m.RRs(wire.Prerequisite)))
	for _, p := range prerequisites {
		if rcode := test(p, prerequisites, zone[p.Name()].at(p.Name(), p.Type)); rcode != dns.RcodeSuccess {
			return rcode
		}
	}
	// signatures has the names whose RRSIG records are still there.
	signatures := map[wire.Name]bool{}
	all := testpeer.Must(m.RRs(wire.Update))
	for _, c := range all {
		if c.Name() == s.refused {
			return dns.RcodeRefused
		}
		signatures[c.Name()] = s.signed && len(zone[c.Name()]) > 0
	}
	for _, c := range all {
		name := c.Name()
		if c.Type == dns.TypeANY {
			signatures[name] = false
		}
		if zone[name] = apply(c, zone[name], signatures[name]); len(zone[name]) == 0 {
			delete(zone, name)
		}
	}
	return dns.RcodeSuccess
}

func test(p wire.RR, all, found zoneData) (rcode int) {
	switch whole := p.Type == dns.TypeANY; {
	case p.Class == dns.ClassNONE && len(found) > 0 && whole:
		return dns.RcodeYXDomain
	case p.Class == dns.ClassNONE && len(found) > 0:
		return dns.RcodeYXRrset
	case p.Class == dns.ClassANY && len(found) == 0 && whole:
		return dns.RcodeNameError
	case p.Class == dns.ClassANY && len(found) == 0:
		return dns.RcodeNXRrset
	case p.Class == dns.ClassINET && (!found.has(p) || len(found) != len(all.at(p.Name(), p.Type))):
		return dns.RcodeNXRrset
	}
	return dns.RcodeSuccess
}

// apply returns a name's records after a change.
func apply(c wire.RR, records zoneData, signed bool) zoneData {
	isAlias := len(records) > 0 && records[0].Type == dns.TypeCNAME
	switch {
	case !isAdd(c):
		return slices.DeleteFunc(records, func(r wire.RR) bool { return deletes(c, r) })
	case c.Type == dns.TypeCNAME && (isAlias || len(records) == 0 && !signed):
		return zoneData{c}
	case c.Type == dns.TypeCNAME || isAlias:
		return records
	}
	records = append(slices.DeleteFunc(records, c.Same), c)
	for i := range records {
		if records[i].Type == c.Type {
			records[i].TTL = c.TTL
		}
	}
	return records
}
