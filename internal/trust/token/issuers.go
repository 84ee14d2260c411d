package token

import (
	"context"
	"crypto/sha256"
	"crypto/x509"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	lru "github.com/hashicorp/golang-lru/v2"

	"github.com/sig0proxy/sig0proxy/internal/base/panics"
	"github.com/sig0proxy/sig0proxy/internal/format/wire"
)

const (
	// Keys are fetched this often, so that one which is withdrawn stops counting.
	refreshInterval = 5 * time.Minute
	retryInterval   = 10 * time.Second
	// fetchGap is the least time between fetches, however many tokens name an unknown key.
	fetchGap = 2 * time.Second
	// rememberedTokens is how many need not be verified again.
	rememberedTokens = 16384
)

// Config describes an issuer.
type Config struct {
	// URL is the tokens' iss. A cluster says its own.
	URL      string
	Audience string
	MaxAge   time.Duration
	Require  Requirements
	Identity Template
	// Discovers means that its keys are fetched, and do not come from a file.
	Discovers bool
	// KeysFrom, unless it is empty, is equal for the issuers that read the same keys from the same place.
	KeysFrom string
}

// Files is what an issuer's files hold at one moment.
type Files struct {
	Keys []*Key
	// Roots is nil for the system's.
	Roots *x509.CertPool
	// Cluster is nil unless the issuer is the gateway's own cluster.
	Cluster *Cluster
}

// A keySet is an issuer's iss and keys. It is immutable.
type keySet struct {
	iss  string
	keys []*Key
}

type issuer struct {
	Config
	*source
	accepted atomic.Uint64
}

// A source is where keys come from. Issuers of one platform share it. If one of them knew a new key
// before the others, it would take their tokens.
type source struct {
	url   string
	files atomic.Pointer[Files]
	// set is nil until there has been a fetch.
	set atomic.Pointer[keySet]
	// wanted asks for an early fetch.
	wanted chan struct{}

	// The rest is guarded by [Issuers.mu]. begun and ended count fetches.
	begun, ended, failed uint64
	failure              error
}

// askForKeys has the next fetch come as soon as it may.
func (from *source) askForKeys() {
	select {
	case from.wanted <- struct{}{}:
	default:
	}
}

// has reports whether the issuer still vouches for a key.
func (i *issuer) has(key *Key) bool {
	return slices.ContainsFunc(i.set.Load().keys, func(k *Key) bool { return k.thumbprint == key.thumbprint })
}

// Issuers are those that a gateway trusts. Their domains must not overlap. A nil Issuers has none.
type Issuers struct {
	all []*issuer
	// discovered are the sources whose keys are fetched.
	discovered []*source
	skew       time.Duration
	seen       *lru.Cache[[sha256.Size]byte, *Identity]

	mu sync.Mutex
	// fetched is closed, and replaced, at the end of each fetch.
	fetched chan struct{}
}

// NewIssuers returns nil if there are none. skew is how far in the future a token may have been issued.
// They need [Issuers.Use], and then [Issuers.Run].
func NewIssuers(configs []Config, skew time.Duration) *Issuers {
	if len(configs) == 0 {
		return nil
	}
	s := &Issuers{skew: skew, fetched: make(chan struct{})}
	s.seen, _ = lru.New[[sha256.Size]byte, *Identity](rememberedTokens) // It fails only for a size of 0.
	for _, c := range configs {
		s.all = append(s.all, &issuer{Config: c, source: s.sourceFor(c)})
	}
	return s
}

func (s *Issuers) sourceFor(c Config) *source {
	for _, i := range s.all {
		if c.KeysFrom != "" && i.KeysFrom == c.KeysFrom && i.URL == c.URL {
			return i.source
		}
	}
	from := &source{url: c.URL, wanted: make(chan struct{}, 1)}
	if c.Discovers {
		s.discovered = append(s.discovered, from)
	}
	return from
}

// eachDiscovered calls f for all those sources at once, and waits.
func (s *Issuers) eachDiscovered(f func(*source)) {
	if s == nil {
		return
	}
	var all sync.WaitGroup
	for _, from := range s.discovered {
		all.Go(func() { f(from) })
	}
	all.Wait()
}

func (s *Issuers) list() []*issuer {
	if s == nil {
		return nil
	}
	return s.all
}

// Use makes the files current. They are in the order of the issuers.
func (s *Issuers) Use(files []Files) {
	for n, f := range files {
		i := s.all[n]
		i.files.Store(&f)
		if !i.Discovers {
			i.set.Store(&keySet{i.URL, f.Keys})
		}
	}
}

