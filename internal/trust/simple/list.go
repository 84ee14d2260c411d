package simple

import (
	"slices"

	"github.com/sig0proxy/sig0proxy/internal/format/wire"
)

// A kind is what a ZL says of a name. The draft lists bare names. With those alone, a parent's ZL
// would prove that the names in its child do not exist.
type kind uint8

const (
	absent     kind = iota
	withData        // It has a node.
	empty           // It exists only because a name below it does.
	delegation      // It and the names below it are a child's.
	withDNAME       // It has a node, which redirects the names below it.
)

type listed struct {
	name wire.Name
	kind kind
}

// A list is a ZL: all of a zone's names from first up to, but without, last. The zone's own name as
// last stands for the end.
type list struct {
	signature
	negativeTTL uint16
	// first and last are sort keys, and last is empty for the end.
	first, last string
	names       []listed
}

// relative returns a name without the zone's labels, which a ZL leaves out.
func relative(name, zone wire.Name) string { return string(name[:len(name)-len(zone)] + wire.Root) }

func listBody(zone, first, last wire.Name, negativeTTL uint16, names []listed) string {
	body := []byte(put16(negativeTTL) + put16(uint16(len(names))) + relative(first, zone) + relative(last, zone))
	for _, n := range names {
		body = append(append(body, byte(n.kind)), relative(n.name, zone)...)
	}
	return string(body)
}

func readList(r wire.RR) (*list, error) {
	s, err := readSignature(r)
	if err != nil || len(s.body) < 4 {
		return nil, malformed(r)
	}
	zone, rest, ok := s.signer, s.body[4:], true
	next := func() wire.Name {
		name, after, whole := cutName(rest)
		if ok = ok && whole && len(name)-1+len(zone) <= wire.MaxNameSize; !ok {
			return zone
		}
		rest = after
		return name[:len(name)-1] + zone
	}
	l := &list{signature: s, negativeTTL: get16(s.body), first: next().SortKey()}
	if last := next(); last != zone {
		l.last = last.SortKey()
	}
	for ok && rest != "" {
		k := kind(rest[0])
		rest, ok = rest[1:], absent < k && k <= withDNAME
		l.names = append(l.names, listed{next(), k})
	}
	if !ok || len(l.names) != int(get16(s.body[2:])) {
		return nil, malformed(r)
	}
	return l, nil
}

func (l *list) covers(sortKey string) bool {
	return l.first <= sortKey && (l.last == "" || sortKey < l.last)
}

// kindOf takes a name that the list covers. The zone's own name is listed only if it has a DNAME.
func (l *list) kindOf(name wire.Name) kind {
	if i := slices.IndexFunc(l.names, func(n listed) bool { return n.name == name }); i >= 0 {
		return l.names[i].kind
	}
	if name == l.signer {
		return withData
	}
	return absent
}

// A match is where the search for a name in a zone ends (4, step 3).
type match struct {
	// name is the name itself, the wildcard that stands for it, or a delegation or DNAME above it.
	name wire.Name
	// kind is absent for a name error.
	kind kind
	// redirected means that the DNAME at name applies.
	redirected bool
	// lists are those that show all this. There are three at most.
	lists []*list
}

// locate searches a zone for a name within it. The name server does so with all the zone's lists, to
// see which ones to send. The resolver does so with those that came, and fails if they are not enough.
// covering returns nil if it has no list for a sort key.
func locate(zone, name wire.Name, covering func(sortKey string) *list) (_ match, ok bool) {
	// Names below a delegation or a DNAME are not listed. So the nearest listed name is all that counts.
	var below *list
	for n := name; n.Within(zone); n = n.Parent() {
		l := covering(n.SortKey())
		if l == nil || l.kindOf(n) == absent {
			below = l
			continue
		}
		if k := l.kindOf(n); n == name || k == delegation || k == withDNAME {
			return match{name: n, kind: k, redirected: k == withDNAME && n != name, lists: []*list{l}}, true
		}
		// 5.3, steps 6 and 7: the next name down does not exist, and the wildcard does or does not.
		wildcard := n.Wildcard()
		beside := covering(wildcard.SortKey())
		if below == nil || beside == nil {
			break
		}
		m := match{name: wildcard, kind: beside.kindOf(wildcard)}
		for _, used := range []*list{below, l, beside} {
			if !slices.Contains(m.lists, used) {
				m.lists = append(m.lists, used)
			}
		}
		return m, true
	}
	return match{}, false
}
