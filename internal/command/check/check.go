package check

import (
	"context"
	"errors"
	"fmt"
	"io"
	"slices"

	"github.com/miekg/dns"
	"github.com/rs/zerolog"

	"github.com/sig0proxy/sig0proxy/internal/daemon/config"
	"github.com/sig0proxy/sig0proxy/internal/daemon/server"
	"github.com/sig0proxy/sig0proxy/internal/format/wire"
	"github.com/sig0proxy/sig0proxy/keycache"
	"github.com/sig0proxy/sig0proxy/resolverclient"
	"github.com/sig0proxy/sig0proxy/sigzero"
)

// Options are the command's own flags.
type Options struct {
	// Zones are those that updates are meant for. Without them, one is guessed.
	Zones []wire.Name
	// Unpublished says that every peer pins the host key.
	Unpublished bool
}

type checker struct {
	report
	Options
	settings config.Settings
	files    *config.Files
}

// Run prints a line for each test, and returns how many have failed.
func Run(ctx context.Context, out io.Writer, settings *config.Settings, o Options) (failures int) {
	c := &checker{report: report{out: out}, Options: o, settings: *settings}
	c.settings.HealthInterval = 0
	if c.loadFiles() && c.holder() {
		c.replayStore(ctx)
		c.auditLog(ctx)
		c.withUpstreams(&c.settings, func(all *server.Upstreams) { c.keys(ctx, all) })
		c.keyResolvers(ctx)
		c.validation(ctx)
		c.eachUpstream(ctx, c.upstream)
	}
	return c.failures
}

func (c *checker) loadFiles() bool {
	var err error
	if c.files, err = c.settings.Load(); err != nil {
		c.fail("files", err.Error(), "mend that, and run the check again")
		return false
	}
	c.ok("files", fmt.Sprintf("%d trusted KEYs, %d clients' TSIG keys", len(c.files.TrustedKeys), len(c.files.TSIGKeys)))
	if n := c.files.Policy.Len(); n > 0 {
		c.ok("policy", fmt.Sprintf("%d rules", n))
	} else {
		c.skip("policy", "no rules, so every update, transfer and notify is refused")
	}
	for _, warning := range server.Warnings(&c.settings, c.files) {
		c.warn("settings", warning)
	}
	return true
}

func (c *checker) withUpstreams(settings *config.Settings, use func(*server.Upstreams)) {
	upstreams, err := server.NewUpstreams(settings, c.files, zerolog.Nop())
	if err != nil {
		c.fail("settings", err.Error(), "mend that, and run the check again")
		return
	}
	defer upstreams.Close()
	use(upstreams)
}

// eachUpstream calls test for each server of each route, with that server alone in its route.
func (c *checker) eachUpstream(ctx context.Context, test func(context.Context, config.Route, resolverclient.Address, *server.Upstreams)) {
	for i, r := range c.settings.AllRoutes() {
		for _, address := range r.Addresses {
			c.withUpstreams(c.narrowed(i, address), func(only *server.Upstreams) { test(ctx, r, address, only) })
		}
	}
}

func (c *checker) keys(ctx context.Context, all *server.Upstreams) {
	if c.files.HostKey != nil {
		c.hostKey(ctx, all)
	}
	var signers []string
	for _, r := range c.settings.AllRoutes() {
		signers = append(signers, r.Signers.Strings()...)
	}
	slices.Sort(signers)
	for _, name := range slices.Compact(signers) {
		const fix = "put its KEY record in TRUSTED_KEYS; or publish it in a zone that DNSSEC secures, or that KEY_RESOLVER reaches over TSIG, TLS or loopback"
		switch keys, err := all.Rules().Keys.Keys(ctx, keycache.Request{Name: name}); {
		case err != nil:
			c.fail("signer "+name, "its KEY cannot be looked up: "+err.Error(), fix)
		case !slices.ContainsFunc(keys, (*sigzero.PublicKey).Usable):
			c.fail("signer "+name, "it has no KEY that we can trust", fix)
		default:
			c.ok("signer "+name, fmt.Sprintf("%d trusted KEYs", len(keys)))
		}
	}
}

// hostKey asks as a peer would. Whether a peer can trust the answer depends on its
// settings, which are not known here.
func (c *checker) hostKey(ctx context.Context, all *server.Upstreams) {
	ours := c.files.HostKey.Public()
	subject := "host key " + ours.Name()
	if c.Unpublished {
		c.skip(subject, "peers pin it")
		return
	}
	fix := fmt.Sprintf("publish this record, or pass --unpublished if every peer pins it: %s", ours)
	published, err := publishedKeys(ctx, all, ours.Name())
	switch {
	case err != nil:
		c.fail(subject, "its KEY cannot be looked up: "+err.Error(), "mend the upstream, or "+fix)
	case slices.ContainsFunc(published, ours.Equal):
		c.ok(subject, fmt.Sprintf("published, with tag %d", ours.Tag()))
	case len(published) > 0:
		c.fail(subject, fmt.Sprintf("the published KEY (tag %d) is not ours (tag %d)", published[0].Tag(), ours.Tag()), fix)
	default:
		c.fail(subject, "no KEY is published", fix)
	}
}

func publishedKeys(ctx context.Context, all *server.Upstreams, name string) (keys []*sigzero.PublicKey, err error) {
	answer, err := all.Lookup(ctx, keycache.Query{Name: name, Type: dns.TypeKEY})
	var reply dns.Msg
	if err == nil {
		err = reply.Unpack(answer.Message)
	}
	if err == nil && reply.Rcode != dns.RcodeSuccess && reply.Rcode != dns.RcodeNameError {
		err = errors.New("the upstream answers " + wire.RcodeName(reply.Rcode))
	}
	for _, rr := range reply.Answer {
		if record, ok := rr.(*dns.KEY); ok {
			if key, err := sigzero.PublicKeyFromRecord(record); err == nil && key.Name() == name {
				keys = append(keys, key)
			}
		}
	}
	return keys, err
}
