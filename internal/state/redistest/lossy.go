// Package redistest has what the tests of marks and of the ledger both need of Redis's client.
package redistest

import (
	"bytes"
	"context"
	"io"
	"net"
	"sync/atomic"

	"github.com/redis/go-redis/v9"
)

// LongTimeouts are options of a URL that keep a busy machine from looking like a server that is down.
const LongTimeouts = "?dial_timeout=60s&read_timeout=60s&pool_timeout=60s"

// Lossy is a hook that breaks a connection as a reply with some text arrives, once.
type Lossy struct {
	Text string
	Lost *atomic.Bool
}

// ProcessHook is that of a [redis.Hook].
func (Lossy) ProcessHook(next redis.ProcessHook) redis.ProcessHook { return next }

// ProcessPipelineHook is that of a [redis.Hook].
func (Lossy) ProcessPipelineHook(next redis.ProcessPipelineHook) redis.ProcessPipelineHook {
	return next
}

// DialHook is that of a [redis.Hook].
func (l Lossy) DialHook(next redis.DialHook) redis.DialHook {
	return func(ctx context.Context, network, addr string) (net.Conn, error) {
		conn, err := next(ctx, network, addr)
		return lossyConn{conn, l}, err
	}
}

type lossyConn struct {
	net.Conn
	Lossy
}

func (c lossyConn) Read(b []byte) (int, error) {
	n, err := c.Conn.Read(b)
	if bytes.Contains(b[:n], []byte(c.Text)) && c.Lost.CompareAndSwap(false, true) {
		_ = c.Close()
		return 0, io.EOF
	}
	return n, err
}
