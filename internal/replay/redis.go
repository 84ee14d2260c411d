package replay

import (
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
	markPrefix    = "{sig0proxy}:mark:"
	updatePrefix  = "{sig0proxy}:update:"
	tracePrefix   = "{sig0proxy}:trace:"
	tallyKey      = "{sig0proxy}:traces"
	versionPrefix = "1 "
)

// A repeat looks for the first one's outcome at intervals that grow between these.
const (
	firstPoll = 2 * time.Millisecond
	lastPoll  = 100 * time.Millisecond
)

var (
	//go:embed begin.lua
	beginSource string
	//go:embed settle.lua
	settleSource string
	//go:embed touch.lua
	touchSource string

	beginScript  = redis.NewScript(beginSource)
	settleScript = redis.NewScript(settleSource)
	touchScript  = redis.NewScript(touchSource)

	errNonsense = fmt.Errorf("%w: the server's reply makes no sense", ErrUnavailable)
	errVersion  = fmt.Errorf("%w: an entry is of an unknown version", ErrUnavailable)
)

// redisStore is the store that replicas share, in Redis or Valkey.
type redisStore struct {
	client *redis.Client
	now    func() time.Time
}

func (s *redisStore) Begin(ctx context.Context, marks []Mark) (Claim, []byte, error) {
	for {
		// The key is this attempt's alone. If the client library sends the script again
		// after a lost reply, we know the claim that it finds for our own.
		mine := updatePrefix + rand.Text()
		key, value, err := s.remember(ctx, mine, marks)
		if err != nil {
			return nil, nil, err
		}
		if key == mine {
			return &claim{ledger: redisUpdate{s, key}}, nil, nil
		}
		if outcome, err := s.await(ctx, key, value); outcome != nil || err != nil {
			return nil, outcome, err
		}
	}
}

// remember returns the key and value of the update that marks belong to.
func (s *redisStore) remember(ctx context.Context, mine string, marks []Mark) (key, value string, err error) {
	now := s.now().UnixMilli()
	if marks, err = distinct(marks, now); err != nil {
		return "", "", err
	}
	keys, args := []string{mine}, []any{now, margin.Milliseconds()}
	for _, m := range marks {
		keys = append(keys, markPrefix+hex.EncodeToString(m.Digest[:]))
		args = append(args, m.expiry(), m.Shared)
	}
	reply, err := beginScript.Run(ctx, s.client, keys, args...).StringSlice()
	if err != nil {
		return "", "", s.explain(err)
	}
	switch len(reply) {
	case 0:
		return "", "", ErrAmbiguous
	case 2:
		return reply[0], reply[1], nil
	}
	return "", "", errNonsense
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

type redisUpdate struct {
	store *redisStore
	key   string
}

func (u redisUpdate) record(ctx context.Context, outcome []byte) error { return u.settle(ctx, outcome) }

func (u redisUpdate) forget(ctx context.Context) error { return u.settle(ctx, nil) }

// settle outlasts ctx, within the client's timeouts: a request that ran out of
// time is the very one that will be sent again.
func (u redisUpdate) settle(ctx context.Context, outcome []byte) error {
	return u.store.explain(settleScript.Run(context.WithoutCancel(ctx), u.store.client, []string{u.key}, outcome).Err())
}

func (s *redisStore) Touch(ctx context.Context, names [][32]byte, mine Trace, until time.Time) (Trace, error) {
	if len(names) == 0 {
		return Trace{}, nil
	}
	keys := []string{tallyKey}
	for _, name := range names {
		keys = append(keys, tracePrefix+hex.EncodeToString(name[:]))
	}
	var trace []byte
	if mine != (Trace{}) {
		trace = mine.append(nil)
	}
	// Names of the tally before this one can still be alive, so each gets half the room.
	last, err := touchScript.Run(ctx, s.client, keys, s.now().UnixMilli(), until.UnixMilli(), trace, maxTraces/2).Text()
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

func (s *redisStore) Ping(ctx context.Context) error { return s.explain(s.client.Ping(ctx).Err()) }

func (s *redisStore) Len() (int, bool) { return 0, false }

func (s *redisStore) Close() error {
	if err := s.client.Close(); !errors.Is(err, redis.ErrClosed) {
		return s.explain(err)
	}
	return nil
}

// explain turns an error of the client library into one of ours.
func (s *redisStore) explain(err error) error {
	if err == nil {
		return nil
	}
	// A server quotes the arguments of a command that it does not know, AUTH included.
	text, _, _ := strings.Cut(err.Error(), ", with args")
	if password := s.client.Options().Password; password != "" {
		text = strings.ReplaceAll(text, password, "***")
	}
	// Before version 7, Redis buries the error of a script's command in one of its own.
	if redis.IsOOMError(err) || strings.Contains(text, "-OOM ") {
		return fmt.Errorf("%w: the server has reached its maxmemory", ErrFull)
	}
	return fmt.Errorf("%w: %s", ErrUnavailable, text)
}
