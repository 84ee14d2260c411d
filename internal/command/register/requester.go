// Package register is the client of the Service Registration Protocol (RFC 9665): it takes
// a host's name, publishes its addresses and services, and keeps their lease (RFC 9664).
//
// A Requester is for one goroutine, and has one update under way at a time (3.2.3.3).
package register

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"net/netip"
	"strings"
	"time"

	"github.com/miekg/dns"

	"github.com/sig0proxy/sig0proxy/internal/command/client"
	"github.com/sig0proxy/sig0proxy/sigzero"
)

// ErrTaken is YXDOMAIN. Its errors match [client.ErrRefused] too.
var ErrTaken = errors.New("is taken")

// errServerFailure is SERVFAIL, the one error RCODE that does not mean that the request is wrong.
var errServerFailure = errors.New("the registrar cannot serve it at present")

// A Lease is how long records are published, and how long the KEY reserves their names.
type Lease struct{ Records, Key time.Duration }

// Send signs an update with key, and returns its reply.
type Send func(ctx context.Context, key *sigzero.PrivateKey, update []byte) (*client.Reply, error)

// Through sends with c, and signs with the given key in place of c's own.
func Through(c *client.Client) Send {
	return func(ctx context.Context, key *sigzero.PrivateKey, update []byte) (*client.Reply, error) {
		signing := *c
		signing.Keys = []*sigzero.PrivateKey{key}
		return signing.Update(ctx, update)
	}
}

// A Requester registers one host.
type Requester struct {
	Host Host
	// FindDomain, if set, gives the host its domain. It is called until it succeeds.
	FindDomain func(context.Context) (string, error)
	// Addresses is called regularly, so that a change is published.
	Addresses func(context.Context) ([]netip.Addr, error)
	// Key may have any name and flags: only the key itself is used.
	Key *sigzero.PrivateKey
	// Lease is what to ask for.
	Lease Lease
	TTL   time.Duration
	// Rename tries other names after YXDOMAIN. Release gives up the names in a withdrawal.
	Rename, Release bool

	Send Send
	// Out gets the results, and Warnings the failures that are tried again.
	Out, Warnings io.Writer

	// number is the suffix of the names in use, or 0 for none.
	number int
	// published means that the registrar has, or may have, records of ours.
	published bool
	current   registration
}

// A registration is what the registrar last acknowledged.
type registration struct {
	name      string
	addresses []netip.Addr
	granted   Lease
	// sent is the earliest that the lease can have begun.
	sent time.Time
}

func (r *Requester) host() Host {
	if r.number == 0 {
		return r.Host
	}
	return r.Host.numbered(r.number)
}

// findDomain succeeds only once: a host that changed its domain would leave its records behind.
func (r *Requester) findDomain(ctx context.Context) error {
	if r.FindDomain == nil {
		return nil
	}
	domain, err := r.FindDomain(ctx)
	if err != nil {
		return err
	}
	host, err := NewHost(r.Host.Label+"."+domain, r.Host.Services...)
	if err != nil {
		return fmt.Errorf("in the registration domain %s: %w", domain, err)
	}
	r.Host, r.FindDomain = host, nil
	return nil
}

// Register makes or renews the registration, once.
func (r *Requester) Register(ctx context.Context) error {
	if err := r.findDomain(ctx); err != nil {
		return err
	}
	addresses, err := r.Addresses(ctx)
	if err != nil {
		return err
	}
	for _, next := range r.otherNumbers() {
		err := r.register(ctx, addresses)
		if !errors.Is(err, ErrTaken) {
			return err
		}
		r.number = next
		fmt.Fprintf(r.Warnings, "%v; trying %s\n", err, r.host().Name())
	}
	return r.register(ctx, addresses)
}

// otherNumbers returns the suffixes to try (RFC 9665, 3.2.5.2). The later ones come from the key
// tag, so that devices of one name soon differ, and each gets the same suffix after a restart.
func (r *Requester) otherNumbers() []int {
	if !r.Rename {
		return nil
	}
	own := 10*int(r.Key.Public().Tag()) + 10
	return []int{2, 3, own, own + 1, own + 2}
}

