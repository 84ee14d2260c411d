// Package redisconn runs scripts on the Redis or Valkey that stores marks and the ledger: a single
// server, the primary that Sentinels name, or a node of a cluster.
//
// A Conn is safe for concurrent use. No error from [Open] or [Conn.Explain] quotes a password.
package redisconn

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/sig0proxy/sig0proxy/internal/base/remedy"
	"github.com/sig0proxy/sig0proxy/internal/state/storeerr"
)

// KeyPrefix begins every key, so that a cluster has them all in one slot.
const KeyPrefix = "{sig0proxy}:"

// A Conn leads to the server that has our keys.
type Conn struct {
	// ReceiptLife is how long the client library may still send a script again.
	ReceiptLife time.Duration
	// MoveWait is how long a script waits for a cluster to move our slot.
	MoveWait time.Duration

	// There is either a client, or sentinels.
	client    redis.UniversalClient
	sentinels *sentinels
	// secrets are never quoted in errors.
	secrets []string
	// replicas must have a write, within replicaWait, before it counts.
	replicas    int
	replicaWait time.Duration
}

// Run runs a script on the server that has our keys.
func (c *Conn) Run(ctx context.Context, script *redis.Script, keys []string, args ...any) *redis.Cmd {
	return c.throughMoves(ctx, func() *redis.Cmd { return c.RunOnce(ctx, script, keys, args...) })
}

// RunOnce is Run, but does not wait for a slot that moves.
func (c *Conn) RunOnce(ctx context.Context, script *redis.Script, keys []string, args ...any) *redis.Cmd {
	server, err := c.server(ctx)
	if err != nil {
		return redis.NewCmdResult(nil, err)
	}
	return script.Run(ctx, server, keys, args...)
}

// RunReplicated is Run, and also returns an error if too few replicas have what the script wrote.
func (c *Conn) RunReplicated(ctx context.Context, script *redis.Script, keys []string, args ...any) (result *redis.Cmd, unreplicated error) {
	if c.replicas == 0 {
		return c.Run(ctx, script, keys, args...), nil
	}
	result = c.throughMoves(ctx, func() *redis.Cmd {
		result, unreplicated = c.runAndWait(ctx, script, keys, args...)
		return result
	})
	return result, unreplicated
}

func (c *Conn) runAndWait(ctx context.Context, script *redis.Script, keys []string, args ...any) (*redis.Cmd, error) {
	primary, err := c.primary(ctx)
	if err != nil {
		return redis.NewCmdResult(nil, err), nil
	}
	// WAIT covers only the writes on its own connection, and a pipeline uses one connection.
	pipe := primary.Pipeline()
	result := script.Eval(ctx, pipe, keys, args...)
	wait := pipe.Do(ctx, "wait", c.replicas, c.replicaWait.Milliseconds())
	_, err = pipe.Exec(ctx)
	if err != nil && result.Val() == nil && result.Err() == nil {
		result.SetErr(err)
	}
	if n, _ := wait.Int(); err == nil && n < c.replicas {
		return result, remedy.With(fmt.Errorf("%w: %d of the %d replicas that are required confirmed the write", storeerr.ErrUnavailable, n, c.replicas),
			"bring Redis's replicas back, or lower REPLAY_STORE_REPLICAS")
	}
	return result, c.Explain(err)
}

// Get returns the value of a key.
func (c *Conn) Get(ctx context.Context, key string) (string, error) {
	server, err := c.server(ctx)
	if err != nil {
		return "", err
	}
	return server.Get(ctx, key).Result()
}

// Client returns the client library's own, or nil behind Sentinels. It lets a test look at keys
// and break connections.
func (c *Conn) Client() redis.UniversalClient { return c.client }

// server returns a client that reaches our keys.
func (c *Conn) server(ctx context.Context) (redis.Cmdable, error) {
	if c.sentinels != nil {
		return c.sentinels.primary(ctx)
	}
	return c.client, nil
}

// primary is like server, but its client reaches only the node that has our keys.
func (c *Conn) primary(ctx context.Context) (redis.Cmdable, error) {
	if cluster, ok := c.client.(*redis.ClusterClient); ok {
		return cluster.MasterForKey(ctx, KeyPrefix)
	}
	return c.server(ctx)
}

// EndsWithin reports whether ctx has no more than d left. It also sees a deadline that a
// socket has noticed before ctx did.
func EndsWithin(ctx context.Context, d time.Duration) bool {
	deadline, set := ctx.Deadline()
	return ctx.Err() != nil || set && time.Until(deadline) <= d
}

// Close ends all connections.
func (c *Conn) Close() error {
	if c.sentinels != nil {
		c.sentinels.close()
		return nil
	}
	if err := c.client.Close(); !errors.Is(err, redis.ErrClosed) {
		return c.Explain(err)
	}
	return nil
}
