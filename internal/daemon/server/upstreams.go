package server

import (
	"context"
	"crypto"
	"crypto/x509"
	"errors"
	"runtime"
	"slices"
	"strconv"
	"sync/atomic"

	"github.com/rs/zerolog"

	"github.com/sig0proxy/sig0proxy/internal/base/panics"
	"github.com/sig0proxy/sig0proxy/internal/daemon/config"
	"github.com/sig0proxy/sig0proxy/internal/format/wire"
	"github.com/sig0proxy/sig0proxy/internal/stage/localzone"
	"github.com/sig0proxy/sig0proxy/internal/stage/owner"
	"github.com/sig0proxy/sig0proxy/internal/stage/validate"
	"github.com/sig0proxy/sig0proxy/internal/state/keylist"
	"github.com/sig0proxy/sig0proxy/internal/trust/datasig"
	"github.com/sig0proxy/sig0proxy/internal/upstream/keylookup"
	"github.com/sig0proxy/sig0proxy/internal/upstream/route"
	"github.com/sig0proxy/sig0proxy/keycache"
	"github.com/sig0proxy/sig0proxy/proxy"
	"github.com/sig0proxy/sig0proxy/resolverclient"
	"github.com/sig0proxy/sig0proxy/sigzero"
)

// Upstreams is the outward half of the daemon: the routes and the key cache. Their
// connections and caches outlast a reload, and their keys do not.
type Upstreams struct {
	settings *config.Settings
	log      zerolog.Logger
	guard    panics.Guard
	// maxSockets is for each client. Zero means its default.
	maxSockets int
	keys       *keycache.Cache
	// revoked is nil outside the daemon.
	revoked *keylist.Revoked
	// routes is in the order of [config.Settings.AllRoutes], and has no TSIG keys.
	routes []route.Route
	// keyResolver is for a KEY_RESOLVER that is not one of the routes.
	keyResolver *resolverclient.Client
	clients     []*resolverclient.Client
	validation  validation
	// owners is nil without OWNER_SIGNED.
	owners *owner.Stage

	current atomic.Pointer[generation]
	loaded  chan struct{} // Closed once there is a generation.
}

// A generation is all that is built from one reading of the files.
type generation struct {
	files  *config.Files
	routes []*route.Route
	rules  *proxy.Rules
	trust  keycache.Trust
	lookup keycache.LookupFunc
	dnssec *validate.Stage
}

// NewUpstreams starts the clients. Close stops them.
func NewUpstreams(settings *config.Settings, files *config.Files, log zerolog.Logger) (*Upstreams, error) {
	u := &Upstreams{settings: settings, log: log}
	if err := u.start(files); err != nil {
		u.Close()
		return nil, err
	}
	return u, nil
}

// start must be followed by Close, even if it fails.
func (u *Upstreams) start(files *config.Files) error {
	s := u.settings
	u.loaded = make(chan struct{})
	u.owners = owner.New(datasig.Domains(s.OwnerSigned), 2*s.UpstreamTimeout, u.revoked.Load)
	u.keys = keycache.New(keycache.Options{Size: s.KeyCacheSize, LookupRate: s.KeyLookupRate, Timeout: s.UpstreamTimeout, OnPanic: u.guard})
	u.current.Store(&generation{files: files})
	if err := u.connect(); err != nil {
		return err
	}
	if err := u.use(files); err != nil {
		return err
	}
	close(u.loaded)
	return nil
}

func (u *Upstreams) connect() (err error) {
	for i, r := range u.settings.AllRoutes() {
		if err := u.addRoute(i, r); err != nil {
			return config.Fault{Setting: r.Prefix + "UPSTREAM", Err: err}
		}
	}
	if s := u.settings; len(s.KeyResolver) > 0 && u.keyResolverRoute() < 0 {
		// It gets no probes: a resolver that forwards to us would look like a loop.
		u.keyResolver, err = u.newClient(resolverclient.Config{
			Upstreams: s.KeyResolver, ServerName: s.KeyResolverServerName,
			Roots: func() *x509.CertPool { return u.current.Load().files.KeyResolverRoots },
		})
		if err != nil {
			return config.Fault{Setting: "KEY_RESOLVER", Err: err}
		}
	}
	return nil
}

