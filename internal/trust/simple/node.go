package simple

import (
	"crypto/sha256"
	"slices"

	"github.com/miekg/dns"

	"github.com/sig0proxy/sig0proxy/internal/format/wire"
)

// An rrd is the data of an RRD. Its digest is empty if it says only that the type exists.
type rrd struct {
	rrtype uint16
	ttl    uint32
	digest string
}

func (d rrd) data() string { return put16(d.rrtype) + put32(d.ttl) + d.digest }

func readRRD(r wire.RR) (rrd, error) {
	const head = 6
	if len(r.Data) != head && len(r.Data) != head+sha256.Size {
		return rrd{}, malformed(r)
	}
	return rrd{get16(r.Data), get32(r.Data[2:]), r.Data[head:]}, nil
}

// A node is the RRDs of a name and the NSIG on them. An RRD of type NS without a digest marks the
// parent's side of a delegation.
type node struct {
	name wire.Name
	sets []rrd
	nsig signature
}

// ownDigest returns the digest of a node's RRDs, in which that of type RRD counts as empty (3, RRD).
func ownDigest(name wire.Name, ttl uint32, sets []rrd) string {
	records := make([]wire.RR, len(sets))
	for i, d := range sets {
		if d.rrtype == TypeRRD {
			d.digest = ""
		}
		records[i] = record(name, TypeRRD, ttl, d.data())
	}
	return digestOf(name, ttl, records)
}

// readNode finds the RRDs that go with an NSIG. It does not check the signature.
func readNode(nsig wire.RR, records []wire.RR) (_ *node, err error) {
	n := &node{name: nsig.Name()}
	if n.nsig, err = readSignature(nsig); err != nil {
		return nil, err
	}
	for _, r := range distinct(pick(records, n.name, TypeRRD)) {
		d, err := readRRD(r)
		if err != nil {
			return nil, err
		}
		n.sets = append(n.sets, d)
	}
	slices.SortFunc(n.sets, func(a, b rrd) int { return int(a.rrtype) - int(b.rrtype) })
	own, ok := n.find(TypeRRD)
	if !ok || own.digest != ownDigest(n.name, own.ttl, n.sets) {
		return nil, Wrong.Errorf("the RRDs of %s do not match their own digest", n.name)
	}
	n.nsig.covered = own.digest
	return n, nil
}

func (n *node) find(rrtype uint16) (rrd, bool) {
	i := slices.IndexFunc(n.sets, func(d rrd) bool { return d.rrtype == rrtype })
	if i < 0 {
		return rrd{}, false
	}
	return n.sets[i], true
}

func (n *node) has(rrtype uint16) bool {
	_, ok := n.find(rrtype)
	return ok
}

func (n *node) isDelegation() bool {
	ns, ok := n.find(dns.TypeNS)
	return ok && ns.digest == ""
}

// records returns the RRDs, and then the NSIG.
func (n *node) records() []wire.RR {
	own, _ := n.find(TypeRRD)
	records := make([]wire.RR, 0, len(n.sets)+1)
	for _, d := range n.sets {
		records = append(records, record(n.name, TypeRRD, own.ttl, d.data()))
	}
	return append(records, record(n.name, TypeNSIG, own.ttl, n.nsig.Data))
}

// take returns the node's RRset of a type from among records, where its owner is owner. That is not
// the node's name if the node is a wildcard.
func (n *node) take(records []wire.RR, owner wire.Name, rrtype uint16) ([]wire.RR, error) {
	d, _ := n.find(rrtype)
	set := distinct(pick(records, owner, rrtype))
	switch {
	case len(set) == 0:
		return nil, Wrong.Errorf("the %s records of %s are missing, though it has an RRD for them", TypeName(rrtype), owner)
	case digestOf(n.name, d.ttl, set) != d.digest:
		return nil, Wrong.Errorf("the %s records of %s do not match their RRD", TypeName(rrtype), owner)
	}
	for _, r := range set {
		d.ttl = min(d.ttl, r.TTL)
	}
	cutTTLs(set, d.ttl)
	return set, nil
}
