// Package proxy decides what happens to each request: admit it, verify it,
// authorise it, sign it again, check the reply, and answer. It opens no socket.
//
// [Proxy.Serve] admits a request, and sends it one of two ways: privileged.go handles
// an update, a transfer or a NOTIFY, and query.go is the fast path for the rest.
// Each step is a package under internal/stage, which keeps its state to itself.
//
// A Proxy is safe for concurrent use.
package proxy

import (
	"cmp"
	"context"
	"net/netip"
	"runtime"
	"sync"
	"sync/atomic"
	"time"

	"github.com/rs/zerolog"

	"github.com/sig0proxy/sig0proxy/internal/base/budget"
	"github.com/sig0proxy/sig0proxy/internal/base/panics"
	"github.com/sig0proxy/sig0proxy/internal/format/tsig"
	"github.com/sig0proxy/sig0proxy/internal/format/wire"
	"github.com/sig0proxy/sig0proxy/internal/names"
	"github.com/sig0proxy/sig0proxy/internal/stage/auditlog"
	"github.com/sig0proxy/sig0proxy/internal/stage/digest"
	"github.com/sig0proxy/sig0proxy/internal/stage/hop"
	"github.com/sig0proxy/sig0proxy/internal/stage/once"
	"github.com/sig0proxy/sig0proxy/internal/stage/order"
	"github.com/sig0proxy/sig0proxy/internal/stage/owner"
	"github.com/sig0proxy/sig0proxy/internal/stage/prove"
	"github.com/sig0proxy/sig0proxy/internal/state/answercache"
	"github.com/sig0proxy/sig0proxy/internal/state/keylist"
	"github.com/sig0proxy/sig0proxy/internal/state/replay"
	"github.com/sig0proxy/sig0proxy/internal/trust/policy"
	"github.com/sig0proxy/sig0proxy/internal/trust/token"
	"github.com/sig0proxy/sig0proxy/internal/upstream/route"
	"github.com/sig0proxy/sig0proxy/internal/wiring"
	"github.com/sig0proxy/sig0proxy/keycache"
	"github.com/sig0proxy/sig0proxy/sigzero"
)

// Options are fixed for the life of a Proxy. docs/reference/settings.md explains those that
// have a setting of the same name.
type Options struct {
	// Verifier's Type must be set.
	Verifier sigzero.Verifier
	// SignUnsigned is the scheme of replies to unsigned requests.
	SignUnsigned wire.Scheme
	// NeverSign leaves replies to SIG Zero requests unsigned.
	NeverSign     bool
	RequireSigned bool
	AllowFrom     []netip.Prefix

	KeyCache *keycache.Cache
	Replay   replay.Store
	// Answers is nil if there is no answer cache.
	Answers *answercache.Cache

	MaxInFlight, MaxTransfers                               int
	CryptoRate, CryptoRatePerSource, KeyLookupRatePerSource int
	UpdateTimeout, TransferTimeout, IdleTimeout             time.Duration

	// UDPReplyRate is 0 for no limit.
	UDPReplyRate   int
	UDPReplyExempt []netip.Prefix

	Log zerolog.Logger

	// Parts is for the daemon, and may be nil. New features go there, and not here.
	Parts *wiring.Parts

	// Deprecated: Registrar is not used.
	Registrar wiring.OldRegistrarOptions
	// Deprecated: Digests is not used.
	Digests *digest.Checker
}

// Rules are what a reload replaces. They are immutable once set.
type Rules struct {
	// HostKey may be nil, if no route signs with it.
	HostKey  *sigzero.PrivateKey
	TSIGKeys tsig.Keyring
	Keys     *keycache.Ring
	Policy   *policy.Policy
	Routes   *route.Table
	// Identities are the names of the keys that are configured, which no stranger may take.
	Identities []wire.Name
	// Validation is nil if no answer or transfer is proven.
	Validation *prove.Set
	// Owners is nil if no domain is owner-signed.
	Owners *owner.Stage
}

