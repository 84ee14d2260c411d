package resolverclient

import (
	"cmp"
	"context"
	"crypto"
	"crypto/x509"
	"fmt"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/sig0proxy/sig0proxy/internal/format/wire"
	"github.com/sig0proxy/sig0proxy/internal/transport/datagram"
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

	// ServerName is the name in the upstreams' certificates. Empty means their host.
	ServerName string
	// Roots returns the trusted authorities. Nil, or a nil pool, means the system's.
	Roots func() *x509.CertPool
	// TrustKey, if set, accepts a tls:// or quic:// upstream by its certificate's public
	// key alone. It may block, and is asked again each second while connections last.
	TrustKey func(context.Context, crypto.PublicKey) bool
	// TrustKeyOverHTTPS lets TrustKey accept an https:// upstream too.
	TrustKeyOverHTTPS bool
	// AcceptAnyKey uses a tls:// or quic:// upstream that could not be authenticated.
	// The caller must then look at each reply's [Channel].
	AcceptAnyKey bool
}

// A Client talks to one group of upstreams.
type Client struct {
	config    Config
	upstreams []*upstream
	sender    *datagram.Sender
	ctx       context.Context // Ends at Close, and every goroutine with it.
	cancel    context.CancelFunc
	wg        sync.WaitGroup
	rechecks  atomic.Uint64

	mu       sync.Mutex
	calls    []*Call
	lines    map[*line]struct{}
	sessions map[*session]struct{}
	// queue holds the calls that wait for a line, oldest first.
	queue []*Call
	// ended holds calls until the lock is released and they can be told.
	ended []*Call
}

// New starts a client. It waits only to resolve upstreams that are given by name,
// and keeps trying if that fails.
func New(config Config) (*Client, error) {
	if n := len(config.Upstreams); n == 0 || n > maxUpstreams {
		return nil, fmt.Errorf("%d upstreams; give from 1 to %d", n, maxUpstreams)
	}
	zone, err := wire.ParseName(cmp.Or(config.ProbeZone, "."))
	if err != nil {
		return nil, err
	}
	config.Timeout = cmp.Or(config.Timeout, 3*time.Second)
	c := &Client{config: config, sender: datagram.NewSender(), lines: map[*line]struct{}{}, sessions: map[*session]struct{}{}}
	c.ctx, c.cancel = context.WithCancel(context.Background())
	for i, address := range config.Upstreams {
		if slices.Index(config.Upstreams, address) == i {
			c.upstreams = append(c.upstreams, c.newUpstream(len(c.upstreams), address, zone))
		}
	}
	for _, u := range c.upstreams {
		c.resolve(u)
		c.wg.Go(func() { c.watch(u) })
	}
	c.wg.Go(func() { c.every(tick, c.expire) })
	if config.TrustKey != nil {
		c.wg.Go(func() { c.every(recheckInterval, c.recheckKeys) })
	}
	return c, nil
}

// Close fails the calls in progress, and waits until every socket is closed.
func (c *Client) Close() {
	c.mu.Lock()
	c.cancel()
	for len(c.calls) > 0 {
		c.fail(c.calls[0], Error{Err: errClosed})
	}
	for l := range c.lines {
		c.closeLine(l)
	}
	c.unlock()
	c.wg.Wait()
	c.sender.Close()
	for _, s := range c.openSessions() { // Those of HTTP, which may not count them idle yet.
		_ = s.Close()
	}
}

// unlock gives out the lines that have come free, releases the lock, and then tells
// the calls that ended under it.
func (c *Client) unlock() {
	c.advanceQueue()
	ended := c.ended
	c.ended = nil
	c.mu.Unlock()
	for _, call := range ended {
		call.Handler.Done(call.reply, call.err)
	}
}

func (c *Client) every(interval time.Duration, do func()) {
	ticker := time.NewTicker(interval)
	defer ticker.Stop()
	for {
		select {
		case <-ticker.C:
			do()
		case <-c.ctx.Done():
			return
		}
	}
}

// expire is the only timer: one pass over the calls costs less than a timer each.
func (c *Client) expire() {
	c.mu.Lock()
	defer c.unlock()
	now := time.Now()
	for l := range c.lines {
		l.noteTick()
		if l.stalled(now) && l.upstream.web != nil {
			c.replaceSilentWeb(l.upstream, now)
		}
		if l.worn(now) {
			c.retire(l)
		}
	}
	for _, call := range slices.Backward(c.calls) { // One that ends changes only what has been passed.
		switch {
		case now.After(call.deadline):
			c.fail(call, call.last.failure(ErrTimeout))
		case now.After(call.retryAt):
			c.hedge(call, now)
		}
	}
}