// keyResolverRoute returns the index of the route whose upstreams are the
// KEY_RESOLVER, and whose keys lookups can therefore use, or -1.
func (u *Upstreams) keyResolverRoute() int {
	return slices.IndexFunc(u.settings.AllRoutes(), func(r config.Route) bool {
		s := u.settings
		return slices.Equal(r.Addresses, s.KeyResolver) && s.KeyResolverCAFile == "" && s.KeyResolverServerName == ""
	})
}

func (u *Upstreams) addRoute(i int, settings config.Route) (err error) {
	r := route.Route{
		Zones: settings.AllZones(), Only: settings.Kind(),
		Sign: settings.Scheme(), SignQueries: settings.SignQueries, Signers: settings.Signers.Strings(),
	}
	forLookups := resolverclient.Config{
		Upstreams: settings.Addresses, InOrder: settings.Select == "order", ServerName: settings.ServerName,
		Roots: func() *x509.CertPool { return u.current.Load().files.Routes[i].Roots },
	}
	forRequests := forLookups
	forRequests.Cores, forRequests.CarriesTokens = runtime.GOMAXPROCS(0), settings.TokenFile != ""
	forRequests.ProbeInterval, forRequests.ProbeZone, forRequests.OnHealth = u.settings.HealthInterval, r.Zones[0].String(), u.logHealth
	keyed := trustsByKey(settings)
	if keyed {
		forRequests.TrustKey = func(ctx context.Context, key crypto.PublicKey) bool { return u.trusts(ctx, r.Signers, key) }
		forLookups.AcceptAnyKey = true
	}
	if r.Client, err = u.newClient(forRequests); err != nil {
		return err
	}
	for i, address := range settings.Addresses {
		if r.Only == route.Notifies && slices.Index(settings.Addresses, address) == i {
			one := forRequests
			one.Upstreams, one.ProbeInterval, one.OnHealth = []resolverclient.Address{address}, 0, nil
			client, err := u.newClient(one)
			if err != nil {
				return err
			}
			r.Each = append(r.Each, client)
		}
	}
	r.LookupClient = r.Client
	if keyed {
		r.LookupClient, err = u.newClient(forLookups)
	}
	u.routes = append(u.routes, r)
	return err
}

// trustsByKey reports whether a signer's KEY may vouch for a route's upstreams. Lookups of
// that KEY then need a client of their own.
func trustsByKey(r config.Route) bool {
	return len(r.Signers) > 0 && slices.ContainsFunc(r.Addresses, func(a resolverclient.Address) bool { return a.IsTLS() || a.IsQUIC() })
}

// countClients returns the most clients that connect starts.
func countClients(s *config.Settings) int {
	n := min(len(s.KeyResolver), 1)
	for _, r := range s.AllRoutes() {
		n++
		if trustsByKey(r) {
			n++
		}
		if r.Kind() == route.Notifies {
			n += len(r.Addresses)
		}
	}
	return n
}

func (u *Upstreams) newClient(c resolverclient.Config) (*resolverclient.Client, error) {
	c.Timeout, c.MaxSockets, c.OnPanic, c.RejectKey = u.settings.UpstreamTimeout, u.maxSockets, u.guard, u.isRevokedPeer
	client, err := resolverclient.New(c)
	if err == nil {
		u.clients = append(u.clients, client)
	}
	return client, err
}

// trusts reports whether key is a trusted KEY of one of the signers.
func (u *Upstreams) trusts(ctx context.Context, signers []string, key crypto.PublicKey) bool {
	select {
	case <-u.loaded:
	case <-ctx.Done():
		return false
	}
	ring := u.Rules().Keys
	vouches := func(k *sigzero.PublicKey) bool { return ring.Vouches(k, key) }
	return slices.ContainsFunc(signers, func(name string) bool {
		keys, err := ring.Keys(ctx, keycache.Request{Name: name, Want: vouches})
		return err == nil && slices.ContainsFunc(keys, vouches)
	})
}

