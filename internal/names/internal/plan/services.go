package plan

import (
	"maps"
	"slices"
	"time"

	"github.com/miekg/dns"

	"github.com/sig0proxy/sig0proxy/internal/format/wire"
	"github.com/sig0proxy/sig0proxy/internal/names/internal/entry"
)

// A domain lists its types of service at _services._dns-sd._udp (RFC 6763, 9). The list is kept
// in step after each change of a service, by an update of its own, so that it cannot make a
// registration fail. Its entry has the records that we have added.

// listRecheck is how long a type stays listed before expiry looks at its service, in case the
// update that should have taken it off was never made.
const listRecheck = 10 * time.Minute

// isService reports whether a name is such as _ipp._tcp.example.com.
func isService(name wire.Name) bool {
	protocol := name.Parent()
	return len(protocol) > 5 && name[1] == '_' && (protocol[:5] == "\x04_tcp" || protocol[:5] == "\x04_udp")
}

// services returns those that a plan has given an instance, with true, and those that it may have
// left without any.
func (p *Plan) services() map[wire.Name]bool {
	present := map[wire.Name]bool{}
	for _, c := range p.Draft.Changes {
		if !isAdd(c) && (c.Type == dns.TypePTR || c.Type == dns.TypeANY) && isService(c.Name()) {
			present[c.Name()] = false
		}
	}
	for _, edit := range p.Edits {
		if e := edit.After; e.Kind == entry.Instance {
			if pointer := e.Find(pointerTo(e.Name)); pointer != nil && pointer.Writer == entry.Holder {
				present[e.Name.Parent()] = true
			}
		}
	}
	return present
}

// listing returns the record that lists a service, such as _ipp._tcp, in its domain.
func listing(service wire.Name) wire.RR {
	return wire.RR{Owner: "\x09_services\x07_dns-sd\x04_udp" + string(service.Parent().Parent()), Type: dns.TypePTR, Class: dns.ClassINET, Data: string(service)}
}

// ServiceList returns the planner that brings the list in step after a plan has been carried out,
// or nil if that has not touched any service. Types are added only on behalf of a source.
func (s *Settings) ServiceList(done *Plan, source string) Planner {
	present := done.services()
	if len(present) == 0 {
		return nil
	}
	return s.planner(func(p *planning) error {
		p.Draft.Zone = done.Draft.Zone
		for _, service := range slices.Sorted(maps.Keys(present)) {
			r := listing(service)
			e := p.entry(r.Name())
			same := e.Find(r)
			switch {
			case !r.Name().Within(p.Draft.Zone) || e.Len() > 0 && e.Zone != p.Draft.Zone:
			case p.locked(e): // The record may be on its way in or out.
				return ErrBusy
			case !present[service] && same != nil && same.Writer.IsList():
				p.unlistIfEmpty(e, same)
			case present[service] && same == nil && source != "":
				p.list(e, r, entry.ListWriter(source))
			}
		}
		return nil
	})
}

// list adds a type of service, unless the operator has, or the list or the source's share of it is
// full. It stays within what a stock BIND takes.
func (p *planning) list(e *entry.Entry, r wire.RR, writer entry.Writer) {
	found, answered := p.lookUp(r.Name(), dns.TypePTR)
	if found.Alias { // It may be only a wildcard's.
		unused, _ := p.test(absent(r.Name(), dns.TypeANY))
		found.Alias = !unused
	}
	if !answered || found.Hidden || found.Alias || slices.ContainsFunc(found.Records, r.Same) {
		return
	}
	share := len(e.Where(func(other *entry.Record) bool { return other.Writer == writer }))
	if len(found.Records)+len(p.Draft.Changes) >= p.MaxRecordsPerType || share >= p.MaxRecordsPerType-p.MaxRecordsPerType/4 {
		return
	}
	r.TTL = uint32(p.LeaseMin / time.Second)
	if len(found.Records) > 0 {
		r.TTL = found.Records[0].TTL
	}
	p.editForClient(e).Zone = p.Draft.Zone
	e.Put(entry.Record{RR: r, Writer: writer, Expires: p.Now.Add(listRecheck)})
	p.require(exists(wire.Name(r.Data), dns.TypePTR))
	p.change(r)
}

// unlistIfEmpty takes a service off the list if it has no instance, and reports whether it has.
func (p *planning) unlistIfEmpty(e *entry.Entry, r *entry.Record) bool {
	noInstance := absent(wire.Canonical(r.Data), dns.TypePTR)
	empty, _ := p.test(noInstance)
	if empty {
		p.require(noInstance)
		p.change(p.edit(e).Drop(r)...)
	}
	return empty
}

// recheckListing is for a listed service whose time has come.
func (p *planning) recheckListing(e *entry.Entry, r *entry.Record) {
	if p.unlistIfEmpty(e, r) {
		return
	}
	r.Expires = p.Now.Add(listRecheck)
	if list := p.visibleSet(r.RRset()); list != nil && list.Find(r.RR) == nil {
		e.Drop(r) // Someone has deleted it. The next renewal lists the service again.
	}
}
