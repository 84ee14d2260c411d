package check

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/miekg/dns"

	"github.com/sig0proxy/sig0proxy/internal/daemon/config"
	"github.com/sig0proxy/sig0proxy/internal/daemon/server"
	"github.com/sig0proxy/sig0proxy/internal/format/wire"
	"github.com/sig0proxy/sig0proxy/internal/format/xfr"
	"github.com/sig0proxy/sig0proxy/internal/stage/hop"
	"github.com/sig0proxy/sig0proxy/internal/stage/permit"
	"github.com/sig0proxy/sig0proxy/internal/stage/prove"
	"github.com/sig0proxy/sig0proxy/internal/stage/simpledns"
	"github.com/sig0proxy/sig0proxy/internal/trust/simple"
	"github.com/sig0proxy/sig0proxy/internal/upstream/keylookup"
	"github.com/sig0proxy/sig0proxy/internal/upstream/route"
	"github.com/sig0proxy/sig0proxy/resolverclient"
)

const (
	// maxCompared is how many RRsets are asked for, from a server that gives no transfer.
	maxCompared = 1000
	// maxZoneSize bounds a transfer. Each record counts recordCost more.
	maxZoneSize, recordCost = 1 << 30, 256

	fixSignAgain = `run "sig0proxy simple sign" on the zone as it is served, and put the new proofs in place`
)

// simple checks the proofs that the proxy would serve, and the anchors that it would resolve from.
func (c *checker) simple(ctx context.Context) {
	zones, anchors := c.files.SimpleProofs.Zones(), c.files.SimpleAnchors
	if zones == nil && anchors == nil {
		return
	}
	for _, z := range zones {
		signed, expires := z.Period(time.Now())
		c.expiry("proofs of "+z.Name().String(), "", signed, expires)
	}
	c.eachUpstream(ctx, func(ctx context.Context, r config.Route, address resolverclient.Address, only *server.Upstreams) {
		only.WithRequest(func(req prove.Request) {
			for _, z := range zones {
				if takesQueries(only, r, z.Name()) {
					c.compareZone(ctx, fmt.Sprintf("proofs of %s at %s", z.Name(), address), req, z)
				}
			}
			for _, domain := range anchors.Domains() {
				if takesQueries(only, r, domain) {
					c.proveDomain(ctx, fmt.Sprintf("Simple Secure DNS of %s at %s", domain, address), req, domain)
				}
			}
		})
	})
}

// expiry warns in the last third of the proofs' lifetime.
func (c *checker) expiry(subject, prefix string, signed, expires time.Time) {
	switch left, at := time.Until(expires), expires.UTC().Format(time.RFC3339); {
	case left <= 0:
		c.fail(subject, prefix+"they expired at "+at, fixSignAgain)
	case time.Now().After(simple.RenewBy(signed, expires)):
		c.warn(subject, prefix+"they expire soon, at "+at+"; sign the zone again")
	default:
		c.ok(subject, prefix+"they are valid until "+at)
	}
}

func (c *checker) compareZone(ctx context.Context, subject string, req prove.Request, z *simple.SignedZone) {
	req.Target.Route = req.Routes.Find([]byte(z.Name()), dns.TypeSOA, route.Queries)
	var err error
	compared := "the whole zone"
	if served, noTransfer := c.transferZone(ctx, req.Target, z.Name()); noTransfer == nil {
		err = z.CheckZone(served)
	} else {
		compared, err = compareRRsets(ctx, simpledns.SourceFor(req, nil), z)
	}
	switch f, judged := errors.AsType[*simple.Failure](err); {
	case err == nil:
		c.ok(subject, "they match "+compared)
	case judged && f.Fault == simple.Wrong:
		c.fail(subject, "the zone no longer matches them: "+f.Text, fixSignAgain)
	default:
		c.fail(subject, err.Error(), "route the zone to a server that has it, and let this proxy query it")
	}
}

func (c *checker) transferZone(ctx context.Context, target hop.Target, zone wire.Name) (*simple.Zone, error) {
	ctx, cancel := context.WithTimeout(ctx, c.settings.TransferTimeout)
	defer cancel()
	grant, err := permit.UpkeepTransfer(zone)
	if err != nil {
		return nil, err
	}
	var (
		h       hop.Hop
		records []wire.RR
		size    int
	)
	h.Granted(target, grant)
	err = h.Transfer(ctx, new(xfr.Follow(grant.Message())), func(reply hop.Reply) error {
		more, err := reply.RRs(wire.Answer)
		for _, r := range more {
			size += recordCost + len(r.Owner) + len(r.Data)
		}
		if records = append(records, more...); reply.Rcode() != dns.RcodeSuccess || size > maxZoneSize {
			return errors.New("the transfer is refused, or too large")
		}
		return err
	})
	if err != nil {
		return nil, err
	}
	return simple.NewZone(zone, records)
}

func compareRRsets(ctx context.Context, source simple.Source, z *simple.SignedZone) (compared string, _ error) {
	n := 0
	for set := range z.RRsets() {
		judge := func(records []wire.RR) error { return z.CheckRRset(set, records) }
		if err := source.Fetch(ctx, simple.Question{Name: set.Name, Type: set.Type}, judge); err != nil {
			return "", err
		}
		if n++; n == maxCompared {
			break
		}
	}
	return fmt.Sprintf("the %d RRsets that were asked for; the server does not transfer the zone to us, so the rest is not compared", n), nil
}

// proveDomain asks for data and for a denial.
func (c *checker) proveDomain(ctx context.Context, subject string, req prove.Request, domain wire.Name) {
	resolver := simple.NewResolver(c.files.SimpleAnchors, c.settings.ClockSkew, time.Now)
	var validity simple.Validity
	for _, q := range []simple.Question{{Name: domain, Type: dns.TypeSOA}, {Name: keylookup.FreshName(domain), Type: dns.TypeA}} {
		step, err := resolver.Begin(simpledns.SourceFor(req, c.files.SimpleProofs)).Step(ctx, q.Name, q.Type)
		if err != nil {
			c.fail(subject, err.Error(), "route the zone to a proxy that has its current proofs, and ask the zone's owner whether the anchor is right")
			return
		}
		validity = validity.And(step.Validity)
	}
	c.expiry(subject, "answers and denials have proofs, and ", validity.Signed, validity.Expires)
}
