// Package resolverclient sends DNS messages to a group of upstream servers, over
// UDP, TCP, TLS, HTTPS or QUIC, and brings back the replies that match them.
//
// It owns sockets, IDs, retries and health. It knows nothing of signatures: the
// caller sees each matching reply and may reject it, and the client then keeps
// waiting for the real one.
//
// A call is either repeatable, or sent at most once ([Query.Once]).
//
// A Client is safe for concurrent use. Its calls are under one lock, or with
// [Config.Cores] under several. No lock is held while waiting for the network.
package resolverclient

import "time"

// A Call makes attempts. Its retryPolicy decides when, to which upstream, and on which
// connection of that upstream's pool. The pool's transport gives each connection a link,
// which does the I/O. A policy sees only the transport's properties, and a link knows no policy.

// Common clients wait two seconds, and failover has to fit in that.
const (
	tick = 50 * time.Millisecond
	// firstRetry is how long a query waits before it is also sent elsewhere. The
	// wait doubles each time.
	firstRetry = 400 * time.Millisecond
	// dialTimeout covers connecting, the TLS handshake and authenticating the peer.
	dialTimeout = 1500 * time.Millisecond
	// afterBadReply is how long we wait on a stream for a better reply, after one was rejected.
	afterBadReply = time.Second
	// stallTimeout is how long a connection may be silent while queries wait on it. After
	// that, new queries avoid it.
	stallTimeout = time.Second
	// streamIdle is shorter than the idle timeouts of BIND, Knot and PowerDNS.
	streamIdle = 4 * time.Second

	probeTimeout  = time.Second
	probeWhenDown = time.Second
	loopInterval  = time.Minute
	// loopMemory is how long an upstream stays out of use after our probe came back.
	loopMemory = 5 * time.Second
	// downMemory is how long an upstream is avoided when probes are turned off.
	downMemory      = 2 * time.Second
	recheckInterval = time.Second
)

const (
	maxUpstreams = 32
	// maxAttempts is the most copies of a query that are outstanding at once.
	maxAttempts = 4
	// A Client has one shard for every coresPerShard cores. It uses one more shard for every
	// shardLoad calls in a tick, which is 50,000 a second.
	coresPerShard, maxShards = 2, 16
	shardLoad                = 2500
	defaultMaxSockets        = 1024
)
