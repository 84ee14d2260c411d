// Package answercache keeps checked answers to ordinary queries, and lets equal
// queries that miss share one trip upstream. It is safe for concurrent use.
package answercache

import (
	"hash/maphash"
	"sync"
	"time"

	"github.com/hashicorp/golang-lru/v2/simplelru"

	"github.com/sig0proxy/sig0proxy/internal/format/wire"
)

// zoneSlots is the size of the table of updated zones. Zones that hash alike are
// dropped together, which costs only a miss.
const zoneSlots = 4096

// A large cache is split into shards, so that no one lock limits its hits. They are large
// enough to fill evenly.
const minShardSize, maxShards = 1024, 32

// A Cache stores answers.
type Cache struct {
	seed   maphash.Seed
	shards []shard
	// maxExpired is how long after its TTL an answer may be served.
	maxExpired time.Duration
}

// A shard is a cache of the queries that hash to it.
type shard struct {
	seed maphash.Seed

	mu      sync.Mutex
	answers *simplelru.LRU[uint64, *Answer]
	flights map[uint64]*Flight
	// Dropping a zone only notes the epoch, so an update costs the same however large
	// the cache is. An answer from an earlier epoch is checked when next it is used.
	epoch   uint64
	dropped [zoneSlots]uint64
	stats   Stats
}

// Stats counts what a Cache has done.
type Stats struct {
	Entries              int
	Hits, Misses, Shared uint64
	// Expired counts the queries that got an answer after its TTL. Each is among the others too.
	Expired uint64
}

// A Waiter is a query that has joined another's trip upstream.
type Waiter interface {
	// Resume must not block. If it gets neither an answer nor an error, the reply could not be shared,
	// and the waiter must send its own query.
	Resume(*Answer, error)
}

// A Flight is a trip upstream. Whoever gets one from Get must end it with Land, LandExpired
// or Fail.
type Flight struct {
	key       string
	hash      uint64
	epoch     uint64
	waiters   []Waiter
	recursive bool
	// proven means that a prover has the query, and provenUntil is what it has said of its reply.
	proven      bool
	provenUntil time.Time
}

// New returns a cache of size answers.
func New(size int) (*Cache, error) {
	n := min(max(size/minShardSize, 1), maxShards)
	c := &Cache{seed: maphash.MakeSeed(), shards: make([]shard, n)}
	for i := range c.shards {
		answers, err := simplelru.NewLRU[uint64, *Answer]((size+i)/n, nil) // These add up to size.
		if err != nil {
			return nil, err
		}
		c.shards[i] = shard{seed: c.seed, answers: answers, flights: map[uint64]*Flight{}}
	}
	return c, nil
}

func (c *Cache) shardOf(hash uint64) *shard { return &c.shards[hash%uint64(len(c.shards))] }

// Get looks up a query that is [Cacheable]. It returns an answer, or a flight for which the caller
// must ask the upstream. If it returns neither, w has joined another flight and will be resumed.
func (c *Cache) Get(query *wire.Message, w Waiter, now time.Time) (*Answer, *Flight) {
	var buf [maxKeySize]byte
	key := appendKey(buf[:0], query)
	hash := maphash.Bytes(c.seed, key)

	s := c.shardOf(hash)
	s.mu.Lock()
	defer s.mu.Unlock()
	if a, ok := s.answers.Get(hash); ok && a.key == string(key) {
		switch fresh := now.Sub(a.fetched) < a.lifetime; {
		case !fresh && !now.Before(a.keepUntil), !s.current(a):
			s.answers.Remove(hash)
		// Soon after a failure, only the query that asks again has to wait for the upstream.
		case fresh, a.expired && s.flights[hash] != nil && now.Sub(a.fetched) < expiredTTL:
			if s.stats.Hits++; a.expired {
				s.stats.Expired++
			}
			return a, nil
		}
	}
	// A flight that began before an update may bring stale data.
	if f := s.flights[hash]; f != nil && f.key == string(key) && f.epoch == s.epoch {
		s.stats.Shared++
		f.waiters = append(f.waiters, w)
		return nil, nil
	}
	s.stats.Misses++
	f := &Flight{key: string(key), hash: hash, epoch: s.epoch, recursive: wire.Has(query.Bytes, wire.FlagRD)}
	s.flights[hash] = f
	return nil, f
}

// Land ends a flight with a checked reply. protected is kept for [Answer.Protected].
func (c *Cache) Land(f *Flight, reply *wire.Message, protected bool, now time.Time) {
	a := newAnswer(reply)
	if a != nil {
		a.key, a.epoch, a.fetched, a.Protected = f.key, f.epoch, now, protected
		if c.maxExpired > 0 {
			a.keepUntil, a.proven = c.keepUntil(f, a, reply), f.proven
		}
	}
	if c.maxExpired > 0 {
		c.forget(f) // Even a reply that cannot be kept outdates the one before it.
	}
	c.end(f, a, nil)
}

// Fail ends a flight that brought no reply. With a nil error, each waiter asks for itself.
func (c *Cache) Fail(f *Flight, err error) { c.end(f, nil, err) }

func (c *Cache) end(f *Flight, a *Answer, err error) {
	s := c.shardOf(f.hash)
	s.mu.Lock()
	s.endFlight(f)
	if a != nil && a.lifetime > 0 {
		s.answers.Add(f.hash, a)
	}
	s.mu.Unlock()
	f.resume(a, err)
}

// endFlight lets no more queries join f.
func (s *shard) endFlight(f *Flight) {
	if s.flights[f.hash] == f {
		delete(s.flights, f.hash)
	}
}

func (f *Flight) resume(a *Answer, err error) {
	for _, w := range f.waiters {
		w.Resume(a, err)
	}
}

// Drop forgets every answer that mentions a name in zone, and those on their way.
func (c *Cache) Drop(zone wire.Name) {
	for i := range c.shards {
		s := &c.shards[i]
		s.mu.Lock()
		s.epoch++
		s.dropped[s.slot(zone)] = s.epoch
		s.mu.Unlock()
	}
}

func (s *shard) slot(zone wire.Name) uint64 { return maphash.String(s.seed, string(zone)) % zoneSlots }

// current reports whether no zone of a has been dropped since it was asked for.
func (s *shard) current(a *Answer) bool {
	if a.epoch == s.epoch {
		return true
	}
	for _, name := range a.names {
		for zone := name; zone != ""; zone = zone.Parent() {
			if s.dropped[s.slot(zone)] > a.epoch {
				return false
			}
		}
	}
	a.epoch = s.epoch
	return true
}

// Stats returns the counts so far.
func (c *Cache) Stats() (all Stats) {
	for i := range c.shards {
		s := &c.shards[i]
		s.mu.Lock()
		all.Entries += s.answers.Len()
		all.Hits += s.stats.Hits
		all.Misses += s.stats.Misses
		all.Shared += s.stats.Shared
		all.Expired += s.stats.Expired
		s.mu.Unlock()
	}
	return all
}
