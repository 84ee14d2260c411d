package register

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"net/netip"
	"slices"
	"time"

	"github.com/miekg/dns"

	"github.com/sig0proxy/sig0proxy/internal/command/client"
	"github.com/sig0proxy/sig0proxy/internal/format/printable"
	"github.com/sig0proxy/sig0proxy/internal/format/srp"
	"github.com/sig0proxy/sig0proxy/internal/format/wire"
)

// These bound the work that a zone's records can cause.
const (
	maxTargets = 4
	// maxAddresses is for each target and address family.
	maxAddresses = 2
	// maxChoices is how many registration domains an error lists.
	maxChoices = 8
)

// A lookup is one round of questions to the network's resolvers.
type lookup struct {
	Network
	timeout time.Duration
}

// A target is one address of a registrar.
type target struct {
	name    string
	address netip.AddrPort
}

// registrationDomain returns the network's default, or else the only one that it offers (RFC 6763, 11).
func (l *lookup) registrationDomain(ctx context.Context) (wire.Name, error) {
	var failure error
	for _, prefix := range []srp.Prefix{srp.DefaultRegistrationDomain, srp.RegistrationDomains} {
		for _, domain := range l.Domains {
			switch offered, err := l.pointers(ctx, prefix.At(domain)); {
			case errors.Is(err, client.ErrRefused): // Reverse zones are often broken.
				failure = cmp.Or(failure, err)
			case err != nil:
				return "", err
			case len(offered) == 1:
				return offered[0], nil
			case len(offered) > 1:
				return "", fmt.Errorf("%s offers %d domains, so give NAME in one of them: %s", prefix.At(domain), len(offered), first(maxChoices, offered))
			}
		}
	}
	return "", cmp.Or(failure, fmt.Errorf("%w: there is no %s or %s PTR record in any of %s; give --search, or NAME with its domain",
		client.ErrNoReply, srp.DefaultRegistrationDomain, srp.RegistrationDomains, l.Domains))
}

// pointers returns the domains that a name's PTR records offer, sorted.
func (l *lookup) pointers(ctx context.Context, name string) (domains []wire.Name, _ error) {
	records, err := recordsAt[*dns.PTR](ctx, l, name, dns.TypePTR)
	for _, ptr := range records {
		// Names in "local" are registered by multicast.
		if domain, err := wire.ParseName(ptr.Ptr); err == nil && domain != wire.Root && !domain.Within(wire.MustName("local")) {
			domains = append(domains, domain)
		}
	}
	slices.Sort(domains)
	return slices.Compact(domains), err
}

// apex returns the closest zone that holds a domain (RFC 8765, 6.1).
func (l *lookup) apex(ctx context.Context, domain wire.Name) (zone wire.Name, err error) {
	err = l.withResolver(ctx, func(c *client.Client) error {
		zone, err = c.FindZone(ctx, domain, dns.ClassINET)
		return err
	})
	switch {
	case err != nil:
		return "", fmt.Errorf("the zone of %s: %w", domain, err)
	case zone == wire.Root:
		return "", fmt.Errorf("%w: no zone but the root holds %s", client.ErrNoReply, domain)
	}
	return zone, nil
}

// services returns the SRV records at a name, in the order in which to try them.
func (l *lookup) services(ctx context.Context, name string) ([]*dns.SRV, error) {
	records, err := recordsAt[*dns.SRV](ctx, l, name, dns.TypeSRV)
	// RFC 2782: the target "." says that there is no such service.
	records = slices.DeleteFunc(records, func(s *dns.SRV) bool { return s.Target == "." })
	shuffle(records, rand.ExpFloat64)
	return records, err
}

// shuffle sorts by priority, and then at random with chances in proportion to weight (RFC 2782).
// Each record draws a waiting time whose rate is its weight, and the shortest goes first.
func shuffle(records []*dns.SRV, exponential func() float64) {
	const leastWeight = 0.01 // A weight of 0 has "a very small chance".
	wait := make(map[*dns.SRV]float64, len(records))
	for _, s := range records {
		wait[s] = exponential() / max(float64(s.Weight), leastWeight)
	}
	slices.SortFunc(records, func(a, b *dns.SRV) int {
		return cmp.Or(cmp.Compare(a.Priority, b.Priority), cmp.Compare(wait[a], wait[b]))
	})
}

