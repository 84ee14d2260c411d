package simple

import (
	"github.com/miekg/dns"

	"github.com/sig0proxy/sig0proxy/internal/format/wire"
)

const (
	// maxExpanded bounds the memory for the records of one reply, whose names may be compressed.
	maxExpanded    = 512 << 10
	recordOverhead = 64
)

// Records returns what a lookup may use of a reply: the answer section, and proofs from anywhere.
// It also returns their size in memory. A reply's RCODE proves nothing, and only explains an empty one.
func Records(reply *wire.Message) (records []wire.RR, size int, _ error) {
	for r := range reply.Records() {
		if r.Class != dns.ClassINET || r.Section != wire.Answer && !IsProof(r.Type) {
			continue
		}
		rr, err := reply.RR(r)
		if err != nil {
			return nil, size, Wrong.Errorf("the reply about %s is malformed: %v", reply.QName(), err)
		}
		if size += recordOverhead + len(rr.Owner) + len(rr.Data); size > maxExpanded {
			return nil, size, TooCostly.Errorf("the reply about %s has too many records", reply.QName())
		}
		records = append(records, rr)
	}
	if rcode := reply.Rcode(); records == nil && rcode != dns.RcodeSuccess && rcode != dns.RcodeNameError {
		return nil, 0, Missing.Errorf("the server answered %s to %s %s", wire.RcodeName(rcode), reply.QName(), TypeName(reply.QType))
	}
	return records, size, nil
}

// A proof is the node and the lists in one reply. They are all of one signing of one zone. Parts of
// two could prove what was never true: an old ZL that lacks a name, say, and a new wildcard.
type proof struct {
	node       *node
	lists      []*list
	signatures []signature
	Validity
}

// readProof returns nil if the records have none. It checks no signature.
func readProof(records []wire.RR) (*proof, error) {
	p := new(proof)
	for _, r := range records {
		var err error
		switch {
		case r.Type == TypeNSIG && p.node == nil:
			if p.node, err = readNode(r, records); err != nil {
				return nil, err
			}
			p.signatures = append(p.signatures, p.node.nsig)
		case r.Type == TypeZL && len(p.lists) < maxLists:
			l, err := readList(r)
			if err != nil {
				return nil, err
			}
			p.lists, p.signatures = append(p.lists, l), append(p.signatures, l.signature)
		}
	}
	if p.signatures == nil {
		return nil, nil
	}
	first := p.signatures[0]
	for _, s := range p.signatures {
		if s.signer != first.signer || s.timestamp != first.timestamp {
			return nil, Wrong.Errorf("%s and %s were not made together", first, s)
		}
	}
	return p, nil
}

func (p *proof) zone() wire.Name { return p.signatures[0].signer }

func (p *proof) covering(sortKey string) *list {
	for _, l := range p.lists {
		if l.covers(sortKey) {
			return l
		}
	}
	return nil
}

// locate returns what the proof says of a name in its zone. Unless that is absent or empty, the
// proof's node is the one that answers.
func (p *proof) locate(name wire.Name, qtype uint16) (match, error) {
	m, ok := match{name: name, kind: withData}, true
	switch {
	case p.node == nil || p.node.name != name:
		m, ok = locate(p.zone(), name, p.covering)
	case p.node.isDelegation() && qtype != dns.TypeDS:
		m.kind = delegation
	}
	switch {
	case !ok:
		return m, Missing.Errorf("the ZLs of %s that came do not show whether %s exists", p.zone(), name)
	case m.kind == delegation:
		return m, Missing.Errorf("%s delegates %s, and no proofs of that zone came; it has to be signed, and to have a route to its own proofs", p.zone(), m.name)
	case m.kind != absent && m.kind != empty && (p.node == nil || p.node.name != m.name):
		return m, Missing.Errorf("%s is in the ZL of %s, but its NSIG did not come", m.name, p.zone())
	}
	return m, nil
}

// showsDelegation reports whether the proof says only that a zone below has the answer.
func (p *proof) showsDelegation(name wire.Name, qtype uint16) bool {
	m, _ := p.locate(name, qtype)
	return m.kind == delegation
}

func (p *proof) records() (records []wire.RR) {
	for _, l := range p.lists {
		records = append(records, record(l.signer, TypeZL, uint32(l.negativeTTL), l.Data))
	}
	if p.node != nil {
		records = append(records, p.node.records()...)
	}
	return records
}
