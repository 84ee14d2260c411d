package registrar_test

import (
	"context"
	"errors"
	"slices"
	"sync"

	"github.com/miekg/dns"

	"github.com/sig0proxy/sig0proxy/internal/format/wire"
	"github.com/sig0proxy/sig0proxy/internal/stage/permit"
	"github.com/sig0proxy/sig0proxy/internal/stage/refusal"
	"github.com/sig0proxy/sig0proxy/internal/stage/registrar"
	"github.com/sig0proxy/sig0proxy/internal/testpeer"
	"github.com/sig0proxy/sig0proxy/resolverclient"
)

const zoneText = "example.test."

var apex = wire.MustName(zoneText)

// A zone is a server that follows RFC 2136, and needs neither sockets nor real time.
type zone struct {
	mu      sync.Mutex
	records []wire.RR
	away    bool
}

var errAway = &resolverclient.Error{Err: errors.New("the server is away")}

func (z *zone) upstream() registrar.Upstream { return registrar.Upstream{Ask: z.ask, Send: z.send} }

func (z *zone) setAway(away bool) {
	z.mu.Lock()
	defer z.mu.Unlock()
	z.away = away
}

func (z *zone) all() []wire.RR {
	z.mu.Lock()
	defer z.mu.Unlock()
	return slices.Clone(z.records)
}

func (z *zone) at(name wire.Name, rrtype uint16) []wire.RR {
	return slices.DeleteFunc(slices.Clone(z.records), func(r wire.RR) bool { return r.Name() != name || rrtype != dns.TypeANY && r.Type != rrtype })
}

func (z *zone) ask(_ context.Context, name wire.Name, qtype uint16) (*wire.Message, error) {
	z.mu.Lock()
	defer z.mu.Unlock()
	if z.away {
		return nil, errAway
	}
	flags, soa := wire.FlagQR|wire.FlagAA, wire.RR{Owner: string(apex), Type: dns.TypeSOA, Class: dns.ClassINET, Data: string(make([]byte, 22))}
	if name != apex && !slices.ContainsFunc(z.records, func(r wire.RR) bool { return r.Name().Within(name) }) {
		flags |= dns.RcodeNameError
	}
	b := wire.NewBuilder(flags, string(name), qtype, dns.ClassINET)
	b.Add(wire.Answer, z.at(name, qtype)...)
	b.Add(wire.Authority, soa)
	return testpeer.Scan(testpeer.Must(b.Bytes())), nil
}

func (z *zone) send(_ context.Context, grant *permit.Grant) (*wire.Message, error) {
	z.mu.Lock()
	defer z.mu.Unlock()
	if z.away {
		return nil, refusal.NoReply.Because(errAway)
	}
	return testpeer.Scan(grant.Message().Reply(nil, z.update(grant.Message()), 0, wire.ExtendedError{})), nil
}

func (z *zone) update(m *wire.Message) (rcode int) {
	for _, p := range testpeer.Must(m.RRs(wire.Prerequisite)) {
		switch found := z.at(p.Name(), p.Type); {
		case p.Class == dns.ClassNONE && len(found) > 0:
			return map[bool]int{true: dns.RcodeYXDomain, false: dns.RcodeYXRrset}[p.Type == dns.TypeANY]
		case p.Class == dns.ClassANY && len(found) == 0, p.Class == dns.ClassINET && !slices.ContainsFunc(found, p.Same):
			return dns.RcodeNXRrset
		}
	}
	for _, c := range testpeer.Must(m.RRs(wire.Update)) {
		z.records = slices.DeleteFunc(z.records, func(r wire.RR) bool { return c.Deletes(r) || c.Same(r) })
		if c.Class == dns.ClassINET {
			z.records = append(z.records, c)
		}
	}
	return dns.RcodeSuccess
}

// edit is the operator, who goes past the proxy.
func (z *zone) edit(changes ...string) {
	z.mu.Lock()
	defer z.mu.Unlock()
	z.update(testpeer.Scan(testpeer.Update(zoneText, changes...)))
}
