package permit

import (
	"fmt"

	"github.com/miekg/dns"

	"github.com/sig0proxy/sig0proxy/internal/format/wire"
	"github.com/sig0proxy/sig0proxy/internal/stage/refusal"
)

// A Draft is an update that the proxy composes itself.
type Draft struct {
	Zone                   wire.Name
	Prerequisites, Changes []wire.RR
	// Lease is the value of an Update Lease option to pass on, or nil.
	Lease []byte
}

// Compose allows the proxy to sign a draft in place of the granted request. The draft may change only
// the names that the request changes or, for an enrolment, the names below the rule's domain.
func (g *Grant) Compose(d Draft) (*Grant, error) {
	granted := map[wire.Name]bool{}
	for r := range g.message.Records() {
		if r.Section == wire.Update && g.domain == "" {
			granted[g.message.Owner(r)] = true
		}
	}
	return d.grant(func(change wire.RR) bool {
		return granted[change.Name()] || g.domain != "" && change.Name().Parent().Within(g.domain)
	})
}

// Upkeep allows the proxy to sign a draft that no client has asked for. It may only test
// prerequisites and delete, for leases that have ended and names that the operator releases.
func Upkeep(d Draft) (*Grant, error) {
	g, err := d.grant(func(change wire.RR) bool { return change.Class != dns.ClassINET })
	if err != nil {
		return nil, err
	}
	g.upkeep = true
	return g, nil
}

// UpkeepTransfer allows the proxy to read a zone, to find what is below a name that is released.
func UpkeepTransfer(zone wire.Name) (*Grant, error) {
	g := &Grant{message: new(wire.Message)}
	query := wire.NewQuery(zone, dns.TypeAXFR, 0, false)
	return g, g.message.Scan(query, wire.TypeSIGZERO)
}

func (d Draft) grant(allows func(change wire.RR) bool) (*Grant, error) {
	for _, change := range d.Changes {
		if !allows(change) {
			return nil, refusal.Denied.Because(fmt.Errorf("%s %s lies outside the grant", change.Name(), dns.Type(change.Type)))
		}
	}
	b := wire.NewUpdate(d.Zone)
	b.Add(wire.Prerequisite, d.Prerequisites...)
	b.Add(wire.Update, d.Changes...)
	// With EDNS, a gateway behind us says whether its SERVFAIL leaves the outcome open.
	b.Add(wire.Additional, wire.RR{Owner: string(wire.Root), Type: dns.TypeOPT, Class: wire.OwnUDPSize})
	msg, err := b.Bytes()
	message := new(wire.Message)
	if err == nil {
		err = message.Scan(msg, wire.TypeSIGZERO)
	}
	if err == nil && d.Lease != nil {
		err = message.Scan(message.WithOption(msg, dns.EDNS0UL, d.Lease), wire.TypeSIGZERO)
	}
	if err != nil {
		return nil, refusal.RequestTooLarge.Because(err)
	}
	return &Grant{message: message}, nil
}
