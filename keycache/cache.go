package keycache

import (
	"context"
	"errors"
	"maps"
	"math"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	lru "github.com/hashicorp/golang-lru/v2"

	"github.com/sig0proxy/sig0proxy/internal/base/panics"
)

// ErrThrottled means that a lookup was needed, and that a budget did not allow it.
var ErrThrottled = errors.New("too many key lookups")

var errClosed = errors.New("the key cache is closed")

// A name's share of the memory holds an ML-DSA key and a small one. Without a limit, whoever may publish
// KEYs could fill each place with sixteen long ones.
const bytesPerName, minKeyBytes = 2 << 10, 1 << 20

// Options tune a Cache. A field that is not positive takes its default.
type Options struct {
	// Size is how many names with keys are kept (10,000). A separate table of the same size
	// keeps names without keys, and failures. Fewer names are kept if their keys take more
	// than 2 KiB for each, and more than 1 MiB in all.
	Size int
	// KeysPerName is how many of a name's keys are kept (16).
	KeysPerName int
	// LookupRate is the lookups per second for all names under [Trust.Zones] (100).
	LookupRate int
	// Timeout bounds one lookup, with all its queries (3 s).
	Timeout time.Duration
	// Now is the clock. Nil means [time.Now].
	Now func() time.Time
	// OnPanic is told of a panic in a lookup, which then fails. If it is nil, a panic
	// ends the process.
	OnPanic func(error)
}

// Stats counts what a Cache has done. Pinned names and names out of scope are
// not counted.
type Stats struct {
	// Entries is the number of names kept that have, or once had, keys.
	Entries int
	// Hits are requests that the cache answered, and Misses those that needed a
	// lookup. Throttled are the misses that ended in [ErrThrottled].
	Hits, Misses, Throttled uint64
	// Lookups counts those begun, refreshes included, and Failures those that failed.
	Lookups, Failures uint64
}

// A Cache keeps the results of lookups, and bounds how many are made.
type Cache struct {
	now         func() time.Time
	timeout     time.Duration
	keysPerName int
	guard       panics.Guard

	// A name stays in known from its first key until other keys evict it. All other names
	// are in unknown, so a flood of them cannot evict a key. Each table has its own lock for
	// reading. Changing one needs mu.
	known, unknown *lru.Cache[string, *entry]

	mu      sync.Mutex
	flights map[string]*flight
	limiter limiter
	closed  bool
	running sync.WaitGroup
	// room is the bytes that are left for the keys in known.
	room int64

	hits, misses, throttled, lookups, failures atomic.Uint64
}

// New returns an empty Cache. Call [Cache.Close] when done with it.
func New(o Options) *Cache {
	if o.Now == nil {
		o.Now = time.Now
	}
	size := positiveOr(o.Size, 10_000)
	c := &Cache{
		now: o.Now, timeout: positiveOr(o.Timeout, 3*time.Second), keysPerName: positiveOr(o.KeysPerName, maxKeys), guard: o.OnPanic,
		room:    max(int64(min(size, math.MaxInt32))*bytesPerName, minKeyBytes),
		flights: map[string]*flight{}, limiter: newLimiter(positiveOr(o.LookupRate, 100), o.Now()),
	}
	c.unknown, _ = lru.New[string, *entry](size) // It fails only for a size below 1.
	c.known, _ = lru.NewWithEvict(size, func(_ string, e *entry) { c.room += e.keyBytes() })
	return c
}

func positiveOr[T int | time.Duration](value, otherwise T) T {
	if value > 0 {
		return value
	}
	return otherwise
}

// Close stops all lookups and waits for them. From then on, a request that needs
// a lookup fails.
func (c *Cache) Close() {
	c.mu.Lock()
	c.closed = true
	for name := range c.flights {
		c.cancelFlight(name)
	}
	c.mu.Unlock()
	c.running.Wait()
}

// Forget drops what is known of a name's keys, or of their absence. A lookup in
// flight may have read the old records, so its waiters start another.
func (c *Cache) Forget(name string) {
	name = canonical(name)
	c.mu.Lock()
	defer c.mu.Unlock()
	c.forget(name)
}

// ForgetAll is Forget for every name.
func (c *Cache) ForgetAll() {
	c.mu.Lock()
	defer c.mu.Unlock()
	for _, name := range slices.AppendSeq(c.known.Keys(), maps.Keys(c.flights)) {
		c.forget(name)
	}
	c.unknown.Purge()
}

// forget needs c.mu.
func (c *Cache) forget(name string) {
	c.cancelFlight(name)
	c.unknown.Remove(name)
	if e, ok := c.known.Peek(name); ok {
		c.putKnown(name, &entry{renewals: e.renewals})
	}
}

// Stats returns the counters.
func (c *Cache) Stats() Stats {
	return Stats{
		Entries: c.known.Len(),
		Hits:    c.hits.Load(), Misses: c.misses.Load(), Throttled: c.throttled.Load(),
		Lookups: c.lookups.Load(), Failures: c.failures.Load(),
	}
}

// get returns the name's entry, fresh or not, or else nil.
func (c *Cache) get(name string) *entry {
	if e, ok := c.known.Get(name); ok {
		return e
	}
	e, _ := c.unknown.Get(name)
	return e
}

// put needs c.mu.
func (c *Cache) put(name string, e *entry) {
	if !e.isKnown() {
		c.unknown.Add(name, e)
		return
	}
	c.putKnown(name, e)
	c.unknown.Remove(name)
}

// putKnown needs c.mu. It evicts other names until the keys fit.
func (c *Cache) putKnown(name string, e *entry) {
	if old, ok := c.known.Peek(name); ok {
		c.room += old.keyBytes()
	}
	c.room -= e.keyBytes()
	c.known.Add(name, e)
	for c.room < 0 && c.known.Len() > 1 {
		c.known.RemoveOldest()
	}
}

// A flight is one lookup, shared by all who want its name.
type flight struct {
	anchors fingerprint
	cancel  context.CancelFunc
	done    chan struct{}
	// result is set before done is closed. It stays nil if the flight is cancelled.
	result *entry
}

// startFlight starts a lookup that the limiter has allowed. It needs c.mu.
func (c *Cache) startFlight(r *Ring, name string, why purpose) *flight {
	// The lookup belongs to the cache: no waiter's context may end it.
	ctx, cancel := context.WithTimeout(context.Background(), c.timeout)
	f := &flight{anchors: r.anchors, cancel: cancel, done: make(chan struct{})}
	c.flights[name] = f
	c.lookups.Add(1)
	c.running.Go(func() {
		defer cancel()
		if err := c.guard.Do(func() { c.finishFlight(name, f, why, r.find(ctx, name)) }); err != nil {
			c.finishFlight(name, f, why, lookupResult{err: err})
		}
	})
	return f
}

// finishFlight stores a flight's result and wakes its waiters.
func (c *Cache) finishFlight(name string, f *flight, why purpose, found lookupResult) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.flights[name] != f {
		return
	}
	if found.err != nil {
		c.failures.Add(1)
	}
	f.result = c.get(name).next(found, why, f.anchors, c.now())
	c.put(name, f.result)
	delete(c.flights, name)
	close(f.done)
}

// cancelFlight ends the name's flight, if any, without a result. It needs c.mu.
func (c *Cache) cancelFlight(name string) {
	if f := c.flights[name]; f != nil {
		f.cancel()
		delete(c.flights, name)
		close(f.done)
	}
}
