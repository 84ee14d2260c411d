// Package publish is the roaming client: it keeps a name's A and AAAA records at the host's
// addresses, under a grant or a claim rule.
package publish

import (
	"context"
	"errors"
	"fmt"
	"net/netip"
	"slices"
	"time"

	"github.com/miekg/dns"

	"github.com/sig0proxy/sig0proxy/internal/command/client"
	"github.com/sig0proxy/sig0proxy/internal/command/renew"
	"github.com/sig0proxy/sig0proxy/internal/format/wire"
)

// A publisher sends the updates of one name. It is for one goroutine.
type publisher struct {
	Options
	name   wire.Name
	client *client.Client

	// zone and claim are what prepare has found. claim is the KEY record that holds the name,
	// and is nil under a grant.
	zone  wire.Name
	claim dns.RR
	// prepared is cleared by a refusal, since the policy may have changed, or the claim ended.
	prepared bool
	// published is what the server last acknowledged.
	published []netip.Addr
}

// publish replaces the name's addresses, and returns how long they last.
func (p *publisher) publish(ctx context.Context, addresses []netip.Addr) (time.Duration, error) {
	if err := p.prepare(ctx); err != nil {
		return 0, err
	}
	reply, err := p.send(ctx, p.addressUpdate(addresses))
	if err != nil {
		return 0, err
	}
	granted, stated := renew.LeaseIn(reply.Msg, p.Lease)
	if granted.Records == 0 {
		return 0, renew.ErrZeroLease
	}
	if !stated && p.published == nil {
		fmt.Fprintln(p.Warnings, "the reply has no lease, so the addresses stay if this host goes away; set LEASES=true on the gateway")
	}
	line := fmt.Sprintf("published %s %v", p.name, addresses)
	if slices.Equal(addresses, p.published) {
		line = fmt.Sprintf("renewed %s %v", p.name, addresses)
	}
	if stated {
		line += " for " + renew.FormatDuration(granted.Records)
	}
	if stated && p.claim != nil {
		line += "; the name is held for " + renew.FormatDuration(granted.Key)
	}
	fmt.Fprintln(p.Out, line)
	p.published = addresses
	if validity := p.client.DataValidity; validity > 0 { // The loop then signs again after about half of it.
		return min(granted.Records, validity/8*5), nil
	}
	return granted.Records, nil
}

// withdraw removes the addresses. A name that was claimed stays with its key.
func (p *publisher) withdraw(ctx context.Context) error {
	if p.zone == "" { // No update has been sent.
		return nil
	}
	if _, err := p.send(ctx, p.addressUpdate(nil)); err != nil {
		return err
	}
	fmt.Fprintf(p.Out, "withdrew %s\n", p.name)
	return nil
}

// addressUpdate returns the update after which the name has just these addresses.
func (p *publisher) addressUpdate(addresses []netip.Addr) *dns.Msg {
	m, name := p.newUpdate(), p.name.String()
	m.RemoveRRset([]dns.RR{&dns.A{Hdr: dns.RR_Header{Name: name, Rrtype: dns.TypeA}}, &dns.AAAA{Hdr: dns.RR_Header{Name: name, Rrtype: dns.TypeAAAA}}})
	for _, addr := range addresses {
		m.Ns = append(m.Ns, renew.AddressRecord(name, p.ttl(), addr))
	}
	return m
}

// newUpdate returns an update that asks for the lease, and renews the claim if there is one.
func (p *publisher) newUpdate() *dns.Msg {
	m := new(dns.Msg).SetUpdate(p.zone.String()).SetEdns0(wire.OwnUDPSize, false)
	m.IsEdns0().Option = []dns.EDNS0{p.Lease.Option()}
	if p.claim != nil {
		m.Ns = append(m.Ns, p.claim)
	}
	return m
}

// ttl keeps caches from holding a record for longer than its lease.
func (p *publisher) ttl() time.Duration { return min(p.TTL, p.Lease.Records) }

// send returns an error unless the reply is NOERROR. A refusal comes with its reply.
func (p *publisher) send(ctx context.Context, m *dns.Msg) (*client.Reply, error) {
	request, err := m.Pack()
	if err != nil {
		return nil, err
	}
	reply, err := p.client.Update(ctx, request) // Its nonce ties the reply to this request, also for a query.
	if err == nil {
		err = renew.Refusal(reply, p.name.String())
	}
	p.prepared = p.prepared && !isRefusal(err)
	return reply, err
}

// isRefusal includes a reply that cannot be checked: a gateway signs none for a key that it does not know.
func isRefusal(err error) bool {
	return (errors.Is(err, client.ErrUntrusted) || errors.Is(err, client.ErrRefused)) && !client.IsBusy(err)
}
