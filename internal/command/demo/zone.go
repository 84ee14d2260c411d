package demo

import (
	"fmt"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/miekg/dns"

	"github.com/sig0proxy/sig0proxy/internal/format/tsig"
	"github.com/sig0proxy/sig0proxy/internal/format/wire"
	"github.com/sig0proxy/sig0proxy/proxy"
)

const maxRecords = 1000

// A zone is a small primary server that, like most real ones, knows only TSIG.
type zone struct {
	key    *tsig.Key
	report func(text string)

	mu      sync.Mutex
	soa     *dns.SOA
	records []dns.RR
}

func newZone(key *tsig.Key, report func(string), records ...string) (*zone, error) {
	z := &zone{key: key, report: report}
	text := "@ SOA ns hostmaster 1 3600 600 86400 60\n@ NS ns\nns A 127.0.0.1\n" + strings.Join(records, "\n")
	parser := dns.NewZoneParser(strings.NewReader(text), origin, "")
	parser.SetDefaultTTL(60)
	for rr, ok := parser.Next(); ok; rr, ok = parser.Next() {
		z.records = append(z.records, rr)
	}
	z.soa = z.records[0].(*dns.SOA)
	return z, parser.Err()
}

// Serve makes the zone a listener's handler.
func (z *zone) Serve(client proxy.Client, msg []byte) {
	var (
		scanned wire.Message
		request dns.Msg
	)
	if scanned.Scan(msg, wire.TypeSIGZERO) != nil || request.Unpack(msg) != nil || request.Response || len(request.Question) == 0 {
		client.Reply(nil)
		return
	}
	session, how := z.authenticate(&scanned)
	reply := z.answer(&request, session != nil, scanned.Signatures > 0)
	what := request.Question[0].Name + " " + dns.Type(request.Question[0].Qtype).String()
	if request.Opcode == dns.OpcodeUpdate {
		what = "UPDATE " + request.Question[0].Name
	}
	z.report(fmt.Sprintf("%s, ID %d, %s: %s", what, request.Id, how, dns.RcodeToString[reply.Rcode]))

	packed, err := reply.Pack()
	if err == nil && session != nil {
		packed, err = session.Sign(packed, time.Now())
	}
	if err != nil {
		packed = nil
	}
	client.Reply(packed)
}

// authenticate returns a session if the request has a valid TSIG.
func (z *zone) authenticate(m *wire.Message) (_ *tsig.Session, how string) {
	if m.Signatures == 0 {
		return nil, "unsigned"
	}
	session := tsig.NewSession(z.key, 0)
	record, err := tsig.Parse(m)
	if err == nil {
		err = session.Verify(&record, time.Now())
	}
	if err != nil {
		return nil, err.Error()
	}
	return &session, fmt.Sprintf("Original ID %d, TSIG by %s verified", record.OriginalID, z.key.Name())
}

func (z *zone) answer(request *dns.Msg, authentic, signed bool) *dns.Msg {
	z.mu.Lock()
	defer z.mu.Unlock()
	reply, q := new(dns.Msg).SetReply(request), request.Question[0]
	reply.Compress = true
	if request.IsEdns0() != nil {
		reply.SetEdns0(wire.OwnUDPSize, false)
	}
	switch {
	case signed && !authentic:
		reply.Rcode = dns.RcodeNotAuth
	case !dns.IsSubDomain(origin, q.Name), request.Opcode == dns.OpcodeUpdate && !authentic:
		reply.Rcode = dns.RcodeRefused
	case request.Opcode == dns.OpcodeUpdate:
		reply.Rcode = z.update(request)
	case request.Opcode == dns.OpcodeQuery:
		z.lookup(q, reply)
	default:
		reply.Rcode = dns.RcodeNotImplemented
	}
	return reply
}

func (z *zone) lookup(q dns.Question, reply *dns.Msg) {
	reply.Authoritative, reply.Rcode = true, dns.RcodeNameError
	for _, rr := range z.records {
		if dns.IsSubDomain(q.Name, rr.Header().Name) {
			reply.Rcode = dns.RcodeSuccess
		}
		if matches(rr, q.Name, q.Qtype) {
			reply.Answer = append(reply.Answer, dns.Copy(rr))
		}
	}
	if len(reply.Answer) == 0 {
		reply.Ns = []dns.RR{dns.Copy(z.soa)}
	}
}

func matches(rr dns.RR, name string, rrtype uint16) bool {
	return strings.EqualFold(rr.Header().Name, name) && (rrtype == dns.TypeANY || rr.Header().Rrtype == rrtype)
}

// has reports whether there are records of a type, or of any, at a name.
func (z *zone) has(name string, rrtype uint16) bool {
	return slices.ContainsFunc(z.records, func(rr dns.RR) bool { return matches(rr, name, rrtype) })
}

// checkPrerequisites returns the RCODE of the first prerequisite that fails (RFC 2136, 3.2).
func (z *zone) checkPrerequisites(prerequisites []dns.RR) (rcode int) {
	for _, p := range prerequisites {
		h := p.Header()
		switch exists, anyType := z.has(h.Name, h.Rrtype), h.Rrtype == dns.TypeANY; {
		case h.Class == dns.ClassNONE && exists && anyType:
			return dns.RcodeYXDomain
		case h.Class == dns.ClassNONE && exists:
			return dns.RcodeYXRrset
		case h.Class == dns.ClassANY && !exists && anyType:
			return dns.RcodeNameError
		case h.Class == dns.ClassANY && !exists:
			return dns.RcodeNXRrset
		}
	}
	// Those with data must add up to whole sets.
	for _, p := range prerequisites {
		h := p.Header()
		unlisted := func(rr dns.RR) bool { return matches(rr, h.Name, h.Rrtype) && !contains(prerequisites, rr) }
		if h.Class == dns.ClassINET && (!contains(z.records, p) || slices.ContainsFunc(z.records, unlisted)) {
			return dns.RcodeNXRrset
		}
	}
	return dns.RcodeSuccess
}

func contains(records []dns.RR, rr dns.RR) bool {
	return slices.ContainsFunc(records, func(other dns.RR) bool { return dns.IsDuplicate(other, rr) })
}

// update applies additions and deletions, if the prerequisites hold.
func (z *zone) update(request *dns.Msg) (rcode int) {
	if rcode := z.checkPrerequisites(request.Answer); rcode != dns.RcodeSuccess {
		return rcode
	}
	if len(z.records)+len(request.Ns) > maxRecords {
		return dns.RcodeRefused
	}
	for _, change := range request.Ns {
		h := change.Header()
		class := h.Class
		h.Class = dns.ClassINET
		z.records = slices.DeleteFunc(z.records, func(rr dns.RR) bool {
			return rr != z.soa && matches(rr, h.Name, h.Rrtype) && (class == dns.ClassANY || dns.IsDuplicate(rr, change))
		})
		if class == dns.ClassINET {
			z.records = append(z.records, change)
		}
	}
	z.soa.Serial++
	return dns.RcodeSuccess
}
