package resolverclient

import (
	"net/netip"
	"sync/atomic"
	"time"

	"golang.org/x/sys/cpu"
)

// A status is what is known about an upstream. Every query reads it, and few change it.
// [Client.updateStatus] replaces it whole, so that reading it takes no lock.
type status struct {
	addrs      []netip.Addr // UDP uses the first.
	unresolved error        // Why there are no addrs.

	down   error
	downAt time.Time
	// loopedUntil is zero while it is not known to loop.
	loopedUntil time.Time
	// failures counts the queries in a row that it has failed and another has answered.
	failures int
	trialAt  time.Time
}

// A condition is an upstream's worst problem.
type condition uint8

const (
	healthy condition = iota
	failing
	down
	looping
)

func (s *status) condition() (condition, error) {
	switch {
	case !s.loopedUntil.IsZero():
		return looping, ErrLoop
	case s.down != nil:
		return down, s.down
	case s.failing():
		return failing, errFailing
	}
	return healthy, nil
}

func (s *status) loops(now time.Time) bool { return now.Before(s.loopedUntil) }

func (c *Client) isDown(s *status, now time.Time) bool {
	return s.down != nil && (c.config.ProbeInterval > 0 || now.Sub(s.downAt) < downMemory)
}

// usable reports whether an upstream is neither down nor looping.
func (c *Client) usable(s *status, now time.Time) bool { return !c.isDown(s, now) && !s.loops(now) }

// updateStatus replaces u's status with an edited copy, and reports a change of condition.
func (c *Client) updateStatus(u *upstream, edit func(*status)) {
	c.sharedMu.Lock()
	defer c.sharedMu.Unlock()
	next := *u.status.Load()
	before, _ := next.condition()
	edit(&next)
	u.status.Store(&next)
	after, cause := next.condition()
	if after > before && after >= down {
		u.askProbe()
	}
	if after != before && c.config.OnHealth != nil && !c.closed.Load() {
		c.config.OnHealth(u.name, cause)
	}
}

func (c *Client) markDown(u *upstream, cause error) {
	if lacksSocket(cause) {
		return
	}
	c.updateStatus(u, func(s *status) { s.down, s.downAt = cause, time.Now() })
}

// replyStats is what every reply changes. If two arrive at once, the average may miss one.
type replyStats struct {
	_           cpu.CacheLinePad // Writing here must not slow the readers of its neighbours.
	lastReplyAt atomic.Int64     // since epoch
	latency     atomic.Int64
	replies     atomic.Uint64
	_           cpu.CacheLinePad
}

var epoch = time.Now()

func (r *replyStats) silentSince(t time.Time) bool { return r.lastReplyAt.Load() < int64(t.Sub(epoch)) }

// recordReply marks u as up. Any reply shows a live server, even REFUSED.
func (c *Client) recordReply(u *upstream, now time.Time) {
	u.lastReplyAt.Store(int64(now.Sub(epoch)))
	u.replies.Add(1)
	if u.status.Load().down != nil {
		c.updateStatus(u, func(s *status) { s.down = nil })
	}
}

// recordLatency must precede recordReply, so that the average starts again after an outage.
func (u *upstream) recordLatency(sample time.Duration) {
	mean := u.latency.Load()
	if mean == 0 || u.status.Load().down != nil {
		u.latency.Store(int64(sample))
		return
	}
	u.latency.Store(mean + (int64(sample)-mean)/8)
}

// recordOverdue asks for a probe of the upstreams that the call waits for. The cause may be
// one slow name, so it spares an upstream that has answered anything since the query was sent.
func (call *Call) recordOverdue(now time.Time) {
	for i := range call.attempts {
		if a := &call.attempts[i]; a.conn != nil && call.probed == nil && a.conn.upstream.silentSince(a.sentAt) {
			u := a.conn.upstream
			u.latency.Store(max(u.latency.Load(), int64(now.Sub(a.sentAt))))
			u.askProbe()
		}
	}
}

func (u *upstream) askProbe() {
	select {
	case u.probeNow <- struct{}{}:
	default:
	}
}

// Health is the state of one upstream.
type Health struct {
	Upstream string
	// Down is why the upstream is out of use, or nil.
	Down error
	// Latency is a moving average of the time to reply.
	Latency time.Duration
	Replies uint64
}

// Health returns the state of each upstream.
func (c *Client) Health() []Health {
	c.sharedMu.Lock() // So that the result shows no change that OnHealth has not been told.
	defer c.sharedMu.Unlock()
	all := make([]Health, len(c.upstreams))
	for i, u := range c.upstreams {
		_, cause := u.status.Load().condition()
		all[i] = Health{u.name, cause, time.Duration(u.latency.Load()), u.replies.Load()}
	}
	return all
}
