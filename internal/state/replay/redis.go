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
	client redis.UniversalClient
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

// runReplicated runs a script, and also returns an error if too few replicas have what
// it wrote.
func (s *redisStore) runReplicated(ctx context.Context, script *redis.Script, keys []string, args ...any) (*redis.Cmd, error) {
	if s.replicas == 0 {
		return script.Run(ctx, s.client, keys, args...), nil
	}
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
		return result, fmt.Errorf("%w: %d of the %d replicas that are required confirmed the write", ErrUnavailable, n, s.replicas)
	}
	return result, s.explain(err)
}

// primary returns the client of the server that holds our keys.
func (s *redisStore) primary(ctx context.Context) (redis.Cmdable, error) {
	if cluster, ok := s.client.(*redis.ClusterClient); ok {
		return cluster.MasterForKey(ctx, markPrefix)
	}
	return s.client, nil
}

// await returns an update's outcome once it has one, or nil if it is released.
func (s *redisStore) await(ctx context.Context, key, value string) ([]byte, error) {
	for pause := firstPoll; value == versionPrefix; pause = min(2*pause, lastPoll) {
		select {
		case <-ctx.Done():
			return nil, ErrInFlight
		case <-time.After(pause):
		}
		var err error
		switch value, err = s.client.Get(ctx, key).Result(); {
		case errors.Is(err, redis.Nil):
			return nil, nil
		case err != nil && hasEnded(ctx):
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

// hasEnded also sees a deadline that a socket has noticed before ctx did.
func hasEnded(ctx context.Context) bool {
	deadline, set := ctx.Deadline()
	return ctx.Err() != nil || set && time.Until(deadline) <= 0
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

func (u *redisUpdate) settle(ctx context.Context, outcome []byte) error {
	return u.store.explain(settleScript.Run(ctx, u.store.client, u.keys(), outcome, max(u.life(), 1)).Err())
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
	last, err := touchScript.Run(ctx, s.client, keys, s.now().wall, until.UnixMilli(), trace, maxTraces/2, s.receiptLife.Milliseconds()).Text()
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
	if err := s.client.Close(); !errors.Is(err, redis.ErrClosed) {
		return s.explain(err)
	}
	return nil
}

// explain turns an error of the client library into one of ours.
func (s *redisStore) explain(err error) error {
	switch {
	case err == nil:
		return nil
	case redis.HasErrorPrefix(err, "LOST "):
		return ErrInFlight
	case redis.HasErrorPrefix(err, "FORGOTTEN "):
		return ErrForgotten
	}
	// A server quotes the arguments of a command that it does not know, AUTH included.
	text, _, _ := strings.Cut(err.Error(), ", with args")
	for _, secret := range s.secrets {
		text = strings.ReplaceAll(text, secret, "***")
	}
	// Before version 7, Redis buries the error of a script's command in one of its own.
	if redis.IsOOMError(err) || strings.Contains(text, "-OOM ") {
		return fmt.Errorf("%w: the server has reached its maxmemory", ErrFull)
	}
	if cluster, ok := s.client.(*redis.ClusterClient); ok && !errors.Is(err, redis.ErrClosed) {
		cluster.ReloadState(context.Background()) // By itself, the library is slow to look for a new primary.
	}
	return fmt.Errorf("%w: %s%s", ErrUnavailable, text, hint(text))
}

// hint says what to do about a server that answers, but takes no writes.
func hint(text string) string {
	switch has := func(code string) bool { return strings.Contains(text, code) }; {
	case has("READONLY"):
		return "; this is a replica, so name the primary, or use redis+sentinel://"
	case has("MOVED "):
		return "; this is a node of a cluster, so use redis+cluster://"
	case has("unknown command") && has("eval"):
		return "; if this is a Sentinel, use redis+sentinel://"
	case has("NOPERM"), has("can't run this command"), has("ACL failure"):
		return "; docs/state.md has the access list that is needed"
	}
	return ""
}
