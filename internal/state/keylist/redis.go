package keylist

import (
	"context"
	_ "embed" // For the scripts.

	"github.com/redis/go-redis/v9"

	"github.com/sig0proxy/sig0proxy/internal/state/redisconn"
)

// redisPrefix is one that the narrowest of our access lists allows.
const redisPrefix = redisconn.KeyPrefix + "update:keys:"

var (
	//go:embed get.lua
	getSource string
	//go:embed swap.lua
	swapSource string

	getScript, swapScript = redis.NewScript(getSource), redis.NewScript(swapSource)
)

type inRedis struct{ conn *redisconn.Conn }

// InRedis returns the Backend that replicas share.
func InRedis(conn *redisconn.Conn) Backend { return inRedis{conn} }

func (r inRedis) get(ctx context.Context, names ...string) ([]string, error) {
	keys := make([]string, len(names))
	for i, name := range names {
		keys[i] = redisPrefix + name
	}
	texts, err := r.conn.Run(ctx, getScript, keys).StringSlice()
	switch {
	case err != nil:
		return nil, r.conn.Explain(err)
	case len(texts) != len(names):
		return nil, redisconn.ErrNonsense
	}
	return texts, nil
}

func (r inRedis) swap(ctx context.Context, s swap) error {
	keys, args := []string{redisPrefix + s.guard}, []any{s.texts[s.guard]}
	for name, text := range s.texts {
		if name != s.guard {
			keys, args = append(keys, redisPrefix+name), append(args, text)
		}
	}
	result, unreplicated := r.conn.RunReplicated(ctx, swapScript, keys, append(args, s.was)...)
	switch reply, err := result.Text(); {
	case err != nil:
		return r.conn.Explain(err)
	case reply == "saved":
		return unreplicated
	case reply == "conflict":
		return errConflict
	}
	return redisconn.ErrNonsense
}