// targets returns the addresses of the first few services. It fails only if there are none.
func (l *lookup) targets(ctx context.Context, services []*dns.SRV) (targets []target, _ error) {
	var failure error
	for _, s := range first(maxTargets, services) {
		for _, qtype := range []uint16{dns.TypeAAAA, dns.TypeA} {
			records, err := recordsAt[dns.RR](ctx, l, s.Target, qtype)
			failure = cmp.Or(failure, err)
			for _, addr := range first(maxAddresses, usableAddresses(records)) {
				if t := (target{s.Target, netip.AddrPortFrom(addr, s.Port)}); s.Port != 0 && !slices.ContainsFunc(targets, t.sameAddress) {
					targets = append(targets, t)
				}
			}
		}
	}
	if len(targets) == 0 {
		return nil, cmp.Or(failure, fmt.Errorf("%w: the registrar %s has no usable address and port", client.ErrNoReply, printable.ASCII(services[0].Target)))
	}
	return targets, nil
}

func (t target) sameAddress(other target) bool { return t.address == other.address }

// usableAddresses returns those that a registrar can have, sorted, so that a resolver that
// rotates them does not change which are kept.
func usableAddresses(records []dns.RR) (addresses []netip.Addr) {
	for _, rr := range records {
		var addr netip.Addr
		switch rr := rr.(type) {
		case *dns.A:
			addr, _ = netip.AddrFromSlice(rr.A)
		case *dns.AAAA:
			addr, _ = netip.AddrFromSlice(rr.AAAA)
		}
		if addr = addr.Unmap(); addr.IsGlobalUnicast() || addr.IsLoopback() {
			addresses = append(addresses, addr)
		}
	}
	slices.SortFunc(addresses, netip.Addr.Compare)
	return addresses
}

// recordsAt returns a name's records, or those of the name that it is an alias of. Only
// NOERROR and NXDOMAIN show that there are none.
func recordsAt[T dns.RR](ctx context.Context, l *lookup, text string, qtype uint16) (records []T, _ error) {
	name, err := wire.ParseName(text)
	if err != nil {
		return nil, nil //nolint:nilerr // A name that is too long has no records.
	}
	var reply *client.Reply
	err = l.withResolver(ctx, func(c *client.Client) (err error) {
		query := wire.NewQuery(name, qtype, wire.FlagRD, false)
		wire.SetID(query, dns.Id())
		if reply, err = c.Exchange(ctx, query); err != nil || reply.Msg.Rcode == dns.RcodeNameError {
			return err
		}
		return reply.Err()
	})
	if err != nil {
		return nil, fmt.Errorf("the query for %s %s: %w", name, dns.Type(qtype), err)
	}
	owner := dns.Fqdn(text)
	for _, rr := range reply.Msg.Answer {
		if !sameName(rr.Header().Name, owner) {
			continue
		}
		if alias, ok := rr.(*dns.CNAME); ok {
			owner = alias.Target
		} else if record, ok := rr.(T); ok && rr.Header().Rrtype == qtype {
			records = append(records, record)
		}
	}
	return records, nil
}

// sameName ignores letter case, and whether a byte is written as \DDD.
func sameName(a, b string) bool {
	x, _ := wire.ParseName(a)
	y, err := wire.ParseName(b)
	return err == nil && x == y
}

// withResolver asks each resolver until one answers. That one is asked first from then on.
func (l *lookup) withResolver(ctx context.Context, ask func(*client.Client) error) (err error) {
	for i, server := range l.Resolvers {
		if err = ask(&client.Client{Server: server, Timeout: l.timeout}); err == nil || ctx.Err() != nil {
			l.Resolvers = slices.Concat(l.Resolvers[i:], l.Resolvers[:i])
			break
		}
	}
	return err
}
