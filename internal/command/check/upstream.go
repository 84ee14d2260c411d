package check

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/miekg/dns"

	"github.com/sig0proxy/sig0proxy/internal/daemon/config"
	"github.com/sig0proxy/sig0proxy/internal/daemon/server"
	"github.com/sig0proxy/sig0proxy/internal/format/bearer"
	"github.com/sig0proxy/sig0proxy/internal/format/wire"
	"github.com/sig0proxy/sig0proxy/internal/upstream/route"
	"github.com/sig0proxy/sig0proxy/proxy"
	"github.com/sig0proxy/sig0proxy/resolverclient"
	"github.com/sig0proxy/sig0proxy/sigzero"
)

const (
	// A signature is valid within clockLimit either way. Past clockWarning, a clock is drifting.
	clockLimit   = 5 * time.Minute
	clockWarning = 30 * time.Second

	fixClocks = "run NTP on both machines"
)

// An upstream is one server of one route, under test.
type upstream struct {
	*checker
	subject string
	// setting is the name of the route's UPSTREAM setting.
	setting string
	only    *server.Upstreams
	rules   *proxy.Rules
	route   *route.Route
	// clock is the time in its last signature, as an offset from ours.
	clock *time.Duration
}

func (c *checker) upstream(ctx context.Context, r config.Route, address resolverclient.Address, only *server.Upstreams) {
	rules := only.Rules()
	u := &upstream{checker: c, subject: "upstream " + address.String(), setting: r.Prefix + "UPSTREAM", only: only, rules: rules}
	for _, kind := range []route.Kind{route.Queries, route.Privileged, route.Notifies} {
		if found := rules.Routes.Find([]byte(r.AllZones()[0]), dns.TypeSOA, kind); found.Only == r.Kind() {
			u.route = found
		}
	}
	if u.route == nil {
		c.skip(u.subject, "it gets no requests, because other routes take them all")
		return
	}
	u.run(ctx)
}

// narrowed returns the settings with just one upstream in a route, so that no other
// can answer for it.
func (c *checker) narrowed(index int, address resolverclient.Address) *config.Settings {
	s := c.settings
	s.Routes = slices.Clone(s.Routes)
	addresses := &s.Addresses
	if index > 0 {
		addresses = &s.Routes[index-1].Addresses
	}
	if slices.Equal(s.KeyResolver, *addresses) {
		s.KeyResolver = config.Addresses{address}
	}
	*addresses = config.Addresses{address}
	return &s
}

func (u *upstream) run(ctx context.Context) {
	if !u.reachable(ctx) {
		return
	}
	zones := u.findZones(ctx)
	name := u.servedName(ctx, zones)
	if u.route.Sign == wire.Unsigned || u.acceptsSignature(ctx, name) {
		u.signsReplies(ctx, name)
		u.takesUpdates(ctx, u.withDomainZones(ctx, zones))
		u.discovery(ctx)
	}
	u.compareClocks()
}

// ask sends a probe, and reports it as a failure if there is no reply.
func (u *upstream) ask(ctx context.Context, p probe, fix string) *result {
	r, err := u.send(ctx, p)
	if errors.Is(err, bearer.ErrNotTaken) {
		fix = "set ISSUERS_0_URL, ISSUERS_0_AUDIENCE and ISSUERS_0_IDENTITY on the gateway; a load balancer before it must pass TLS through"
	}
	if err != nil {
		u.fail(u.subject, "no reply: "+err.Error(), fix)
		return nil
	}
	if !r.clock.IsZero() {
		u.clock = new(r.clock.Sub(time.Now().Truncate(time.Second)))
	}
	return r
}

