package register

import (
	"cmp"
	"context"
	"crypto/x509"
	"errors"
	"fmt"
	"io"
	"net/netip"
	"slices"
	"strings"

	"github.com/miekg/dns"

	"github.com/sig0proxy/sig0proxy/internal/command/client"
	"github.com/sig0proxy/sig0proxy/internal/command/renew"
	"github.com/sig0proxy/sig0proxy/internal/format/printable"
	"github.com/sig0proxy/sig0proxy/internal/format/srp"
	"github.com/sig0proxy/sig0proxy/internal/format/wire"
	"github.com/sig0proxy/sig0proxy/sigzero"
)

// lookupTimeouts is how many of the client's timeouts one round of questions may take.
const lookupTimeouts = 5

// A Discovery finds the registrar in the DNS (RFC 9665, 3.1.1). Its methods are a
// [Requester]'s FindDomain, Send and Addresses.
type Discovery struct {
	// Network is called for each round of questions, since a host may have moved.
	Network func() (Network, error)
	// Domain is the registration domain. [Discovery.FindDomain] sets it.
	Domain wire.Name
	// Client is for the registrar, and its Server is ignored. If it says how to check a
	// certificate, only TLS is used.
	Client *client.Client
	// Warnings is told which registrar is in use, and which have failed.
	Warnings io.Writer

	targets []target
	// fresh means that no update has been sent since the targets were looked up.
	fresh bool
	// tls stays set once TLS has been offered, so that a forged denial cannot end its use.
	tls bool
	// inUse is the last target that accepted an update. It stays first while it is listed: after
	// a move, the old registrar would expire our records, unless the two share a store.
	inUse target
}

// FindDomain asks the network for the registration domain.
func (d *Discovery) FindDomain(ctx context.Context) (string, error) {
	err := d.look(ctx, func(ctx context.Context, l *lookup) (err error) {
		d.Domain, err = l.registrationDomain(ctx)
		return err
	})
	return d.Domain.String(), err
}

// Facing returns the address from which this machine reaches the registrar.
func (d *Discovery) Facing(ctx context.Context) (addresses []netip.Addr, err error) {
	if len(d.targets) == 0 {
		if err := d.locate(ctx); err != nil {
			return nil, err
		}
	}
	for _, t := range d.targets {
		if addresses, err = renew.Facing(t.address.Addr().String())(ctx); err == nil {
			return addresses, nil
		}
	}
	d.targets = nil // They may be those of another network.
	return nil, err
}

// Send looks the registrar up again, and tries its targets in turn.
func (d *Discovery) Send(ctx context.Context, key *sigzero.PrivateKey, update []byte) (reply *client.Reply, err error) {
	if err := d.refresh(ctx); err != nil {
		return nil, err
	}
	var unanswered error
	for i, t := range d.targets {
		reply, err = d.sendTo(ctx, t, key, update)
		failure := err
		if err == nil {
			failure = reply.Err()
		}
		switch {
		case ctx.Err() != nil, err == nil && reply.Msg.Rcode == dns.RcodeYXDomain:
			return reply, err
		case failure == nil:
			d.use(t)
			return reply, nil
		case err == nil && reply.Msg.Rcode == dns.RcodeServerFailure:
			unanswered = renew.ServerFailure(reply)
		case errors.Is(err, client.ErrNoReply):
			unanswered = err
		}
		if i+1 < len(d.targets) {
			fmt.Fprintf(d.Warnings, "%s: %v; trying %s\n", d.server(t), failure, d.server(d.targets[i+1]))
		}
	}
	if unanswered != nil { // That one may have applied it, and may work the next time.
		return nil, unanswered
	}
	return reply, err
}

// refresh keeps the last targets if it finds none: a resolver that is down must not end a lease.
func (d *Discovery) refresh(ctx context.Context) (err error) {
	if !d.fresh {
		err = d.locate(ctx)
	}
	d.fresh = false
	if err == nil || len(d.targets) == 0 || ctx.Err() != nil {
		return err
	}
	fmt.Fprintf(d.Warnings, "%v; keeping the registrar that was found before\n", err)
	return nil
}

