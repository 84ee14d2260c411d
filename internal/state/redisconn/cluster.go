package redisconn

import (
	"context"
	"time"

	"github.com/redis/go-redis/v9"
)

// While a cluster moves a slot, a node runs a script only if it has all the script's keys. Each of our
// scripts that writes names a new key, so it must wait until the move is over. With only some of the
// keys, it could not tell whether a mark is known anyway.

// moveWait is how long it waits. That is well within a receipt's life.
const moveWait = 5 * time.Second

// A script is sent again at intervals that grow between these.
const (
	firstPause = 2 * time.Millisecond
	lastPause  = 100 * time.Millisecond
)

// IsMoving reports whether a cluster has refused a command, without running it, because of its slot.
func (c *Conn) IsMoving(err error) bool {
	if _, cluster := c.client.(*redis.ClusterClient); !cluster {
		return false
	}
	_, moved := redis.IsMovedError(err)
	_, ask := redis.IsAskError(err)
	return moved || ask || redis.IsTryAgainError(err)
}

// reloadSlots looks for a new primary. By itself, the client library is slow to do so.
func (c *Conn) reloadSlots() {
	if cluster, ok := c.client.(*redis.ClusterClient); ok {
		cluster.ReloadState(context.Background())
	}
}

// throughMoves calls send until our slot has stopped moving, or time is up. send must use the same
// keys each time, so that a script can tell that it has run before.
func (c *Conn) throughMoves(ctx context.Context, send func() *redis.Cmd) *redis.Cmd {
	began := time.Now()
	for pause := firstPause; ; pause = min(2*pause, lastPause) {
		result := send()
		if !c.IsMoving(result.Err()) || time.Since(began) >= c.MoveWait || EndsWithin(ctx, 2*lastPause) {
			return result
		}
		c.reloadSlots()
		time.Sleep(pause)
	}
}
