package resolverclient

import (
	"math/rand/v2"
	"slices"
	"sync"
	"time"

	"github.com/sig0proxy/sig0proxy/internal/transport/datagram"
)

// A shard is some of a Client's calls and the lines that they use, under one lock. Shards
// have only the upstreams' health and the limit on lines in common.
//
// The first takes everything until the load calls for more, so that a quiet client keeps few
// connections, and those warm. It always takes the calls that need their turn or their ID.
type shard struct {
	*Client
	sender *datagram.Sender

	mu      sync.Mutex
	bundles []bundle // in the order of the upstreams
	lines   map[*line]struct{}
	calls   []*Call
	// queue holds the calls that wait for a line, oldest first.
	queue []*Call
	// ended holds calls until the lock is released and they can be told.
	ended []*Call
	// started counts the calls since the last tick.
	started int
}

// A bundle is a shard's lines to one upstream.
type bundle struct {
	upstream                     *upstream
	ports, queryLines, onceLines []*line
	port                         int  // The index in ports of the current batch.
	web                          *web // for HTTPS
	habit
}

func (c *Client) newShard() *shard {
	s := &shard{Client: c, sender: datagram.NewSender(c.guard), bundles: make([]bundle, len(c.upstreams)), lines: map[*line]struct{}{}}
	for i, u := range c.upstreams {
		if s.bundles[i].upstream = u; u.address.transport == overHTTPS {
			s.bundles[i].web = s.newWeb(u)
		}
	}
	return s
}

func (c *Client) shardFor(call *Call) *shard {
	n := c.spread.Load()
	if n <= 1 || call.Once || call.KeepID {
		return c.shards[0]
	}
	return c.shards[rand.N(n)] //nolint:gosec // It is no secret.
}

// tick is the only timer: one pass over the calls costs less than a timer each.
func (c *Client) tick() {
	started := 0
	for _, s := range c.shards {
		started += s.expire()
	}
	c.spread.Store(int64(min(1+started/c.config.shardLoad, len(c.shards))))
}

// expire deals with what is overdue, and returns how many calls have started since it last did.
func (s *shard) expire() (started int) {
	s.mu.Lock()
	defer s.unlock()
	now := time.Now()
	for l := range s.lines {
		l.noteTick()
		if l.stalled(now) && l.bundle.web != nil {
			s.replaceSilentWeb(l.bundle, now)
		}
		if l.worn(now) {
			s.retire(l)
		}
	}
	for _, call := range slices.Backward(s.calls) { // One that ends changes only what has been passed.
		switch {
		case now.After(call.deadline):
			s.fail(call, call.last.failure(ErrTimeout))
		case now.After(call.retryAt):
			s.guarded(call, func() { s.hedge(call, now) })
		}
	}
	started, s.started = s.started, 0
	return started
}

// shut fails the calls, and closes the lines.
func (s *shard) shut() {
	s.mu.Lock()
	defer s.unlock()
	for len(s.calls) > 0 {
		s.fail(s.calls[0], Error{Err: errClosed})
	}
	for l := range s.lines {
		s.closeLine(l)
	}
}

// unlock gives out the lines that have come free, releases the lock, and then tells
// the calls that ended under it.
func (s *shard) unlock() {
	s.advanceQueue()
	ended := s.ended
	s.ended = nil
	s.mu.Unlock()
	for _, call := range ended {
		s.tell(call, call.reply, call.err)
	}
}