func (u *upstream) reachable(ctx context.Context) bool {
	fix := fmt.Sprintf("check %[1]s and the firewall; for TLS and QUIC also %[1]s_CA_FILE and %[1]s_SERVER_NAME, or the KEY of %[1]s_SIGNER", u.setting)
	r := u.ask(ctx, probe{message: soaQuery(u.route.Zones[0])}, fix)
	if r != nil && !r.channel.Stream {
		fix = "open TCP as well as UDP: updates, transfers and long answers need it"
		r = u.ask(ctx, probe{message: soaQuery(u.route.Zones[0]), stream: true}, fix)
	}
	if r != nil {
		u.ok(u.subject, "reachable")
	}
	return r != nil
}

// acceptsSignature returns true also if the replies do not show whether it does.
func (u *upstream) acceptsSignature(ctx context.Context, name wire.Name) bool {
	const silent = "it may drop requests with a signature that it does not know; try another "
	before, scheme := u.failures, u.route.Sign
	r := u.ask(ctx, probe{message: soaQuery(name), scheme: scheme}, silent+u.setting+"_SIGN")
	switch {
	case r == nil:
	case r.rejection == dns.RcodeBadTime || r.Rcode() == dns.RcodeBadTime:
		u.fail(u.subject, "it says that the time in our signature is wrong (BADTIME)", fixClocks)
	case u.route.Token != nil:
		return u.acceptsToken(r)
	case scheme == wire.TSIG && r.Rcode() == dns.RcodeRefused && r.Signatures == 0 && u.refusesUnsigned(ctx, name):
		u.cannotTell(name) // Knot looks at a TSIG only within its zones.
		return true
	case scheme == wire.TSIG:
		u.judgeTSIG(r)
	case !u.judgeSIGZero(ctx, r, name):
		u.cannotTell(name)
		return true
	}
	if u.failures == before {
		u.ok(u.subject, "it verifies our "+scheme.String()+" signature")
		u.hostKeyVerified = u.hostKeyVerified || scheme.PublicKey()
	}
	return u.failures == before
}

func (u *upstream) refusesUnsigned(ctx context.Context, name wire.Name) bool {
	r, err := u.send(ctx, probe{message: soaQuery(name)})
	return err == nil && r.Rcode() == dns.RcodeRefused
}

func (u *upstream) cannotTell(name wire.Name) {
	u.skip(u.subject, fmt.Sprintf("it refuses any query for %s, so our signature is untested; name a zone that it serves with --zone", name))
}

func (u *upstream) judgeTSIG(r *result) {
	key := u.route.TSIG
	switch {
	case r.rejection == dns.RcodeBadKey:
		u.fail(u.subject, "it does not know our TSIG key (BADKEY)",
			fmt.Sprintf("give it the key %s with the algorithm %s; Knot also needs an acl that names the key", key.Name(), key.Algorithm()))
	case r.rejection == dns.RcodeBadSig:
		u.fail(u.subject, "it has another secret for our TSIG key (BADSIG)", "copy its key file to "+u.setting+"_TSIG_KEY")
	case r.Rcode() == dns.RcodeNotAuth && r.Signatures == 0:
		u.fail(u.subject, "it rejects our TSIG key without saying why (an unsigned NOTAUTH), as PowerDNS does",
			fmt.Sprintf("give it the key %s with the algorithm %s and the secret in %s_TSIG_KEY", key.Name(), key.Algorithm(), u.setting))
	case r.verifyErr != nil:
		u.fail(u.subject, fmt.Sprintf("its %s reply does not verify: %v", wire.RcodeName(r.Rcode()), r.verifyErr),
			"point "+u.setting+" at the server that has the key; most resolvers do not support TSIG")
	}
}

