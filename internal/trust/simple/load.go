package simple

import (
	"fmt"
	"slices"

	"github.com/sig0proxy/sig0proxy/internal/format/textfile"
	"github.com/sig0proxy/sig0proxy/internal/format/wire"
)

// load checks that a section is one whole signing, so that a damaged file is found here and not by
// the resolvers.
func (s *section) load() (*SignedZone, error) {
	keys, err := readKeySet(s.zone, s.records)
	if err != nil {
		return nil, s.fault(0, err)
	}
	z := &SignedZone{keys: keys, nodes: map[wire.Name]*node{}, others: map[wire.RRset][]wire.RR{}}
	if z.sxfr, err = readSignature(s.records[len(s.records)-1]); err != nil {
		return nil, s.fault(len(s.records)-1, err)
	}
	var listsAt []int
	start := 0 // of the RRDs that the next NSIG signs
	for i, r := range s.records {
		switch r.Type {
		case TypeRRD:
			continue
		case TypeNSIG:
			if err := z.addNode(r, s.records[start:i]); err != nil {
				return nil, s.fault(start, err)
			}
		case TypeZL:
			err, listsAt = z.addList(r), append(listsAt, i)
		default:
			err = z.addOther(r)
		}
		if err != nil {
			return nil, s.fault(i, err)
		}
		start = i + 1
	}
	if len(z.lists) == 0 || z.lists[len(z.lists)-1].last != "" {
		return nil, s.fault(len(s.records)-1, fmt.Errorf("the last ZL of %s is missing", s.zone))
	}
	if err := z.checkNode(s.zone); err != nil {
		return nil, s.fault(0, err)
	}
	for i, l := range z.lists {
		for _, n := range l.names {
			if n.kind == empty {
				continue
			}
			if err := z.checkNode(n.name); err != nil {
				return nil, s.fault(listsAt[i], err)
			}
		}
	}
	return z, nil
}

func (s *section) fault(i int, err error) error {
	return textfile.Errorf(s.file, s.lines[i], "%w; copy the file again, or sign the zone again", err)
}

// checkSignature wants a signature of the same signing as the SXFR.
func (z *SignedZone) checkSignature(s signature) error {
	switch {
	case s.signer != z.Name() || !z.keys.verifies(s):
		return fmt.Errorf("%s is wrong", s)
	case s.timestamp != z.sxfr.timestamp:
		return fmt.Errorf("%s and the SXFR were not made together", s)
	}
	return nil
}

func (z *SignedZone) addNode(nsig wire.RR, digests []wire.RR) error {
	n, err := readNode(nsig, digests)
	if err != nil {
		return err
	}
	z.nodes[n.name] = n
	return z.checkSignature(n.nsig)
}

func (z *SignedZone) addList(r wire.RR) error {
	l, err := readList(r)
	if err == nil {
		err = z.checkSignature(l.signature)
	}
	if err != nil {
		return err
	}
	if n := len(z.lists); n == 0 && l.first != z.Name().SortKey() || n > 0 && l.first != z.lists[n-1].last {
		return fmt.Errorf("a ZL of %s is missing before this one", z.Name())
	}
	z.lists = append(z.lists, l)
	return nil
}

func (z *SignedZone) addOther(r wire.RR) error {
	z.others[r.RRset()] = append(z.others[r.RRset()], r)
	if r.Type == TypeZA || r.Type == TypeXSIG { // The node of the apex has their digests.
		return nil
	}
	s, err := readSignature(r)
	switch {
	case err != nil:
		return err
	case r.Type == TypeSXFR || r.Name() != z.Name():
		return z.checkSignature(s)
	case s.digest() != z.keys.digest || !slices.ContainsFunc(z.keys.keys, func(k zoneKey) bool { return s.madeBy(k.public) }):
		return fmt.Errorf("%s does not match the ZA lines", s)
	}
	return nil
}

// checkNode wants a name to have a node, and all the proofs that the node has RRDs for.
func (z *SignedZone) checkNode(name wire.Name) error {
	n := z.nodes[name]
	if n == nil {
		return fmt.Errorf("the RRD and NSIG lines of %s are missing", name)
	}
	zsigs := len(z.others[wire.RRset{Name: name, Type: TypeZSIG}])
	if n.has(TypeZSIG) && zsigs == 0 || name == z.Name() && zsigs != len(z.keys.keys) {
		return fmt.Errorf("a ZSIG of %s is missing", name)
	}
	if links := z.others[wire.RRset{Name: name, Type: TypeXSIG}]; n.has(TypeXSIG) || links != nil {
		_, err := n.take(links, name, TypeXSIG)
		return err
	}
	return nil
}
