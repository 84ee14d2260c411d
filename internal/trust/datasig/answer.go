package datasig

import (
	"context"
	"math"
	"slices"
	"time"

	"github.com/miekg/dns"

	"github.com/sig0proxy/sig0proxy/internal/format/wire"
)

// MaxAliases bounds the CNAMEs that one answer leads through.
const MaxAliases = 16

// An Answer is the part of a reply that may be passed on to the client.
type Answer struct {
	Rcode                         int
	Answer, Authority, Additional []wire.RR
	// Proofs has one for each RRset of the domains that needed a signature.
	Proofs []Proof
	// Made means that the answer has signatures of our finding in place of the server's word.
	Made bool
	// Rest, if set, is the target of an alias, for which the server cannot speak.
	Rest wire.Name
}

// Concern reports whether a reply has any record of the domains, or a DNAME above one. unsigned says
// whether one of those cannot be released on the server's word.
func (d Domains) Concern(reply *wire.Message) (mentioned, unsigned bool) {
	for r := range reply.Records() {
		if owner := reply.Owner(r); r.Type != dns.TypeOPT && d.Contain(owner) || d.Redirects(owner, r.Type) {
			if mentioned = true; !Exempt(r.Type) {
				return true, true
			}
		}
	}
	return mentioned, false
}

// Answer follows a reply from its question through its aliases, proves each RRset of the domains on
// that way, and drops the rest. speaksFor says whether the server's word counts for a name that an
// alias of the domains leads out to. Errors are those of [Reader.Prove], and come with the
// proofs so far.
func (r *Reader) Answer(ctx context.Context, q wire.RRset, reply *wire.Message, speaksFor func(wire.Name) bool) (*Answer, error) {
	a, entered := &Answer{Rcode: reply.Rcode()}, false
	records, err := r.read(reply, wire.Answer)
	if err != nil {
		return a, err
	}
	byName := map[wire.Name][]wire.RR{}
	for _, rr := range records {
		if name := rr.Name(); !r.Domains.Redirects(name, rr.Type) {
			byName[name] = append(byName[name], rr)
		}
	}
	for seen := map[wire.Name]bool{}; q.Name != "" && !seen[q.Name]; {
		seen[q.Name] = true
		switch inside := r.Domains.Contain(q.Name); {
		case len(seen) > MaxAliases+1:
			return a, fail(TooCostly, q, "lies past %d aliases", MaxAliases)
		case inside:
			entered = true
			q.Name, err = r.stepInside(ctx, a, q, byName[q.Name])
		case entered && !speaksFor(q.Name):
			a.Rest = q.Name
			return a, nil
		default:
			q.Name = a.stepOutside(q, byName)
		}
		if err != nil {
			return a, err
		}
	}
	if a.Made {
		return a, nil
	}
	return a, r.addExtras(a, reply, entered)
}

// stepInside adds what is proven of one name, and returns the name that it leads to, if any.
func (r *Reader) stepInside(ctx context.Context, a *Answer, q wire.RRset, records []wire.RR) (wire.Name, error) {
	if reserved := r.Domains.Reserve(q.Name); a.isConclusive() && (q.Type == dns.TypeSIG || reserved && q.Type == TypeStored) {
		if err := r.addSignatures(ctx, a, q); err != nil || a.Made {
			return "", err
		}
	}
	sets, next := answering(q.Type, records)
	for _, set := range sets {
		if !Exempt(set[0].Type) {
			proof, err := r.Prove(ctx, set)
			if err != nil {
				return "", err
			}
			a.Proofs = append(a.Proofs, proof)
		}
		a.Answer = append(a.Answer, set...)
	}
	return next, nil
}

func (a *Answer) isConclusive() bool {
	return a.Rcode == dns.RcodeSuccess || a.Rcode == dns.RcodeNameError
}