// A Proxy answers requests.
type Proxy struct {
	options Options
	rules   atomic.Pointer[Rules]
	guard   panics.Guard

	pool            *budget.Pool
	crypto, lookups *budget.Budget
	recentSigners   *budget.RecentSigners
	replies         *budget.Replies
	inFlight        *budget.Shares // The weight of the requests in progress.
	bufferedReplies *budget.Shares // Bytes.
	transfers       *budget.Shares
	requests        sync.Pool
	hops            hop.Shared
	registrar       *names.Registrar
	revoked         *keylist.Revoked
	uses            *keylist.Recorder
	issuers         *token.Issuers
	issuerWaiters   *budget.Shares
	order           order.Queue
	once            once.Guard
	local           localZones

	ctx    context.Context // Ends at Close.
	cancel context.CancelFunc

	auditLog *auditlog.Log
	counters counters
}

// New returns a proxy, which needs [Proxy.SetRules] before it serves.
func New(o Options) *Proxy {
	parts := cmp.Or(o.Parts, new(wiring.Parts))
	p := &Proxy{
		options:         o,
		guard:           parts.OnPanic,
		pool:            budget.NewPool(runtime.GOMAXPROCS(0)),
		crypto:          budget.New(o.CryptoRatePerSource, o.CryptoRate),
		lookups:         budget.New(o.KeyLookupRatePerSource, 0), // The key cache has the overall limit.
		recentSigners:   budget.NewRecentSigners(),
		replies:         budget.NewReplies(o.UDPReplyRate, o.UDPReplyExempt),
		transfers:       budget.NewShares(o.MaxTransfers, o.MaxTransfers),
		inFlight:        budget.NewShares(o.MaxInFlight, o.MaxInFlight-o.MaxInFlight/4), // The last quarter is for proven sources.
		bufferedReplies: budget.NewShares(maxBufferedReplies, maxBufferedReplies),
		once:            once.Guard{Store: o.Replay, UpdateTimeout: o.UpdateTimeout, Quota: parts.MarkQuota},
		registrar:       cmp.Or(parts.Registrar, names.New(names.Options{}, o.UpdateTimeout)),
		revoked:         parts.Revoked,
		uses:            parts.Uses,
		issuers:         parts.Issuers,
		issuerWaiters:   budget.NewShares(maxIssuerWaiters, maxIssuerWaiters),
		auditLog:        auditlog.New(o.Log, parts.LogQueue, parts.OnPanic),
	}
	p.hops = hop.Shared{
		Verifier: o.Verifier, Pool: p.pool, Keys: func() *keycache.Ring { return p.rules.Load().Keys },
		UpdateTimeout: o.UpdateTimeout, IdleTimeout: o.IdleTimeout, Guard: parts.OnPanic,
	}
	p.requests.New = func() any { return new(request) }
	p.ctx, p.cancel = context.WithCancel(context.Background())
	return p
}

// SetRules replaces keys, policy and routes at once. A request is decided wholly
// by the rules that it arrived under.
func (p *Proxy) SetRules(rules *Rules) {
	p.rules.Store(rules)
	if p.options.Answers != nil { // The keys that vouched for them may be gone.
		p.options.Answers.Drop(wire.Root)
	}
}

// Drain waits until no request is in progress, or ctx ends.
func (p *Proxy) Drain(ctx context.Context) error {
	ticker := time.NewTicker(5 * time.Millisecond)
	defer ticker.Stop()
	for p.inFlight.InUse() > 0 {
		select {
		case <-ticker.C:
		case <-ctx.Done():
			return ctx.Err()
		}
	}
	return nil
}

// Close fails the requests in progress and waits for them. No call of Serve may be
// in progress or follow.
func (p *Proxy) Close() {
	p.cancel()
	_ = p.Drain(context.Background()) // It fails only with its context.
	p.pool.Close()
}