// allowsKey is the one filter for public keys: those of requests, of replies and of TLS peers,
// whether pinned, looked up or offered.
func (u *Upstreams) allowsKey(key *sigzero.PublicKey) bool {
	return slices.Contains(u.settings.Algorithms, key.Algorithm()) && !u.revoked.Has(key)
}

// use makes the files current, or changes nothing.
func (u *Upstreams) use(files *config.Files) error {
	g := &generation{files: files}
	trust := keycache.Trust{Pinned: files.TrustedKeys, Zones: u.settings.KeyZones.Strings(), Anchors: files.Anchors, Filter: u.allowsKey}
	for i, r := range u.routes {
		r.TSIG = files.Routes[i].TSIG
		if file := files.Routes[i].Token; file != nil {
			r.Token = file
		}
		g.routes, trust.Signers = append(g.routes, &r), append(trust.Signers, r.Signers...)
	}
	for name := range files.TSIGKeys {
		trust.Reserved = append(trust.Reserved, name.String())
	}
	table := route.NewTable(g.routes...)
	lookup := &keylookup.Lookup{Routes: table, Verifier: u.settings.Verifier()}
	if len(u.settings.KeyResolver) > 0 {
		only := route.Route{LookupClient: u.keyResolver}
		if u.keyResolver == nil {
			only = *g.routes[u.keyResolverRoute()]
		}
		only.Zones, only.Only = []wire.Name{wire.Root}, route.Everything
		lookup.Routes = route.NewTable(&only)
	}
	g.lookup = localzone.GuardLookups(lookup.Do, lookup.Routes)
	trust.Lookup = g.lookup
	validation, err := u.newValidation(&trust)
	if err != nil {
		return err
	}
	ring, err := u.keys.Ring(trust)
	if err != nil {
		return config.Fault{Setting: "TRUST_ANCHORS", Err: err}
	}
	lookup.Known, g.trust, g.dnssec = ring, trust, validation
	g.rules = &proxy.Rules{
		HostKey: files.HostKey, TSIGKeys: files.TSIGKeys, Keys: ring, Policy: files.Policy, Routes: table,
		Identities: identities(u.settings, files), Owners: u.owners, Validation: u.newProvers(files, validation),
	}
	u.current.Store(g)
	return nil
}

// Rules returns the current keys, policy and routes.
func (u *Upstreams) Rules() *proxy.Rules { return u.current.Load().rules }

// Lookup sends a query the way that the key cache would.
func (u *Upstreams) Lookup(ctx context.Context, q keycache.Query) (keycache.Answer, error) {
	return u.current.Load().lookup(ctx, q)
}

// recheck closes the connections that relied on a key or an authority which is no
// longer trusted.
func (u *Upstreams) recheck() {
	u.validation.renew()
	for _, client := range u.clients {
		client.Recheck()
	}
}

func (u *Upstreams) health() map[string][]resolverclient.Health {
	all := map[string][]resolverclient.Health{"default": u.routes[0].Client.Health()}
	for i, r := range u.routes[1:] {
		all[strconv.Itoa(i)] = r.Client.Health()
	}
	return all
}

func (u *Upstreams) logHealth(upstream string, cause error) {
	switch {
	case errors.Is(cause, resolverclient.ErrLoop):
		u.log.Error().Str("upstream", upstream).Msg(cause.Error() + "; it is not used until that is fixed")
	case cause != nil:
		u.log.Warn().Str("upstream", upstream).AnErr("cause", cause).Msg("upstream is down")
	default:
		u.log.Info().Str("upstream", upstream).Msg("upstream is up")
	}
}

// Close fails what is in progress, and stops the clients.
func (u *Upstreams) Close() {
	u.keys.Close()
	for _, client := range u.clients {
		client.Close()
	}
}