// addSignatures answers a query for SIG or for the stored form, with those that pass.
func (r *Reader) addSignatures(ctx context.Context, a *Answer, q wire.RRset) error {
	name := q.Name
	if q.Type == TypeStored {
		name = name.Parent()
	}
	proofs, err := r.Signed(ctx, name)
	for _, p := range proofs {
		record := p.Signature.Record(name, min(lowestTTL(p.Records), p.Signature.TTL))
		if q.Type == TypeStored {
			record = p.Signature.Stored(name)
		}
		a.Answer, a.Proofs, a.Rcode = append(a.Answer, record), append(a.Proofs, p), dns.RcodeSuccess
	}
	a.Made = len(proofs) > 0 || q.Type == TypeStored
	return err
}

// stepOutside adds what the server says of a name outside the domains, with any DNAME above it.
func (a *Answer) stepOutside(q wire.RRset, byName map[wire.Name][]wire.RR) wire.Name {
	for above := q.Name.Parent(); above != ""; above = above.Parent() {
		var others []wire.RR
		for _, rr := range byName[above] {
			if rr.Covered() == dns.TypeDNAME {
				a.Answer = append(a.Answer, rr)
			} else {
				others = append(others, rr)
			}
		}
		byName[above] = others
	}
	sets, next := answering(q.Type, byName[q.Name])
	a.Answer = append(a.Answer, slices.Concat(sets...)...)
	return next
}

// answering returns the RRsets of one name that answer a question, each followed by its RRSIGs.
// If that is an alias, it returns the target too.
func answering(qtype uint16, records []wire.RR) (sets [][]wire.RR, next wire.Name) {
	var types []uint16
	data, rrsigs := map[uint16][]wire.RR{}, map[uint16][]wire.RR{}
	for _, rr := range records {
		if rr.Type == dns.TypeRRSIG && qtype != dns.TypeRRSIG {
			rrsigs[rr.Covered()] = append(rrsigs[rr.Covered()], rr)
			continue
		}
		if data[rr.Type] == nil && (rr.Type == qtype || qtype == dns.TypeANY) {
			types = append(types, rr.Type)
		}
		data[rr.Type] = append(data[rr.Type], rr)
	}
	if aliases := data[dns.TypeCNAME]; len(types) == 0 && len(aliases) > 0 && wire.IsName(aliases[0].Data) {
		types, next = []uint16{dns.TypeCNAME}, wire.Canonical(aliases[0].Data)
	}
	for _, rrtype := range types {
		if sets = append(sets, data[rrtype]); rrsigs[rrtype] != nil {
			sets = append(sets, rrsigs[rrtype])
		}
	}
	return sets, next
}

// addExtras adds what a denial or a referral needs. A client does not need the other records of the
// domains, such as the address of a mail server, so those are dropped unchecked.
func (r *Reader) addExtras(a *Answer, reply *wire.Message, entered bool) (err error) {
	if a.Authority, err = r.read(reply, wire.Authority); err != nil {
		return err
	}
	a.Authority = slices.DeleteFunc(a.Authority, func(rr wire.RR) bool { return !Exempt(rr.Covered()) })
	if entered {
		return nil
	}
	a.Additional, err = r.read(reply, wire.Additional)
	a.Additional = slices.DeleteFunc(a.Additional, func(rr wire.RR) bool {
		return rr.Type == dns.TypeOPT || r.Domains.Contain(rr.Name()) || r.Domains.Redirects(rr.Name(), rr.Type)
	})
	return err
}

// CapTTLs lowers the TTL of each signed record to the one that was signed, and to what is left of
// its signature. Call it last, since the time counts from now.
func (a *Answer) CapTTLs(now time.Time) {
	limits := map[wire.RRset]uint32{}
	for _, p := range a.Proofs {
		left := uint32(min(max(0, p.Signature.Ends(now).Sub(now)/time.Second), math.MaxInt32))
		set := p.Records[0].RRset()
		for _, set := range []wire.RRset{set, {Name: set.Name, Type: dns.TypeSIG}} {
			limit := min(left, p.Signature.TTL, lowestTTL(p.Records))
			if other, capped := limits[set]; !capped || limit < other {
				limits[set] = limit
			}
		}
	}
	for i, rr := range a.Answer {
		if limit, capped := limits[rr.RRset()]; capped {
			a.Answer[i].TTL = min(rr.TTL, limit)
		}
	}
}
