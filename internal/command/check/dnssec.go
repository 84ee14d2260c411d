package check

import (
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/miekg/dns"

	"github.com/sig0proxy/sig0proxy/internal/daemon/config"
	"github.com/sig0proxy/sig0proxy/internal/daemon/server"
	"github.com/sig0proxy/sig0proxy/internal/format/wire"
	"github.com/sig0proxy/sig0proxy/internal/trust/dnssec"
	"github.com/sig0proxy/sig0proxy/internal/upstream/keylookup"
	"github.com/sig0proxy/sig0proxy/internal/upstream/route"
	"github.com/sig0proxy/sig0proxy/resolverclient"
)

// validation tries each upstream alone on the zones that it would be asked about: those
// with anchors, those of routes, and those that were named.
func (c *checker) validation(ctx context.Context) {
	if !c.settings.ValidatesAnswers() {
		return
	}
	if c.settings.AnchorDir == "" {
		c.skip("key rolls", "without STATE_DIR, the proxy logs a key roll, but does not update its trust anchors")
	}
	c.eachUpstream(ctx, func(ctx context.Context, r config.Route, address resolverclient.Address, only *server.Upstreams) {
		zones := slices.Concat(only.AnchoredZones(), r.Zones, c.Zones)
		for j, zone := range zones {
			if slices.Index(zones, zone) == j && takesQueries(only, r, zone) {
				subject := fmt.Sprintf("DNSSEC of %s at %s", zone, address)
				only.WithResolver(func(resolver dnssec.Resolver) { c.validateZone(ctx, subject, only, resolver, zone) })
			}
		}
	})
}

func takesQueries(u *server.Upstreams, r config.Route, zone wire.Name) bool {
	found := u.Rules().Routes.Find([]byte(zone), dns.TypeSOA, route.Queries)
	return found.Only == r.Kind() && slices.Equal(found.Zones, r.AllZones())
}

// validateZone asks for data and for a denial, since some middleboxes spoil only one.
func (c *checker) validateZone(ctx context.Context, subject string, u *server.Upstreams, resolver dnssec.Resolver, zone wire.Name) {
	stage, secure, weak := u.DNSSEC(), false, false
	for _, q := range []dnssec.Question{{Name: zone, Type: dns.TypeSOA}, {Name: keylookup.FreshName(zone), Type: dns.TypeA}} {
		qv := stage.Validator.ForQuery(resolver, q, dnssec.Options{Insecure: stage.Insecure})
		if !qv.Anchored() {
			c.skip(subject, "it is in DNSSEC_INSECURE_ZONES, a special-use zone, or under no anchor")
			return
		}
		err := resolver.Fetch(ctx, q, func(reply *dnssec.Reply) error {
			verdict, err := qv.Validate(ctx, reply)
			secure, weak = secure || verdict.Secure, weak || verdict.Weak
			return err
		})
		if err != nil {
			c.failValidation(subject, zone, err)
			return
		}
	}
	switch {
	case secure:
		c.ok(subject, "answers and denials validate")
	case weak:
		c.ok(subject, "answers are checked, but get no AD: the chain has SHA-1 or a short RSA key")
	default:
		c.ok(subject, "the zone is provably unsigned")
	}
}

func (c *checker) failValidation(subject string, zone wire.Name, err error) {
	f, judged := errors.AsType[*dnssec.Failure](err)
	switch {
	case !judged:
		c.fail(subject, err.Error(), "use a resolver that answers for every zone from the anchor down, or put "+zone.String()+" in DNSSEC_INSECURE_ZONES")
	case f.Hint == "":
		c.fail(subject, f.Text, "ask the zone's operator to fix it; until then, put "+zone.String()+" in DNSSEC_INSECURE_ZONES")
	default:
		c.fail(subject, f.Text, f.Hint)
	}
}
