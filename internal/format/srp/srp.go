// Package srp reads the updates of the Service Registration Protocol (RFC 9665), and the
// Update Lease option (RFC 9664). It decides nothing but whether an update is one.
package srp

import (
	"cmp"
	"errors"
	"fmt"
	"slices"

	"github.com/miekg/dns"

	"github.com/sig0proxy/sig0proxy/internal/format/wire"
)

// DefaultDomain is what devices register in when they do not know the zone (3.2.2).
const DefaultDomain wire.Name = "\x07default\x07service\x04arpa\x00"

const (
	// srvTargetAt is where the target begins in the data of an SRV record.
	srvTargetAt = 6
	// maxChanges bounds the work for an update whose signature has yet to be checked.
	maxChanges = 1000
)

// An Update is a host and what it says of its services, under the names that they are
// to be published by.
type Update struct {
	Lease Lease
	// Signer is the host's name as the device knows it.
	Signer wire.Name
	// Key is the host's KEY record. It is zero in a removal that leaves it out (3.2.5.5.1).
	Key       wire.RR
	Host      Description
	Instances []Description
}

// A Description is all the records that a name is to have, except its KEY: a host's addresses, or an
// instance's SRV and TXT records and the PTR records that lead to it. An instance with
// none is to be removed.
type Description struct {
	// Owner is the name in the case it came in.
	Owner   string
	Records []wire.RR
}

// Name returns the name that is described.
func (d Description) Name() wire.Name { return wire.Canonical(d.Owner) }

// Parse reads an update whose host lies in domain, or in the [DefaultDomain], whose names
// are then moved to domain. The error says why it is no SRP update (3.3.2). m is a
// well-formed update.
func Parse(m *wire.Message, domain wire.Name) (*Update, error) {
	lease, err := LeaseOf(m)
	switch {
	case err != nil:
		return nil, err
	case lease == nil:
		return nil, errors.New("it has no Update Lease option")
	case lease.Key < lease.Records:
		return nil, errors.New("its KEY lease is shorter than its lease")
	case wire.Count(m.Bytes, wire.Update) > maxChanges:
		return nil, fmt.Errorf("it has more than %d changes", maxChanges)
	case wire.Count(m.Bytes, wire.Prerequisite) > 0:
		return nil, errors.New("it has prerequisites")
	}
	changes, err := m.RRs(wire.Update)
	if err != nil {
		return nil, err
	}
	p := parser{
		Update: Update{Lease: *lease}, from: domain, to: domain,
		keys: map[wire.Name]wire.RR{}, instances: map[wire.Name]int{}, ttls: map[wire.RRset]uint32{}, added: map[wire.RecordID]bool{},
	}
	if m.QName() == DefaultDomain {
		p.from = DefaultDomain
	}
	for _, change := range changes {
		if err := p.move(&change); err != nil {
			return nil, fmt.Errorf("%s %s: %w", change.Name(), dns.Type(change.Type), err)
		}
		if err := p.take(change); err != nil {
			return nil, fmt.Errorf("%s %s: %w", change.Name(), dns.Type(change.Type), err)
		}
	}
	return &p.Update, p.finish()
}

type parser struct {
	Update
	from, to wire.Name
	keys     map[wire.Name]wire.RR
	// instances has the place of each in Instances.
	instances map[wire.Name]int
	// pointers wait for the end, since they may come before their instances.
	pointers []wire.RR
	// ttls has those of the RRsets so far, and added has each record.
	ttls  map[wire.RRset]uint32
	added map[wire.RecordID]bool
}

// move puts a change's owner, and the name that it points to, under p.to.
func (p *parser) move(r *wire.RR) (err error) {
	if r.Owner, err = p.moved(r.Owner); err != nil || r.Data == "" {
		return err
	}
	at := 0
	switch r.Type {
	case dns.TypeSRV:
		at = srvTargetAt
		fallthrough
	case dns.TypePTR:
		target, err := p.moved(r.Data[at:])
		r.Data = r.Data[:at] + target
		return err
	}
	return nil
}

func (p *parser) moved(name string) (string, error) {
	switch canonical := wire.Canonical(name); {
	case !canonical.Within(p.from) || canonical == p.from:
		return name, fmt.Errorf("%s is not below %s", canonical, p.from)
	case len(name)-len(p.from)+len(p.to) > wire.MaxNameSize:
		return name, fmt.Errorf("under %s, the name is too long", p.to)
	}
	return name[:len(name)-len(p.from)] + string(p.to), nil
}

