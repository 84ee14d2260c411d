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

	"github.com/sig0proxy/sig0proxy/internal/state/remedy"
)

// The stored format, which the scripts share. The version is in the values: in
// the keys, it would hide one release's marks from another.
const (
	markPrefix   = "{sig0proxy}:mark:"
	updatePrefix = "{sig0proxy}:update:"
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
	//go:embed settle.lua
	settleSource string
	//go:embed touch.lua
	touchSource string
	//go:embed probe.lua
	probeSource string

	beginScript  = redis.NewScript(secondsSource + beginSource)
	settleScript = redis.NewScript(settleSource)
	touchScript  = redis.NewScript(touchSource)
	probeScript  = redis.NewScript(secondsSource + probeSource)

	errNonsense = fmt.Errorf("%w: the server's reply makes no sense", ErrUnavailable)
	errVersion  = fmt.Errorf("%w: an entry is of an unknown version", ErrUnavailable)
)

// redisStore is the store that replicas share, in Redis or Valkey.
type redisStore struct {
	// There is either a client, or sentinels.
	client    redis.UniversalClient
	sentinels *sentinels
	moveWait  time.Duration
	// secrets are never quoted in errors.
	secrets []string
	// replicas must have a mark, within replicaWait, before its update leaves.
	replicas    int
	replicaWait time.Duration
	// receiptLife is how long the client library may still send a script again.
	receiptLife time.Duration
	now         func() instant
	backlog     backlog
}

func (s *redisStore) Begin(ctx context.Context, marks []Mark) (Claim, []byte, error) {
	for {
		// The key is this attempt's alone. If the client library sends the script again
		// after a lost reply, we know the claim that it finds for our own.
		mine := &redisUpdate{store: s, key: updatePrefix + rand.Text()}
		key, value, err := s.remember(ctx, mine, marks)
		if err != nil {
			return nil, nil, err
		}
		if key == mine.key {
			return &claim{settler: mine}, nil, nil
		}
		if outcome, err := s.await(ctx, key, value); outcome != nil || err != nil {
			return nil, outcome, err
		}
	}
}

// remember returns the key and value of the update that marks belong to.
func (s *redisStore) remember(ctx context.Context, mine *redisUpdate, marks []Mark) (key, value string, err error) {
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
	result, unreplicated := s.runReplicated(ctx, beginScript, keys, args...)
	reply, err := result.StringSlice()
	switch err = s.explain(err); {
	case errors.Is(err, ErrFull), errors.Is(err, ErrForgotten), errors.Is(err, ErrInFlight):
		return "", "", err
	case err != nil:
		s.backlog.add(mine, nil) // The script may have run, or may yet.
		return "", "", err
	case len(reply) == 0:
		return "", "", ErrAmbiguous
	case len(reply) != 2:
		return "", "", errNonsense
	case reply[0] == mine.key && unreplicated != nil:
		_ = mine.forget(ctx) // It is tried again if it fails.
		return "", "", unreplicated
	}
	return reply[0], reply[1], nil
}

// run runs a script on the server that holds our keys.
func (s *redisStore) run(ctx context.Context, script *redis.Script, keys []string, args ...any) *redis.Cmd {
	return s.throughMoves(ctx, func() *redis.Cmd { return s.runOnce(ctx, script, keys, args...) })
}

func (s *redisStore) runOnce(ctx context.Context, script *redis.Script, keys []string, args ...any) *redis.Cmd {
	server, err := s.server(ctx)
	if err != nil {
		return redis.NewCmdResult(nil, err)
	}
	return script.Run(ctx, server, keys, args...)
}

// runReplicated is run, and also returns an error if too few replicas have what the script wrote.
func (s *redisStore) runReplicated(ctx context.Context, script *redis.Script, keys []string, args ...any) (result *redis.Cmd, unreplicated error) {
	if s.replicas == 0 {
		return s.run(ctx, script, keys, args...), nil
	}
	result = s.throughMoves(ctx, func() *redis.Cmd {
		result, unreplicated = s.runAndWait(ctx, script, keys, args...)
		return result
	})
	return result, unreplicated
}

