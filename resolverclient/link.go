package resolverclient

import (
	"context"
	"time"
)

// A link does the I/O of one connection. Its methods run under the shard's lock, so they
// only queue and signal. It passes replies to [shard.deliver], and its own end to [shard.broken].
type link interface {
	// send queues a copy of the attempt's message. After an error, nothing was queued.
	send(*attempt) error
	// recall reports true only if no byte of the message has left, and none ever will. On a
	// pipelined link it then also drops the other messages that are queued.
	recall(*attempt) bool
	close()
}

// A transport opens one kind of link, and says how that kind behaves. It does not change.
type transport struct {
	// open must not block. Messages queue on the link while it connects.
	open func(*connection) (link, error)
	// dialTransfer connects for a zone transfer. Only a stream has it.
	dialTransfer func(context.Context, *upstream, *Query) (transferConn, *Channel, error)
	// check, if set, returns an error for a query that the link cannot carry.
	check func(*Query) error
	// onStall, if set, is called at each tick for each connection that has stalled.
	onStall func(*pool, time.Time)

	// stream means that a live link loses no message.
	stream bool
	// pipelined means that the link is one connection, on which messages follow one another.
	pipelined bool
	// multiplexed means that the link is one connection with a stream for each message, and
	// that the server limits the streams.
	multiplexed bool
	// zeroID means that every message has ID 0 on the wire, so IDs cannot collide.
	zeroID bool
	// depth is how many queries wait on a stream before another is opened.
	depth int
}

// transportsTo returns the transports to u. The first is nil unless u takes UDP.
func (s *shard) transportsTo(u *upstream) (udp, stream *transport) {
	switch u.address.protocol {
	case overUDP:
		return s.udpTransport(), s.tcpTransport()
	case overHTTPS:
		return nil, s.httpsTransport(u)
	case overQUIC:
		return nil, s.quicTransport()
	default:
		return nil, s.tcpTransport()
	}
}

// needsOwnID reports whether the call's ID must be free on the connection that it takes.
func (t *transport) needsOwnID(call *Call) bool { return call.KeepID && !t.zeroID }