func (p *parser) take(r wire.RR) error {
	d, isHost := p.find(r.Name()), r.Name().Parent() == p.to
	switch {
	case r.Type == dns.TypePTR && r.Class != dns.ClassANY:
		p.pointers = append(p.pointers, r)
	case r.Type == dns.TypeANY:
		return p.begin(r.Owner, d != nil, isHost)
	case r.Class != dns.ClassINET:
		return errors.New("only whole names and PTR records can be deleted")
	case d == nil:
		return errors.New("it does not follow the deletion of its name")
	case r.Type == dns.TypeKEY && p.keys[r.Name()].Data == "":
		p.keys[r.Name()] = r
	case isHost && (r.Type == dns.TypeA || r.Type == dns.TypeAAAA), !isHost && (r.Type == dns.TypeSRV || r.Type == dns.TypeTXT):
		return p.add(d, r)
	default:
		return errors.New("no such record belongs at that name")
	}
	return nil
}

// begin opens the description of a host or an instance (3.3.1.2 and 3.3.1.3).
func (p *parser) begin(owner string, again, isHost bool) error {
	switch {
	case again:
		return errors.New("the name is deleted twice")
	case isHost && p.Host.Owner != "":
		return errors.New("there is more than one host")
	case isHost:
		p.Host.Owner = owner
	case !p.isService(wire.Canonical(owner).Parent()):
		return errors.New("it is neither a host of one label nor INSTANCE._SERVICE._tcp or ._udp")
	default:
		p.instances[wire.Canonical(owner)] = len(p.Instances)
		p.Instances = append(p.Instances, Description{Owner: owner})
	}
	return nil
}

func (p *parser) isService(name wire.Name) bool {
	protocol := name.Parent()
	return len(name) > 2 && name[1] == '_' && (protocol == "\x04_tcp"+p.to || protocol == "\x04_udp"+p.to)
}

func (p *parser) find(name wire.Name) *Description {
	if p.Host.Name() == name {
		return &p.Host
	}
	if i, found := p.instances[name]; found {
		return &p.Instances[i]
	}
	return nil
}

func (p *parser) add(d *Description, r wire.RR) error {
	const maxRecords = 100 // It is BIND's limit for one type.
	set, key := r.RRset(), r.ID()
	switch ttl, begun := p.ttls[set]; {
	case begun && ttl != r.TTL: // RFC 9665, 4
		return errors.New("the records of one set differ in their TTLs")
	case p.added[key]:
		return nil
	case begun && r.Type == dns.TypeSRV:
		return errors.New("there is more than one")
	}
	p.ttls[set], p.added[key] = r.TTL, true
	if d.Records = append(d.Records, r); len(d.Records) > maxRecords {
		return fmt.Errorf("one name has more than %d records", maxRecords)
	}
	return nil
}

func (d *Description) first(rrtype uint16) (wire.RR, bool) {
	i := slices.IndexFunc(d.Records, func(r wire.RR) bool { return r.Type == rrtype })
	if i < 0 {
		return wire.RR{}, false
	}
	return d.Records[i], true
}

// finish checks that the instructions fit together.
func (p *parser) finish() error {
	if p.Host.Owner == "" {
		return errors.New("it describes no host")
	}
	host := p.Host.Name()
	p.Signer = host[:len(host)-len(p.to)] + p.from
	if p.Key = p.keys[host]; p.Key.Data == "" && p.Lease.Records > 0 {
		return errors.New("the host has no KEY")
	}
	for i := range p.Instances {
		if err := p.checkInstance(&p.Instances[i]); err != nil {
			return fmt.Errorf("%s: %w", p.Instances[i].Name(), err)
		}
	}
	for _, r := range p.pointers {
		if err := p.attach(r); err != nil {
			return fmt.Errorf("%s PTR: %w", r.Name(), err)
		}
	}
	return nil
}

func (p *parser) checkInstance(d *Description) error {
	srv, hasSRV := d.first(dns.TypeSRV)
	_, hasTXT := d.first(dns.TypeTXT)
	switch {
	case cmp.Or(p.keys[d.Name()].Data, p.Key.Data) != p.Key.Data:
		return errors.New("its KEY is not the host's")
	case hasSRV != hasTXT:
		return errors.New("it needs both an SRV and a TXT record, or neither")
	case hasSRV && wire.Canonical(srv.Data[srvTargetAt:]) != p.Host.Name():
		return errors.New("its SRV record points to another host")
	}
	return nil
}

// attach gives a PTR record to the instance that it points to (3.3.1.1).
func (p *parser) attach(r wire.RR) error {
	d := p.find(wire.Canonical(r.Data))
	if d == nil || d == &p.Host {
		return errors.New("it points to no instance in this update")
	}
	service := d.Name().Parent()
	_, described := d.first(dns.TypeSRV)
	switch name := r.Name(); {
	case name != service && name.Parent() != "\x04_sub"+service, name.IsWildcard():
		return errors.New("it is not at the instance's service or one of its subtypes")
	case r.Class != dns.ClassINET:
		return nil // What an instance no longer lists goes anyway (3.3.4).
	case !described:
		return errors.New("it points to an instance that is being removed")
	}
	return p.add(d, r)
}
