package policy

import (
	"context"
	"errors"
	"fmt"

	"github.com/miekg/dns"

	"github.com/sig0proxy/sig0proxy/internal/format/wire"
)

// maxQuestions bounds the queries that one update can cause.
const maxQuestions = 256

var (
	errMuted            = errors.New("the upstream is not asked yet")
	errRcode            = errors.New("the reply has RCODE")
	errNoUpstream       = errors.New("there is no upstream to ask")
	errClass            = errors.New("it depends on what the zone holds, which can be asked only in class IN")
	errTooManyQuestions = fmt.Errorf("checking it would take more than %d queries; split the update", maxQuestions)
)

// A witness tells what the upstream says of one zone, and asks each thing once.
type witness struct {
	ask   Ask
	zone  zone
	muted bool
	heard map[question]testimony
	// nameServers are the targets of the zone's NS records. The zero Name stands for one that
	// cannot be read, and so could be any.
	nameServers map[wire.Name]bool
}

type question struct {
	name  wire.Name
	qtype uint16
}

// A testimony is an authoritative reply or a referral. A referral is only ever
// grounds to deny.
type testimony struct {
	reply *wire.Message
	// records are those of the name and type asked for.
	records []wire.Record
	// apex is that of the zone which holds the name, if the reply shows it.
	apex wire.Name
	// alias is set if the answer is a CNAME; the rest then speaks of its target.
	alias bool
	// hidden is set if a zone cut or a DNAME hides what our zone has at the name.
	hidden bool
	err    error
}

// lacks reports whether the zone is known to have no records of a name and type.
func (w *witness) lacks(ctx context.Context, name wire.Name, rrtype uint16) (bool, error) {
	apex := name == w.zone.name
	if rrtype == dns.TypeSOA || rrtype == dns.TypeNS && apex { // RFC 1035, 5.2
		return !apex, nil
	}
	t, err := w.lookUp(ctx, name, rrtype)
	return err == nil && !t.hidden && len(t.records) == 0, err
}

// typesAt returns types that a name is known to hold. There may be more, since a server
// need not answer ANY in full, or at all (RFC 8482).
func (w *witness) typesAt(ctx context.Context, name wire.Name) (types []uint16, hidden bool, err error) {
	if name == w.zone.name {
		types = append(types, dns.TypeSOA, dns.TypeNS)
	}
	t, err := w.lookUp(ctx, name, dns.TypeANY)
	if errors.Is(err, errRcode) || errors.Is(err, errClass) {
		return types, false, nil
	}
	for _, r := range t.records {
		if r.Type != dns.TypeHINFO { // It may be made up for the occasion.
			types = append(types, r.Type)
		}
	}
	return types, t.hidden, err
}

// zoneOf returns the apex of the zone that holds a name, or the zero Name if that
// is not one of the upstream's.
func (w *witness) zoneOf(ctx context.Context, name wire.Name) (wire.Name, error) {
	for ; name.Within(w.zone.name); name = name.Parent() {
		switch t, err := w.lookUp(ctx, name, dns.TypeSOA); {
		case err != nil, !wire.Has(t.reply.Bytes, wire.FlagAA):
			return "", err
		case t.alias: // It is no zone cut, so its parent is in the same zone.
		case t.apex == "":
			return "", fmt.Errorf("asking the upstream for %s SOA: the reply does not name the zone", name)
		default:
			return t.apex, nil
		}
	}
	return "", nil
}

// isNameServer reports whether the zone's own NS records point to a name.
func (w *witness) isNameServer(ctx context.Context, name wire.Name) (bool, error) {
	t, err := w.lookUp(ctx, w.zone.name, dns.TypeNS)
	if err == nil && len(t.records) == 0 {
		err = fmt.Errorf("asking the upstream for %s NS: the reply has none", w.zone.name)
	}
	if err == nil && w.nameServers == nil {
		w.nameServers = map[wire.Name]bool{}
		for _, r := range t.records {
			var target wire.Name
			if _, err := wire.SkipName(t.reply.Bytes[:r.End], r.Data); err == nil {
				target = wire.NameAt(t.reply.Bytes, r.Data)
			}
			w.nameServers[target] = true
		}
	}
	return w.nameServers[name] || w.nameServers[""], err
}

func (w *witness) lookUp(ctx context.Context, name wire.Name, qtype uint16) (testimony, error) {
	q := question{name, qtype}
	t, known := w.heard[q]
	switch {
	case known:
		return t, t.err
	case w.muted:
		return t, errMuted
	case w.zone.class != dns.ClassINET:
		return t, errClass
	case len(w.heard) == maxQuestions:
		return t, errTooManyQuestions
	case w.heard == nil:
		w.heard = map[question]testimony{}
	}
	t, err := w.hear(ctx, q)
	if err != nil {
		t = testimony{err: fmt.Errorf("asking the upstream for %s %s: %w", name, dns.Type(qtype), err)}
	}
	w.heard[q] = t
	return t, t.err
}

func (w *witness) hear(ctx context.Context, q question) (testimony, error) {
	if w.ask == nil {
		return testimony{}, errNoUpstream
	}
	m, err := w.ask(ctx, q.name, q.qtype)
	switch {
	case err != nil:
		return testimony{}, err
	case m.Rcode() != dns.RcodeSuccess && m.Rcode() != dns.RcodeNameError:
		return testimony{}, fmt.Errorf("%w %d %s", errRcode, m.Rcode(), dns.RcodeToString[m.Rcode()])
	case wire.Has(m.Bytes, wire.FlagTC):
		return testimony{}, errors.New("the reply is truncated")
	}
	t, referral := w.read(m, q)
	switch {
	case wire.Has(m.Bytes, wire.FlagAA):
		return t, nil
	case referral:
		return testimony{reply: m, hidden: true}, nil
	}
	return testimony{}, errors.New("the reply is not authoritative")
}

// read also reports whether m delegates the name away from our zone.
func (w *witness) read(m *wire.Message, q question) (t testimony, referral bool) {
	t.reply = m
	for r := range m.Records() {
		owner := m.Owner(r)
		if r.Section == wire.Additional || !q.name.Within(owner) {
			continue
		}
		switch answer := r.Section == wire.Answer; {
		case answer && owner == q.name && (r.Type == q.qtype || q.qtype == dns.TypeANY):
			t.records = append(t.records, r)
		case answer && owner == q.name && r.Type == dns.TypeCNAME:
			t.alias = true
		case answer && owner != q.name && r.Type == dns.TypeDNAME:
			t.hidden = true
		case !answer && r.Type == dns.TypeNS && isBelow(owner, w.zone.name):
			referral = true
		}
		if r.Type == dns.TypeSOA {
			t.apex = owner
		}
	}
	if !t.alias && (referral || t.apex != "" && t.apex != w.zone.name) {
		t.hidden = true
	}
	return t, referral
}