func (s *redisStore) runAndWait(ctx context.Context, script *redis.Script, keys []string, args ...any) (*redis.Cmd, error) {
	primary, err := s.primary(ctx)
	if err != nil {
		return redis.NewCmdResult(nil, err), nil
	}
	// WAIT speaks only for its own connection, and a pipeline uses one.
	pipe := primary.Pipeline()
	result := script.Eval(ctx, pipe, keys, args...)
	wait := pipe.Do(ctx, "wait", s.replicas, s.replicaWait.Milliseconds())
	_, err = pipe.Exec(ctx)
	if err != nil && result.Val() == nil && result.Err() == nil {
		result.SetErr(err)
	}
	if n, _ := wait.Int(); err == nil && n < s.replicas {
		return result, remedy.With(fmt.Errorf("%w: %d of the %d replicas that are required confirmed the write", ErrUnavailable, n, s.replicas),
			"bring Redis's replicas back, or lower REPLAY_STORE_REPLICAS")
	}
	return result, s.explain(err)
}

// server returns a client that reaches our keys.
func (s *redisStore) server(ctx context.Context) (redis.Cmdable, error) {
	if s.sentinels != nil {
		return s.sentinels.primary(ctx)
	}
	return s.client, nil
}

// primary is server, with a client of just the one that holds our keys.
func (s *redisStore) primary(ctx context.Context) (redis.Cmdable, error) {
	if cluster, ok := s.client.(*redis.ClusterClient); ok {
		return cluster.MasterForKey(ctx, markPrefix)
	}
	return s.server(ctx)
}

// await returns an update's outcome once it has one, or nil if Begin must start over: the
// update has been released, or its key is on the move.
func (s *redisStore) await(ctx context.Context, key, value string) ([]byte, error) {
	for pause := firstPoll; value == versionPrefix; pause = min(2*pause, lastPoll) {
		select {
		case <-ctx.Done():
			return nil, ErrInFlight
		case <-time.After(pause):
		}
		server, err := s.server(ctx)
		if err == nil {
			value, err = server.Get(ctx, key).Result()
		}
		switch {
		case errors.Is(err, redis.Nil), s.isMoving(err):
			return nil, nil
		case err != nil && endsWithin(ctx, 0):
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

// endsWithin also sees a deadline that a socket has noticed before ctx did.
func endsWithin(ctx context.Context, d time.Duration) bool {
	deadline, set := ctx.Deadline()
	return ctx.Err() != nil || set && time.Until(deadline) <= d
}

// A redisUpdate is one attempt to claim an update.
type redisUpdate struct {
	store *redisStore
	key   string
	// deadline is the steady time at which the last of its marks goes.
	deadline int64
}

func (u *redisUpdate) keys() []string { return []string{u.key, u.key + voidSuffix} }

func (u *redisUpdate) life() int64 { return u.deadline - u.store.now().steady }

// record outlasts ctx, within the client's timeouts: a request that ran out of
// time is the very one that will be sent again.
func (u *redisUpdate) record(ctx context.Context, outcome []byte) error {
	err := u.settle(context.WithoutCancel(ctx), outcome)
	if err != nil {
		u.store.backlog.add(u, outcome)
	}
	return err
}

func (u *redisUpdate) forget(ctx context.Context) error { return u.record(ctx, nil) }

// settle leaves a slot that moves to the backlog, so that the client has its reply meanwhile.
func (u *redisUpdate) settle(ctx context.Context, outcome []byte) error {
	return u.store.explain(u.store.runOnce(ctx, settleScript, u.keys(), outcome, max(u.life(), 1)).Err())
}

func (s *redisStore) Touch(ctx context.Context, names [][32]byte, mine Trace, until time.Time) (Trace, error) {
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
	// Names of the tally before this one can still be alive, so each gets half the room.
	last, err := s.run(ctx, touchScript, keys, s.now().wall, until.UnixMilli(), trace, maxTraces/2, s.receiptLife.Milliseconds()).Text()
	switch {
	case redis.HasErrorPrefix(err, "CROWDED"):
		return Trace{}, ErrFull
	case err != nil || last == "":
		return Trace{}, s.explain(err)
	case len(last) != traceSize:
		return Trace{}, errNonsense
	}
	return parseTrace([]byte(last)), nil
}

func (s *redisStore) Ping(ctx context.Context) error {
	result, unreplicated := s.runReplicated(ctx, probeScript, []string{markPrefix + "probe", updatePrefix + "probe"}, s.now().usualExpiry()/1000)
	return cmp.Or(s.explain(result.Err()), unreplicated)
}

func (s *redisStore) Len() (int, bool) { return 0, false }

func (s *redisStore) Close() error {
	s.backlog.close()
	if s.sentinels != nil {
		s.sentinels.close()
		return nil
	}
	if err := s.client.Close(); !errors.Is(err, redis.ErrClosed) {
		return s.explain(err)
	}
	return nil
}
