package replay

import (
	"cmp"
	"context"
	"crypto/rand"
	_ "embed" // For the scripts.
	"encoding/hex"
	"errors"
	"fmt"
	"strings"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/sig0proxy/sig0proxy/internal/base/panics"
	"github.com/sig0proxy/sig0proxy/internal/state/redisconn"
)

// The stored format, which the scripts share. The version is in the values: in
// the keys, it would hide one release's marks from another.
const (
	markPrefix   = redisconn.KeyPrefix + "mark:"
	updatePrefix = redisconn.KeyPrefix + "update:"
	// The other keys lie below those two, which may be all that an access list names.
	tracePrefix   = markPrefix + "trace:"
	tallyKey      = markPrefix + "traces"
	clearedPrefix = markPrefix + "cleared:"
	voidSuffix    = ":void"
	versionPrefix = "1 "
)

// A repeat looks for the first one's outcome at intervals that grow between these.
const (
	firstPoll = 2 * time.Millisecond
	lastPoll  = 100 * time.Millisecond
)

var (
	//go:embed seconds.lua
	secondsSource string
	//go:embed begin.lua
	beginSource string
	//go:embed complete.lua
	completeSource string
	//go:embed touch.lua
	touchSource string
	//go:embed probe.lua
	probeSource string

	beginScript    = redis.NewScript(secondsSource + beginSource)
	completeScript = redis.NewScript(completeSource)
	touchScript    = redis.NewScript(touchSource)
	probeScript    = redis.NewScript(secondsSource + probeSource)

	errVersion = fmt.Errorf("%w: an entry is of an unknown version", ErrUnavailable)
)

// Redis is the Store that replicas share, in Redis or Valkey.
type Redis struct {
	conn    *redisconn.Conn
	now     func() instant
	backlog backlog
}

// InRedis returns the marks in a Redis. guard is for its own goroutine.
func InRedis(conn *redisconn.Conn, guard panics.Guard) *Redis {
	return &Redis{conn: conn, now: systemClock, backlog: backlog{guard: guard}}
}

// explain also knows the errors that our scripts give.
func (s *Redis) explain(err error) error {
	switch {
	case redis.HasErrorPrefix(err, "LOST "):
		return ErrInFlight
	case redis.HasErrorPrefix(err, "FORGOTTEN "):
		return ErrForgotten
	}
	return s.conn.Explain(err)
}

// Begin is [Store.Begin].
func (s *Redis) Begin(ctx context.Context, marks []Mark) (Pending, []byte, error) {
	for {
		// The key is unique to this attempt. If the client library resends the script after a lost
		// reply, the key shows that the marks which it finds are our own.
		mine := &redisUpdate{store: s, key: updatePrefix + rand.Text()}
		key, value, err := s.remember(ctx, mine, marks)
		if err != nil {
			return nil, nil, err
		}
		if key == mine.key {
			return &pendingUpdate{completer: mine}, nil, nil
		}
		if outcome, err := s.await(ctx, key, value); outcome != nil || err != nil {
			return nil, outcome, err
		}
	}
}

// remember returns the key and value of the update that marks belong to.
func (s *Redis) remember(ctx context.Context, mine *redisUpdate, marks []Mark) (key, value string, err error) {
	now := s.now()
	if marks, err = distinct(marks, now.wall); err != nil {
		return "", "", err
	}
	if s.backlog.full() {
		return "", "", errBacklog
	}
	keys, args := mine.keys(), []any{now.wall, margin.Milliseconds()}
	for _, m := range marks {
		keys = append(keys, markPrefix+hex.EncodeToString(m.Digest[:]))
		args = append(args, m.expiry(), m.Shared)
		mine.deadline = max(mine.deadline, now.deadline(m.expiry()+margin.Milliseconds(), longestLife))
	}
	result, unreplicated := s.conn.RunReplicated(ctx, beginScript, keys, args...)
	reply, err := result.StringSlice()
	err = s.explain(err)
	switch {
	case errors.Is(err, ErrFull), errors.Is(err, ErrForgotten), errors.Is(err, ErrInFlight):
		return "", "", err
	case err != nil:
		s.backlog.add(mine, nil) // The script may have run, or may yet.
		return "", "", err
	case len(reply) == 0:
		return "", "", ErrAmbiguous
	case len(reply) != 2:
		return "", "", redisconn.ErrNonsense
	case reply[0] == mine.key && unreplicated != nil:
		_ = mine.forget(ctx) // It is tried again if it fails.
		return "", "", unreplicated
	}
	return reply[0], reply[1], nil
}

