package store

import (
	"context"
	"errors"
	"fmt"
	"sync/atomic"
	"time"

	"github.com/sig0proxy/sig0proxy/internal/base/panics"
	"github.com/sig0proxy/sig0proxy/internal/state/keylist"
	"github.com/sig0proxy/sig0proxy/internal/state/ledger"
	"github.com/sig0proxy/sig0proxy/internal/state/redisconn"
	"github.com/sig0proxy/sig0proxy/internal/state/replay"
	"github.com/sig0proxy/sig0proxy/internal/state/statefile"
	"github.com/sig0proxy/sig0proxy/internal/state/storeerr"
)

// Memory names the store of a single process.
const Memory = "memory"

// Options are what the name of a store does not say.
type Options struct {
	// Capacity is how many marks a single process can store.
	Capacity int
	// Namespace is that of the ledger in Redis. It has passed [ledger.CheckNamespace].
	Namespace string
	Redis     redisconn.Options
	// Guard is for the store's own goroutines.
	Guard panics.Guard
}

// A Store is either local or in Redis.
type Store struct {
	local *local
	redis *shared
	keys  *keylist.Lists
}

type local struct {
	marks  *replay.Memory
	ledger ledger.Local
	keys   keylist.Local
	guard  panics.Guard
	file   atomic.Pointer[statefile.File]
}

type shared struct {
	conn   *redisconn.Conn
	marks  *replay.Redis
	ledger *ledger.Redis
}

// Open returns the store that spec names: [Memory], or the URL of a Redis. It does not
// connect. No error quotes a password.
func Open(spec string, o Options) (*Store, error) {
	if spec == Memory {
		if o.Capacity < 1 {
			return nil, fmt.Errorf("a capacity of %d leaves no room for any update", o.Capacity)
		}
		l := &local{marks: replay.InMemory(o.Capacity), guard: o.Guard}
		return &Store{local: l, keys: keylist.New(&l.keys, "")}, nil
	}
	conn, err := redisconn.Open(spec, o.Redis, o.Guard)
	if err != nil {
		return nil, err
	}
	return &Store{
		redis: &shared{conn, replay.InRedis(conn, o.Guard), ledger.InRedis(conn, o.Namespace)},
		keys:  keylist.New(keylist.InRedis(conn), o.Namespace),
	}, nil
}

// Describe returns spec without its credentials and options, for logs.
func Describe(spec string) string {
	if spec == Memory {
		return spec
	}
	return redisconn.Describe(spec)
}

// Marks returns the marks against replays.
func (s *Store) Marks() replay.Store {
	if s.redis != nil {
		return s.redis.marks
	}
	return s.local.marks
}

// Ledger returns the leases and owners.
func (s *Store) Ledger() ledger.Ledger {
	if s.redis != nil {
		return s.redis.ledger
	}
	return &s.local.ledger
}

// Keys returns the revocations, and the other lists of keys.
func (s *Store) Keys() *keylist.Lists { return s.keys }

// Shared reports whether other processes can change the store.
func (s *Store) Shared() bool { return s.redis != nil }

// Volatile reports whether the store lives no longer than the process.
func (s *Store) Volatile() bool { return s.local != nil && s.local.file.Load() == nil }

// Persist moves a volatile store to the state file in dir. Call it before the first mark or entry.
// What Marks, Ledger and Keys have already returned then uses the file too. It does nothing to any other
// store.
func (s *Store) Persist(dir string, maxSize int) error {
	if !s.Volatile() {
		return nil
	}
	file, err := statefile.Open(statefile.Options{Dir: dir, MaxSize: maxSize, Now: time.Now, Guard: s.local.guard, Dense: []string{statefile.Entries}})
	if err != nil {
		return err
	}
	if err := s.local.marks.Persist(file); err != nil {
		return errors.Join(err, file.Close())
	}
	s.local.ledger.Persist(file)
	s.local.keys.Persist(file)
	s.local.file.Store(file)
	return nil
}

// Ping checks that the store would take a new update. Its error has a remedy, where one is known.
func (s *Store) Ping(ctx context.Context) error {
	if s.redis != nil {
		return s.redis.marks.Ping(ctx)
	}
	return s.local.marks.Ping(ctx)
}

// ProbeLedger checks that the ledger would take a new name, and leaves it as it is. After
// [statefile.ErrCrowded], holders can still change the names that they have.
func (s *Store) ProbeLedger(ctx context.Context) error {
	switch {
	case s.redis != nil:
		return s.redis.ledger.Probe(ctx)
	case s.Volatile():
		return nil
	}
	return storeerr.FromFile(s.local.file.Load().Crowded())
}

// Audit returns a warning for each setting of a Redis server that can make it forget a live
// mark or an entry. known is false where the server cannot be asked.
func (s *Store) Audit(ctx context.Context) (warnings []string, known bool) {
	if s.redis != nil {
		return s.redis.conn.Audit(ctx)
	}
	return nil, true
}

// Announce is [ledger.Redis.Announce]. Nobody shares a local store.
func (s *Store) Announce(ctx context.Context, upstreams string, life time.Duration) (others bool, err error) {
	if s.redis != nil {
		return s.redis.ledger.Announce(ctx, upstreams, life)
	}
	return false, nil
}

// MarkCount returns the number of marks, which Redis cannot tell.
func (s *Store) MarkCount() (marks int, known bool) {
	if s.redis != nil {
		return 0, false
	}
	return s.local.marks.Len(), true
}

// Close ends all use of the marks and the ledger.
func (s *Store) Close() error {
	if s.redis != nil {
		s.redis.marks.Close()
		return s.redis.conn.Close()
	}
	s.local.marks.Close()
	s.local.ledger.Close()
	if file := s.local.file.Load(); file != nil {
		return storeerr.FromFile(file.Close())
	}
	return nil
}
