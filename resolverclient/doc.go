// Package resolverclient sends DNS messages to a group of upstream servers, over
// UDP, TCP, TLS, HTTPS or QUIC, and brings back the replies that match them.
//
// It owns sockets, IDs, retries and health. It knows nothing of signatures: the
// caller sees each matching reply and may turn it down, and the client then
// keeps waiting for the real one.
//
// A Client is safe for concurrent use. Its calls are under one lock, or with
// [Config.Cores] under several. None is held while waiting for the network.
package resolverclient

import "time"

// Timing. Common clients wait two seconds, and failover has to fit in that.
const (
	tick = 50 * time.Millisecond
	// firstRetry is how long a query waits before it is also sent elsewhere. The
	// wait doubles each time.
	firstRetry = 400 * time.Millisecond
	// dialTimeout covers connecting, the TLS handshake and authenticating the peer.
	dialTimeout = 1500 * time.Millisecond
	// afterBadReply is how long a stream may take to follow a reply that was turned
	// down with a better one.
	afterBadReply = time.Second
	// stallTimeout is how long a connection may owe replies in silence before new
	// queries avoid it.
	stallTimeout = time.Second
	// streamIdle is shorter than the idle timeouts of BIND, Knot and PowerDNS.
	streamIdle = 4 * time.Second
	// onceIdle is how long a connection stays fit for a message that cannot be sent
	// again should the server be closing it just then.
	onceIdle = time.Second
	// onceLife is how long such a connection is used, so that updates have moved on
	// from a server's old key before that is withdrawn.
	onceLife = 10 * time.Second
	// hangUpTime is how long a server may need to close a connection after the last
	// message that it takes on one.
	hangUpTime = 250 * time.Millisecond

	probeTimeout  = time.Second
	probeWhenDown = time.Second
	loopInterval  = time.Minute
	// loopMemory is how long an upstream stays out of use after our probe came back.
	loopMemory = 5 * time.Second
	// downMemory is how long an upstream is avoided when no probe can bring it back.
	downMemory      = 2 * time.Second
	recheckInterval = time.Second
	// trialInterval is the time between the queries that a useless upstream gets.
	trialInterval = time.Second
)

// Sizes.
const (
	maxUpstreams = 32
	// maxAttempts is the most copies of a query that are outstanding at once.
	maxAttempts = 4
	// extraTries is how many copies a query may have beyond one for each upstream.
	extraTries = 2
	// maxStrikes is how many queries in a row an upstream fails, and another answers,
	// before it counts as useless.
	maxStrikes = 5
	// maxHeld is the longest failure that is held back. It has room for any signature.
	maxHeld = 4096
	// A Client has a shard for every coresPerShard, and uses one more of them for every
	// shardLoad calls in a tick, which is 50,000 a second.
	coresPerShard, maxShards = 2, 16
	shardLoad                = 2500
	// maxQueue is the most calls that wait for a line.
	maxQueue = 1 << 14
	// maxLines is the default for [Config.MaxSockets].
	maxLines = 1024

	// A shard has this many UDP ports in use for each upstream. One is replaced after
	// portUses queries or after portLife.
	ports    = 8
	portUses = 1024
	portLife = 10 * time.Second

	// A connection takes pipelineDepth queries before another is opened, since BIND
	// works on about that many at a time. Past the pool's size they deepen.
	pipelineDepth = 20
	queryPool     = 8
	oncePool      = 32
	// onceUses stays below the 100 messages after which dnsmasq closes a connection,
	// and the 128 of servers built on miekg/dns.
	onceUses = 96
	// maxOpening is how many of those connections the server may have yet to accept. Knot's
	// backlog is 10, and a SYN that finds it full is sent again only after a second.
	maxOpening = 8
	// A connection is busy with so many queries in its last tick and a part, or about one
	// each millisecond.
	busyLine = 100
	// maxPool is how far a pool may grow for queries that need the same ID.
	maxPool = 128

	// quicDepth is the streams that most servers allow a connection at a time, and
	// quicWindow the bytes that we let a server send ahead of what has been read.
	quicDepth  = 100
	quicWindow = 1 << 20

	// maxCandidates is how many unjudged replies an Exchange holds.
	maxCandidates = 16
)