// locate finds the zone's apex, the SRV records there, and their addresses.
func (d *Discovery) locate(ctx context.Context) error {
	return d.look(ctx, func(ctx context.Context, l *lookup) error {
		zone, err := l.apex(ctx, d.Domain)
		if err != nil {
			return err
		}
		services, secure, err := d.services(ctx, l, zone)
		if err != nil {
			return err
		}
		if secure && !d.tls {
			d.tls, d.targets = true, nil // The old targets were for plain TCP.
		}
		inUse := func(s *dns.SRV) bool { return sameName(s.Target, d.inUse.name) && s.Port == d.inUse.address.Port() }
		targets, err := l.targets(ctx, toFront(services, inUse))
		if err != nil {
			return err
		}
		d.targets, d.fresh = toFront(targets, d.inUse.sameAddress), true
		return nil
	})
}

// services returns the registrars that offer TLS, and the others only if the zone says
// that there are none (RFC 9665, 7).
func (d *Discovery) services(ctx context.Context, l *lookup, zone wire.Name) (_ []*dns.SRV, secure bool, _ error) {
	name := srp.RegistrarOverTLS.At(zone)
	services, err := l.services(ctx, name)
	if err != nil || len(services) > 0 {
		return services, true, err
	}
	if d.tls || d.checksCertificate() {
		return nil, false, fmt.Errorf("%w: no SRV record at %s names a registrar, and TLS is required", client.ErrNoReply, name)
	}
	if services, err = l.services(ctx, srp.Registrar.At(zone)); err == nil && len(services) == 0 {
		err = fmt.Errorf("%w: no SRV record at %s or %s names a registrar", client.ErrNoReply, name, srp.Registrar.At(zone))
	}
	return services, false, err
}

// look runs one round of questions, within a bounded time.
func (d *Discovery) look(ctx context.Context, ask func(context.Context, *lookup) error) error {
	network, err := d.Network()
	if err != nil {
		return err
	}
	timeout := cmp.Or(d.Client.Timeout, client.DefaultTimeout)
	limit := lookupTimeouts * timeout
	ctx, cancel := context.WithTimeoutCause(ctx, limit, fmt.Errorf("%w: discovery took more than %s", client.ErrNoReply, limit))
	defer cancel()
	err = ask(ctx, &lookup{network, timeout})
	if errors.Is(err, client.ErrRefused) { // It is a resolver's error, not the registrar's, and may be temporary.
		return fmt.Errorf("%w to %s", client.ErrNoReply, err.Error())
	}
	return err
}

func (d *Discovery) checksCertificate() bool {
	return len(d.Client.Trusted) > 0 || d.Client.RootCAs != nil || d.Client.TLSName != ""
}

func (d *Discovery) server(t target) client.Server {
	s := client.Server{Transport: client.TCP, Host: t.address.Addr().String(), Port: t.address.Port()}
	if d.tls {
		s.Transport = client.TLS
	}
	return s
}

func (d *Discovery) sendTo(ctx context.Context, t target, key *sigzero.PrivateKey, update []byte) (*client.Reply, error) {
	c := *d.Client
	c.Server, c.Keys = d.server(t), []*sigzero.PrivateKey{key}
	switch {
	case !d.tls:
	case !d.checksCertificate(): // RFC 9665, 7
		c.AnyCertificate = true
	case c.RootCAs == nil && c.TLSName == "":
		// Only the trusted KEYs count. Whoever forged the SRV record could get a public certificate for its target.
		c.RootCAs = x509.NewCertPool()
	default:
		c.TLSName = cmp.Or(c.TLSName, strings.TrimSuffix(t.name, "."))
	}
	return c.Update(ctx, update)
}

// use notes that a target has taken an update.
func (d *Discovery) use(t target) {
	if t != d.inUse {
		note := ""
		if !d.tls {
			note = ", without TLS, since the zone offers none"
		}
		fmt.Fprintf(d.Warnings, "using the registrar %s at %s%s\n", printable.ASCII(t.name), d.server(t), note)
	}
	d.inUse, d.targets = t, toFront(d.targets, t.sameAddress)
}

// toFront returns the list with the first match, if there is one, before the rest.
func toFront[T any](list []T, match func(T) bool) []T {
	if i := slices.IndexFunc(list, match); i > 0 {
		return slices.Concat(list[i:i+1], list[:i], list[i+1:])
	}
	return list
}