func (r *Requester) register(ctx context.Context, addresses []netip.Addr) error {
	now := registration{name: r.host().Name(), addresses: addresses, sent: time.Now()}
	reply, err := r.ask(ctx, addresses, r.Lease)
	if err != nil {
		// Only a refusal shows that nothing was published.
		r.published = r.published || errors.Is(err, errServerFailure) || errors.Is(err, client.ErrNoReply) || errors.Is(err, client.ErrUntrusted)
		return err
	}
	r.published = true
	granted, stated := leaseIn(reply.Msg, r.Lease)
	if granted.Records == 0 {
		return fmt.Errorf("%w with a lease of 0", client.ErrRefused)
	}
	if !stated && r.current.name == "" {
		fmt.Fprintln(r.Warnings, "the reply has no lease, so the server is no SRP registrar and the records may never expire")
	}
	verb := "registered"
	if now.name == r.current.name {
		verb = "renewed"
	}
	now.granted = granted
	r.current = now
	fmt.Fprintf(r.Out, "%s %s %v for %s; the name is held for %s\n", verb, now.name, addresses, formatDuration(granted.Records), formatDuration(granted.Key))
	return nil
}

// Withdraw removes the host's addresses and all its services.
func (r *Requester) Withdraw(ctx context.Context) error {
	if err := r.findDomain(ctx); err != nil {
		return err
	}
	lease := Lease{Key: r.Lease.Key}
	if r.Release {
		lease.Key = 0
	}
	reply, err := r.ask(ctx, nil, lease)
	if err != nil {
		return err
	}
	r.published, r.current = false, registration{}
	if granted, _ := leaseIn(reply.Msg, lease); granted.Key > 0 {
		fmt.Fprintf(r.Out, "withdrew %s; the name is held for %s\n", r.host().Name(), formatDuration(granted.Key))
	} else {
		fmt.Fprintf(r.Out, "withdrew %s; the name is free\n", r.host().Name())
	}
	return nil
}

// ask sends one update, and returns a reply only if it is NOERROR.
func (r *Requester) ask(ctx context.Context, addresses []netip.Addr, lease Lease) (*client.Reply, error) {
	h := r.host()
	// RFC 9665, 3.2.5.1: the flags are all zeros.
	public, err := sigzero.NewPublicKey(h.Name(), 0, r.Key.Public().Algorithm(), r.Key.Signer().Public())
	if err != nil {
		return nil, err
	}
	key, err := sigzero.NewPrivateKey(public, r.Key.Signer())
	if err != nil {
		return nil, err
	}
	update, err := h.update(public, addresses, lease, r.TTL)
	if err != nil {
		return nil, err
	}
	reply, err := r.Send(ctx, key, update)
	switch {
	case err != nil:
		return nil, err
	case reply.Msg.Rcode == dns.RcodeYXDomain && len(h.Services) > 0:
		return nil, fmt.Errorf("%s or one of its services %w: %w", h.Name(), ErrTaken, reply.Err())
	case reply.Msg.Rcode == dns.RcodeYXDomain:
		return nil, fmt.Errorf("%s %w: %w", h.Name(), ErrTaken, reply.Err())
	case reply.Msg.Rcode == dns.RcodeServerFailure:
		return nil, fmt.Errorf("%w: %w", errServerFailure, reply.Err())
	}
	return reply, reply.Err()
}

// leaseIn returns the lease that a reply grants: what was asked for, if it states none
// (RFC 9664, 4.2). The form of 4 bytes is for the KEY too (4.3).
func leaseIn(reply *dns.Msg, asked Lease) (_ Lease, stated bool) {
	if opt := reply.IsEdns0(); opt != nil {
		for _, option := range opt.Option {
			if l, ok := option.(*dns.EDNS0_UL); ok {
				return Lease{time.Duration(l.Lease) * time.Second, time.Duration(cmp.Or(l.KeyLease, l.Lease)) * time.Second}, true
			}
		}
	}
	return asked, false
}

// formatDuration writes 2h0m0s as 2h.
func formatDuration(d time.Duration) string {
	return strings.NewReplacer("h0m0s", "h", "m0s", "m").Replace(d.Round(time.Second).String())
}