// judgeSIGZero also sends a forgery: a server that ignores signatures accepts any.
// It reports whether the replies allowed a verdict.
func (u *upstream) judgeSIGZero(ctx context.Context, r *result, name wire.Name) bool {
	useTSIG := fmt.Sprintf("set %[1]s_SIGN=tsig with %[1]s_TSIG_KEY, or put a sig0proxy gateway in front of it", u.setting)
	const trustUs = "make it trust our KEY. In a sig0proxy, use TRUSTED_KEYS or KEY_ZONES. For BIND 9.20, publish the KEY in a zone that it serves"
	switch rcode := r.Rcode(); {
	case rcode == dns.RcodeFormatError:
		u.fail(u.subject, "it answers FORMERR to our signature; Unbound and NSD do that for SIG(0) and SIGZERO, and BIND for SIGZERO",
			useTSIG+". If it is a sig0proxy already, add our KEY to its TRUSTED_KEYS or KEY_ZONES, and give both the same SIGZERO_TYPE")
		return true
	case r.rejection != 0 || rcode == dns.RcodeNotAuth:
		u.fail(u.subject, "it rejects our signature", trustUs)
		return true
	}
	forged := u.ask(ctx, probe{message: soaQuery(name), scheme: u.route.Sign, forged: true}, useTSIG)
	switch {
	case forged == nil:
	case r.Rcode() == dns.RcodeRefused && forged.Rcode() == dns.RcodeRefused && forged.rejection == 0 && name == wire.Root:
		return false
	case forged.Rcode() == r.Rcode() && forged.rejection == 0:
		u.fail(u.subject, fmt.Sprintf("it answers %s to a forged signature too, so it does not verify ours; Knot, PowerDNS and BIND 9.18 since 9.18.28 cannot",
			wire.RcodeName(r.Rcode())), useTSIG+". If it can verify signatures, "+trustUs)
	case u.route.Sign == wire.SIG0 && r.Signatures == 0:
		u.warn(u.subject, "if it is BIND 9.20, list this proxy in sig0checks-quota-exempt, or concurrent updates are REFUSED")
	}
	return true
}

func (u *upstream) signsReplies(ctx context.Context, name wire.Name) {
	if len(u.route.Signers) == 0 {
		return
	}
	scheme := wire.Unsigned
	if u.route.SignQueries || u.route.Only >= route.Privileged {
		scheme = u.route.Sign
	}
	r := u.ask(ctx, probe{message: soaQuery(name), scheme: scheme}, "check the upstream's log")
	switch {
	case r == nil:
	case r.channel.Keyed:
		u.ok(u.subject, "its certificate has the signer's KEY")
	case r.verifyErr == nil:
		u.ok(u.subject, "its replies are signed by a key that we trust")
	case errors.Is(r.verifyErr, sigzero.ErrUnsigned):
		u.fail(u.subject, "its replies are not signed; BIND never signs them with SIG(0)", fmt.Sprintf(
			"if it is a sig0proxy, give it HOST_KEY and SIGN_REPLIES=sigzero, or set %[1]s_SIGN_QUERIES=true here. For any other server, unset %[1]s_SIGNER", u.setting))
	case errors.Is(r.verifyErr, sigzero.ErrBadTime):
		u.fail(u.subject, r.verifyErr.Error(), fixClocks)
	case errors.Is(r.verifyErr, sigzero.ErrNoKey):
		u.fail(u.subject, "its replies are signed, but with "+r.verifyErr.Error(), "name that signer in "+u.setting+"_SIGNER, and pin or publish its KEY")
	default:
		u.fail(u.subject, r.verifyErr.Error(), fmt.Sprintf(
			"behind a load balancer that rewrites IDs, such as dnsdist, set %[1]s_SIGN=sigzero and %[1]s_SIGN_QUERIES=true", u.setting))
	}
}

func (u *upstream) compareClocks() {
	if u.clock == nil {
		u.skip(u.subject, "its clock is not tested, because it sent no signed reply")
		return
	}
	switch text := fmt.Sprintf("its clock differs from ours by %s", *u.clock); {
	case u.clock.Abs() > clockLimit:
		u.fail(u.subject, text, fixClocks)
	case u.clock.Abs() > clockWarning:
		u.warn(u.subject, text+"; "+fixClocks)
	default:
		u.ok(u.subject, text)
	}
}
