package plan

import (
	"encoding/binary"

	"github.com/miekg/dns"

	"github.com/sig0proxy/sig0proxy/internal/format/wire"
	"github.com/sig0proxy/sig0proxy/internal/trust/policy"
)

// A QuestionKind says how the zone's server is asked.
type QuestionKind uint8

// The kinds of question, each with the part of the [Answer] that it fills in.
const (
	// LookUp is a query for Name and Type: all of the ZoneData. A wildcard may answer it.
	LookUp QuestionKind = iota
	// ZoneOf asks for the closest zone that holds Name: Zone, which is zero if that is delegated.
	ZoneOf
	// Test is an update with nothing but Prerequisites: Holds. Unlike a query, it is never
	// answered from a wildcard, and waits for the updates before it.
	Test
	// Transfer asks for the records at and below Name: Records, without their data.
	Transfer
	// TypesAt asks which types Name has: Types.
	TypesAt
)

// A Question is something that a planner needs to know of a zone.
type Question struct {
	Kind          QuestionKind
	Zone, Name    wire.Name
	Type          uint16
	Prerequisites []wire.RR
	// Optional means that the planner can do without the answer.
	Optional bool
}

// An Answer is the server's word on a question.
type Answer struct {
	policy.ZoneData
	Types policy.NameTypes
	Holds bool
	// Failed is set for an optional question that has got no answer.
	Failed bool
}

// Key returns what the question's answer is kept under.
func (q Question) Key() string {
	key := binary.BigEndian.AppendUint16(append([]byte{byte(q.Kind)}, q.Name...), q.Type)
	for _, r := range q.Prerequisites {
		key = append(wire.AppendFixed(append(key, r.Owner...), r.Type, r.Class, 0, len(r.Data)), r.Data...)
	}
	return string(key)
}

// answer reports false, and notes the question, if that has yet to be asked.
func (p *planning) answer(q Question) (Answer, bool) {
	q.Zone = p.Draft.Zone
	key := q.Key()
	a, answered := p.Answers[key]
	if !answered && !p.asked[key] {
		p.asked[key], p.ask = true, append(p.ask, q)
	}
	return a, answered
}

func (p *planning) lookUp(name wire.Name, rrtype uint16) (_ policy.ZoneData, answered bool) {
	a, answered := p.answer(Question{Kind: LookUp, Name: name, Type: rrtype})
	return a.ZoneData, answered
}

func (p *planning) typesAt(name wire.Name) policy.NameTypes {
	a, _ := p.answer(Question{Kind: TypesAt, Name: name})
	return a.Types
}

func (p *planning) zoneOf(name wire.Name) (_ wire.Name, answered bool) {
	a, answered := p.answer(Question{Kind: ZoneOf, Name: name})
	return a.Zone, answered
}

func (p *planning) test(prerequisites ...wire.RR) (holds, answered bool) {
	a, answered := p.answer(Question{Kind: Test, Prerequisites: prerequisites})
	return a.Holds, answered
}

// exists is the prerequisite that an RRset exists, or with type ANY that a name has any record
// (RFC 2136, 2.4.1 and 2.4.4).
func exists(name wire.Name, rrtype uint16) wire.RR {
	return wire.RR{Owner: string(name), Type: rrtype, Class: dns.ClassANY}
}

// absent is the opposite of exists (2.4.3 and 2.4.5). Names below may have records.
func absent(name wire.Name, rrtype uint16) wire.RR {
	return wire.RR{Owner: string(name), Type: rrtype, Class: dns.ClassNONE}
}

// exactly returns the prerequisites that an RRset has just these records (2.4.2).
func exactly(records []wire.RR) []wire.RR {
	prerequisites := make([]wire.RR, len(records))
	for i, r := range records {
		prerequisites[i] = wire.RR{Owner: string(r.Name()), Type: r.Type, Class: dns.ClassINET, Data: r.Data}
	}
	return prerequisites
}

// deleteAll is the change that deletes an RRset, or with type ANY a whole name (2.5.2 and 2.5.3).
func deleteAll(name wire.Name, rrtype uint16) wire.RR { return exists(name, rrtype) }
