package resolverclient

import (
	"cmp"
	"context"
	"crypto"
	"crypto/x509"
	"errors"
	"fmt"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/sig0proxy/sig0proxy/internal/base/panics"
	"github.com/sig0proxy/sig0proxy/internal/format/wire"
)

// Config describes a group of upstreams that serve the same names.
type Config struct {
	// Upstreams that are listed twice count once.
	Upstreams []Address
	// InOrder sends queries to the first healthy upstream rather than the fastest.
	InOrder bool
	// Timeout is the default for [Query.Timeout]. Zero means three seconds.
	Timeout time.Duration
	// ProbeInterval is the time between probes of a healthy upstream. Zero turns
	// probes off, and loop detection with them.
	ProbeInterval time.Duration
	// ProbeZone is the zone that probes ask about. Empty means the root.
	ProbeZone string
	// OnHealth, if set, is told when an upstream goes down and, with a nil cause,
	// when it comes back. It must not call the Client.
	OnHealth func(upstream string, cause error)
	// OnPanic is told of a panic in the Client or in a [Handler]. The call or the
	// connection that caused it fails, and the Client goes on. If it is nil, a panic ends
	// the process. It must not call the Client.
	OnPanic func(error)

	// ServerName is the name in the upstreams' certificates. Empty means their host.
	ServerName string
	// Roots returns the trusted authorities. Nil, or a nil pool, means the system's.
	Roots func() *x509.CertPool
	// TrustKey, if set, accepts a tls:// or quic:// upstream by its certificate's public
	// key alone. It may block, and is asked again each second while connections last.
	TrustKey func(context.Context, crypto.PublicKey) bool
	// TrustKeyOverHTTPS lets TrustKey accept an https:// upstream too.
	TrustKeyOverHTTPS bool
	// RejectKey, if set, reports whether the public key in an upstream's certificate is revoked. The
	// client then turns the upstream away, whoever vouches for it. It must not block.
	RejectKey func(crypto.PublicKey) bool
	// AcceptAnyKey uses a tls:// or quic:// upstream that could not be authenticated.
	// The caller must then look at each reply's [Channel].
	AcceptAnyKey bool
	// CarriesTokens uses only connections that are encrypted and authenticated, to a sig0proxy that
	// has said in the handshake that it takes workloads' tokens.
	CarriesTokens bool

	// Cores is how many cores may use the client at once. With four or more, a busy client
	// spreads its queries over more sockets and locks, and [Handler.Accept] may then run
	// for several calls at a time.
	Cores int
	// MaxSockets is the most sockets and connections that are open, besides one for each
	// [Transfer]. Zero means 1,024.
	MaxSockets int
	// shardLoad replaces the constant, if it is set.
	shardLoad int
}

// A Client talks to one group of upstreams.
type Client struct {
	config    Config
	guard     panics.Guard
	upstreams []*upstream
	shards    []*shard
	// shardsInUse is how many of the shards get queries.
	shardsInUse atomic.Int64
	// socketSlots has an element for each open connection.
	socketSlots chan struct{}

	closed   atomic.Bool
	ctx      context.Context // Ends at Close, and every goroutine with it.
	cancel   context.CancelFunc
	wg       sync.WaitGroup
	rechecks atomic.Uint64

	// sharedMu guards sessions, and changes of an upstream's status. It may be taken under a shard's lock.
	sharedMu sync.Mutex
	sessions map[*session]struct{}
}

// New starts a client. It waits only to resolve upstreams that are given by name,
// and keeps trying if that fails.
func New(config Config) (*Client, error) {
	if n := len(config.Upstreams); n == 0 || n > maxUpstreams {
		return nil, fmt.Errorf("%d upstreams; give from 1 to %d", n, maxUpstreams)
	}
	if config.CarriesTokens && (config.AcceptAnyKey || slices.ContainsFunc(config.Upstreams, func(a Address) bool { return !a.IsEncrypted() })) {
		return nil, errors.New("a token goes only to an authenticated tls://, https:// or quic:// server")
	}
	zone, err := wire.ParseName(cmp.Or(config.ProbeZone, "."))
	if err != nil {
		return nil, err
	}
	config.Timeout = cmp.Or(config.Timeout, 3*time.Second)
	if config.MaxSockets <= 0 {
		config.MaxSockets = defaultMaxSockets
	}
	config.shardLoad = cmp.Or(config.shardLoad, shardLoad)
	c := &Client{config: config, guard: config.OnPanic, socketSlots: make(chan struct{}, config.MaxSockets), sessions: map[*session]struct{}{}}
	c.ctx, c.cancel = context.WithCancel(context.Background())
	for i, address := range config.Upstreams {
		if slices.Index(config.Upstreams, address) == i {
			c.upstreams = append(c.upstreams, newUpstream(len(c.upstreams), address, zone))
		}
	}
	for range min(max(config.Cores/coresPerShard, 1), maxShards) {
		c.shards = append(c.shards, c.newShard())
	}
	for _, u := range c.upstreams {
		c.resolve(u)
		c.wg.Go(func() { c.guard.Restart(c.ctx, func() { c.monitor(u) }) })
	}
	c.wg.Go(func() { c.every(tick, c.tick) })
	if config.TrustKey != nil {
		c.wg.Go(func() { c.every(recheckInterval, c.recheckKeys) })
	}
	return c, nil
}

// CarriesTokens returns [Config.CarriesTokens].
func (c *Client) CarriesTokens() bool { return c.config.CarriesTokens }

// Close fails the calls in progress, and waits until every socket is closed.
func (c *Client) Close() {
	c.closed.Store(true)
	for _, s := range c.shards {
		s.close()
	}
	c.cancel()
	c.wg.Wait()
	for _, s := range c.shards {
		s.sender.Close()
	}
	for _, s := range c.openSessions() { // Only HTTP's are left. net/http may not know yet that they are idle.
		_ = s.Close()
	}
}

func (c *Client) every(interval time.Duration, do func()) {
	ticker := time.NewTicker(interval)
	defer ticker.Stop()
	for {
		select {
		case <-ticker.C:
			_ = c.guard.Do(do) // The next tick tries again.
		case <-c.ctx.Done():
			return
		}
	}
}
