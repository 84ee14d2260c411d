// Package register is the client of the Service Registration Protocol (RFC 9665): it takes
// a host's name, publishes its addresses and services, and keeps their lease (RFC 9664).
//
// A Requester is for one goroutine, and has one update under way at a time (3.2.3.3).
package register

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net/netip"
	"time"

	"github.com/sig0proxy/sig0proxy/internal/command/client"
	"github.com/sig0proxy/sig0proxy/internal/command/renew"
	"github.com/sig0proxy/sig0proxy/sigzero"
)

const (
	// startSpread keeps devices from all registering at once after a power cut (RFC 9664, 4.2).
	startSpread  = 3 * time.Second
	longestPause = 5 * time.Minute
)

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
	Addresses renew.Addresses
	// Key may have any name and flags: only the key itself is used.
	Key *sigzero.PrivateKey
	// Lease is what to ask for.
	Lease renew.Lease
	TTL   time.Duration
	// Rename tries other names after YXDOMAIN. Release gives up the names in a withdrawal.
	Rename, Release bool

	Send Send
	// Out gets the results, and Warnings the failures that are tried again.
	Out, Warnings io.Writer

	// number is the suffix of the names in use, or 0 for none.
	number int
	// registered is the name that the registrar last acknowledged.
	registered string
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

// Run keeps the registration alive until ctx ends, and then withdraws it.
func (r *Requester) Run(ctx context.Context) error { return r.loop().Run(ctx) }

// Register makes or renews the registration, once.
func (r *Requester) Register(ctx context.Context) error { return r.loop().Once(ctx) }

func (r *Requester) loop() *renew.Loop {
	return &renew.Loop{
		Name: func() string { return r.host().Name() }, Addresses: r.addresses, Send: r.registerOrRename, Withdraw: r.Withdraw,
		StartSpread: startSpread, Interval: renew.DefaultInterval, LongestPause: longestPause, Warnings: r.Warnings,
	}
}

func (r *Requester) addresses(ctx context.Context) ([]netip.Addr, error) {
	if err := r.findDomain(ctx); err != nil {
		return nil, err
	}
	return r.Addresses(ctx)
}

func (r *Requester) registerOrRename(ctx context.Context, addresses []netip.Addr) (time.Duration, error) {
	for _, next := range r.otherNumbers() {
		lease, err := r.register(ctx, addresses)
		if !errors.Is(err, renew.ErrTaken) {
			return lease, err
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

func (r *Requester) register(ctx context.Context, addresses []netip.Addr) (time.Duration, error) {
	reply, err := r.ask(ctx, addresses, r.Lease)
	if err != nil {
		return 0, err
	}
	granted, stated := renew.LeaseIn(reply.Msg, r.Lease)
	if granted.Records == 0 {
		return 0, renew.ErrZeroLease
	}
	if !stated && r.registered == "" {
		fmt.Fprintln(r.Warnings, "the reply has no lease, so the server is not an SRP registrar and the records may never expire")
	}
	verb := "registered"
	if r.host().Name() == r.registered {
		verb = "renewed"
	}
	r.registered = r.host().Name()
	fmt.Fprintf(r.Out, "%s %s %v for %s; the name is held for %s\n", verb, r.registered, addresses, renew.FormatDuration(granted.Records), renew.FormatDuration(granted.Key))
	return granted.Records, nil
}

// Withdraw removes the host's addresses and all its services.
func (r *Requester) Withdraw(ctx context.Context) error {
	if err := r.findDomain(ctx); err != nil {
		return err
	}
	lease := renew.Lease{Key: r.Lease.Key}
	if r.Release {
		lease.Key = 0
	}
	reply, err := r.ask(ctx, nil, lease)
	if err != nil {
		return err
	}
	r.registered = ""
	if granted, _ := renew.LeaseIn(reply.Msg, lease); granted.Key > 0 {
		fmt.Fprintf(r.Out, "withdrew %s; the name is held for %s\n", r.host().Name(), renew.FormatDuration(granted.Key))
	} else {
		fmt.Fprintf(r.Out, "withdrew %s; the name is free\n", r.host().Name())
	}
	return nil
}

// ask sends one update, and returns a reply only if it is NOERROR.
func (r *Requester) ask(ctx context.Context, addresses []netip.Addr, lease renew.Lease) (*client.Reply, error) {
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
	if err != nil {
		return nil, err
	}
	names := h.Name()
	if len(h.Services) > 0 {
		names += " or one of its services"
	}
	return reply, renew.Refusal(reply, names)
}
