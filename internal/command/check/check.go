package check

import (
	"context"
	"fmt"
	"io"
	"slices"

	"github.com/rs/zerolog"

	"github.com/sig0proxy/sig0proxy/internal/base/plural"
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
	// Offline tests only what start-up reads from the settings and their files.
	Offline bool
}

type checker struct {
	report
	Options
	settings config.Settings
	files    *config.Files
	// hostKeyVerified says that an upstream has verified a signature by the host key.
	hostKeyVerified bool
}

// Run prints a line for each test, and returns how many have failed.
func Run(ctx context.Context, out io.Writer, settings *config.Settings, o Options) (failures int) {
	c := &checker{report: report{out: out}, Options: o, settings: *settings}
	c.settings.HealthInterval = 0
	switch {
	case !c.loadFiles():
	case o.Offline:
		c.offline()
	case c.holder():
		c.replayStore(ctx)
		c.auditLog(ctx)
		c.withUpstreams(&c.settings, func(all *server.Upstreams) { c.signers(ctx, all) })
		c.issuers(ctx)
		c.keyResolvers(ctx)
		c.validation(ctx)
		c.owners(ctx)
		c.simple(ctx)
		c.eachUpstream(ctx, c.upstream)
		c.hostKey(ctx)
	}
	return c.failures
}

// offline builds the parts that can refuse a setting. None connects before it is used.
func (c *checker) offline() {
	if opened := c.openStore(); opened != nil {
		_ = opened.Close() // It has not been used.
	}
	c.withUpstreams(&c.settings, func(*server.Upstreams) { c.skip("peers", "with --offline, the store and the upstreams are not tested") })
}

func (c *checker) loadFiles() bool {
	var err error
	if c.files, err = c.settings.Load(); err != nil {
		c.fail("files", err.Error(), "correct that, and run the check again")
		return false
	}
	c.ok("files", fmt.Sprintf("all can be read; TRUSTED_KEYS has %s, and TSIG_KEYS has %s",
		plural.Of(len(c.files.TrustedKeys), "key"), plural.Of(len(c.files.TSIGKeys), "key")))
	if n := c.files.Policy.Len(); n > 0 {
		c.ok("policy", plural.Of(n, "rule"))
	} else {
		c.skip("policy", "no rules, so every update, transfer and notify is refused")
	}
	for _, warning := range server.Warnings(&c.settings, c.files) {
		c.warn("settings", warning)
	}
	return true
}

func (c *checker) withUpstreams(settings *config.Settings, use func(*server.Upstreams)) {
	c.withFiles(settings, c.files, use)
}

func (c *checker) withFiles(settings *config.Settings, files *config.Files, use func(*server.Upstreams)) {
	upstreams, err := server.NewUpstreams(settings, files, zerolog.Nop())
	if err != nil {
		c.fail("settings", err.Error(), "correct that, and run the check again")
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

func (c *checker) signers(ctx context.Context, all *server.Upstreams) {
	var signers []string
	for _, r := range c.settings.AllRoutes() {
		signers = append(signers, r.Signers.Strings()...)
	}
	slices.Sort(signers)
	for _, name := range slices.Compact(signers) {
		const fix = "put its KEY record in TRUSTED_KEYS, or publish it. " +
			"A published KEY is trusted only with DNSSEC, or if the lookup uses TSIG, TLS or loopback"
		switch keys, err := all.Rules().Keys.Keys(ctx, keycache.Request{Name: name}); {
		case err != nil:
			c.fail("signer "+name, "its KEY cannot be looked up: "+err.Error(), fix)
		case !slices.ContainsFunc(keys, (*sigzero.PublicKey).Usable):
			c.fail("signer "+name, "it has no KEY that we can trust", fix)
		default:
			c.ok("signer "+name, plural.Of(len(keys), "trusted KEY"))
		}
	}
}