// await returns an update's outcome once it has one, or nil if Begin must start over: the
// update has been released, or its key is on the move.
func (s *Redis) await(ctx context.Context, key, value string) ([]byte, error) {
	for pause := firstPoll; value == versionPrefix; pause = min(2*pause, lastPoll) {
		select {
		case <-ctx.Done():
			return nil, ErrInFlight
		case <-time.After(pause):
		}
		var err error
		value, err = s.conn.Get(ctx, key)
		switch {
		case errors.Is(err, redis.Nil), s.conn.IsMoving(err):
			return nil, nil
		case err != nil && redisconn.EndsWithin(ctx, 0):
			return nil, ErrInFlight
		case err != nil:
			return nil, s.explain(err)
		}
	}
	outcome, known := strings.CutPrefix(value, versionPrefix)
	if !known {
		return nil, errVersion
	}
	return []byte(outcome), nil
}

// A redisUpdate is one attempt to mark an update.
type redisUpdate struct {
	store *Redis
	key   string
	// deadline is the steady time at which the last of its marks goes.
	deadline int64
}

func (u *redisUpdate) keys() []string { return []string{u.key, u.key + voidSuffix} }

func (u *redisUpdate) life() int64 { return u.deadline - u.store.now().steady }

// record ignores the end of ctx, and relies on the Redis client's timeouts. A request that has timed
// out is likely to be sent again, so its outcome is needed.
func (u *redisUpdate) record(ctx context.Context, outcome []byte) error {
	err := u.complete(context.WithoutCancel(ctx), outcome)
	if err != nil {
		u.store.backlog.add(u, outcome)
	}
	return err
}

func (u *redisUpdate) forget(ctx context.Context) error { return u.record(ctx, nil) }

// complete does not wait for a cluster slot that is moving. The backlog retries, and the client gets
// its reply now.
func (u *redisUpdate) complete(ctx context.Context, outcome []byte) error {
	return u.store.explain(u.store.conn.RunOnce(ctx, completeScript, u.keys(), outcome, max(u.life(), 1)).Err())
}

// Touch is [Store.Touch].
func (s *Redis) Touch(ctx context.Context, names [][32]byte, mine Trace, until time.Time) (Trace, error) {
	if len(names) == 0 {
		return Trace{}, nil
	}
	keys := []string{tallyKey, clearedPrefix + rand.Text()}
	for _, name := range names {
		keys = append(keys, tracePrefix+hex.EncodeToString(name[:]))
	}
	var trace []byte
	if mine != (Trace{}) {
		trace = mine.append(nil)
	}
	// Names counted in the previous tally can still be alive, so each tally gets half the room.
	last, err := s.conn.Run(ctx, touchScript, keys, s.now().wall, until.UnixMilli(), trace, maxTraces/2, s.conn.ReceiptLife.Milliseconds()).Text()
	switch {
	case redis.HasErrorPrefix(err, "CROWDED"):
		return Trace{}, ErrFull
	case err != nil || last == "":
		return Trace{}, s.explain(err)
	case len(last) != traceSize:
		return Trace{}, redisconn.ErrNonsense
	}
	return parseTrace([]byte(last)), nil
}

// Ping checks that Redis would take a new update.
func (s *Redis) Ping(ctx context.Context) error {
	result, unreplicated := s.conn.RunReplicated(ctx, probeScript, []string{markPrefix + "probe", updatePrefix + "probe"}, s.now().usualExpiry()/1000)
	return cmp.Or(s.explain(result.Err()), unreplicated)
}

// Close makes a last try at what Redis has not confirmed. It leaves the connection open.
func (s *Redis) Close() { s.backlog.close() }
