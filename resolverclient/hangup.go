package resolverclient

import "time"

// hangUpTime is how long a server may need to close a connection after the last message
// that it takes on one.
const hangUpTime = 250 * time.Millisecond

// observedLimits is what an upstream has been seen to do with connections.
//
// Some servers hang up after one message, or after some number, and give no warning. A query
// that is sent just then can be sent again, but the outcome of an update would be unknown.
// So at-most-once calls stay within these limits.
type observedLimits struct {
	// keepsOpen means that the server has left a connection open after one reply.
	keepsOpen bool
	// mostReplies is the most replies that one connection has had.
	mostReplies int
	// closesAfter, unless it is zero, is the number of replies after which the server hung up.
	closesAfter int
}

// serverWillRead reports whether the server is known to read one more message on c. Only the
// oldest connection tries more than is known, one message at a time.
func (c *connection) serverWillRead() bool {
	known := c.channel != nil && c.queries < c.pool.observed.mostReplies
	return !c.mayBeClosing() && (known || c.ids.Waiting() == 0 && c == (*c.list)[0])
}

// mayBeClosing reports whether the server could hang up after the messages that c has had.
func (c *connection) mayBeClosing() bool {
	seen := &c.pool.observed
	return c.queries > 0 && !seen.keepsOpen || seen.closesAfter > 0 && c.queries >= seen.closesAfter
}

func (c *connection) observeReply() {
	c.replies++
	c.pool.observed.mostReplies = max(c.pool.observed.mostReplies, c.replies)
}

// observeTick learns from a connection that is still open some time after its last reply.
func (c *connection) observeTick() {
	c.quiet += tick
	c.queriesAtTick = [2]int{c.queries, c.queriesAtTick[0]}
	if c.replies == 0 || c.quiet <= hangUpTime {
		return
	}
	seen := &c.pool.observed
	seen.keepsOpen = true
	if c.replies >= seen.closesAfter {
		seen.closesAfter = 0
	}
}

// observeHangUp learns from a connection that has ended just after a reply.
func (c *connection) observeHangUp() {
	if c.replies > 0 && c.quiet <= hangUpTime {
		c.pool.observed = observedLimits{keepsOpen: c.replies > 1, mostReplies: c.replies, closesAfter: c.replies}
	}
}