// Own reports whether a name lies in an issuer's domain.
func (s *Issuers) Own(name wire.Name) bool {
	return slices.ContainsFunc(s.list(), func(i *issuer) bool { return name.Within(i.Identity.domain) })
}

// Run keeps the discovered keys current until ctx ends. It calls report when an issuer's first fetch
// has ended, when its fetches begin to fail, and when they succeed again.
func (s *Issuers) Run(ctx context.Context, guard panics.Guard, report func(Status)) {
	s.eachDiscovered(func(from *source) { s.keepCurrent(ctx, from, guard, report) })
}

func (s *Issuers) keepCurrent(ctx context.Context, from *source, guard panics.Guard, report func(Status)) {
	for first, wasUp := true, false; ; first = false {
		up, wait := s.fetch(ctx, from, guard), refreshInterval
		if ctx.Err() == nil && (first || up != wasUp) {
			for n, status := range s.Statuses() {
				if s.all[n].source == from {
					report(status)
				}
			}
		}
		if wasUp = up; !up {
			wait = retryInterval
		}
		if !sleep(ctx, fetchGap, nil) || !sleep(ctx, wait-fetchGap, from.wanted) {
			return
		}
	}
}

func sleep(ctx context.Context, d time.Duration, interrupt <-chan struct{}) bool {
	select {
	case <-time.After(d):
	case <-interrupt:
	case <-ctx.Done():
	}
	return ctx.Err() == nil
}

// fetch reports whether it has succeeded. The last keys stay unless it has learned the current ones.
func (s *Issuers) fetch(ctx context.Context, from *source, guard panics.Guard) bool {
	s.mu.Lock()
	from.begun++
	select {
	case <-from.wanted: // This fetch serves those who have asked so far.
	default:
	}
	s.mu.Unlock()

	err := guard.Try(func() error {
		files := from.files.Load()
		set, err := fetcher{files.Roots, files.Cluster}.discover(ctx, from.url)
		if set != nil {
			from.set.Store(set)
		}
		return err
	})

	s.mu.Lock()
	defer s.mu.Unlock()
	from.ended++
	if from.failure = err; err != nil {
		from.failed++
	}
	close(s.fetched)
	s.fetched = make(chan struct{})
	return err == nil
}

// awaitKeys asks the issuers for their keys, and waits until found is true or each has had a fetch that
// began after the call. It returns the failure of one that has not answered.
func (s *Issuers) awaitKeys(ctx context.Context, issuers []*issuer, found func() bool) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	earlier := map[*issuer]uint64{}
	for _, i := range issuers {
		earlier[i] = i.begun
		i.askForKeys()
	}
	for !found() {
		if !slices.ContainsFunc(issuers, func(i *issuer) bool { return i.ended <= earlier[i] }) {
			if at := slices.IndexFunc(issuers, func(i *issuer) bool { return i.failure != nil }); at >= 0 {
				return issuers[at].failure
			}
			return nil
		}
		fetched := s.fetched
		s.mu.Unlock()
		select {
		case <-fetched:
		case <-ctx.Done():
		}
		s.mu.Lock()
		if ctx.Err() != nil {
			return ctx.Err()
		}
	}
	return nil
}

// A Status is the state of an issuer.
type Status struct {
	Domain wire.Name
	// Issuer is its tokens' iss, once that is known.
	Issuer string
	Keys   int
	// Failure is that of the last fetch.
	Failure         error
	Fetched, Failed uint64
	// Accepted counts the tokens that it has vouched for, each once while it is remembered.
	Accepted uint64
}

func (i *issuer) status() Status {
	status := Status{Domain: i.Identity.domain, Failure: i.failure, Fetched: i.ended - i.failed, Failed: i.failed, Accepted: i.accepted.Load()}
	if set := i.set.Load(); set != nil {
		status.Issuer, status.Keys = set.iss, len(set.keys)
	}
	return status
}

// Statuses returns the state of each issuer.
func (s *Issuers) Statuses() (all []Status) {
	for _, i := range s.list() {
		s.mu.Lock()
		all = append(all, i.status())
		s.mu.Unlock()
	}
	return all
}

// Fetch fetches each issuer's keys once, in place of [Issuers.Run].
func (s *Issuers) Fetch(ctx context.Context) {
	s.eachDiscovered(func(from *source) { s.fetch(ctx, from, nil) })
}
