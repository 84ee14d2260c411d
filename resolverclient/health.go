package resolverclient

import (
	"net/netip"
	"sync/atomic"
	"time"

	"golang.org/x/sys/cpu"
)

// A standing is what every query asks about an upstream, and few change. It is replaced
// whole, by [Client.revise], so that reading it takes no lock.
type standing struct {
	addrs      []netip.Addr // UDP uses the first.
	unresolved error        // Why there are no addrs.

	down   error
	downAt time.Time
	// loopedUntil is zero while it is not known to loop.
	loopedUntil time.Time
	// strikes counts the queries in a row that it has failed and another has answered.
	strikes int
	trialAt time.Time
}

// A verdict is the gravest thing that speaks against an upstream.
type verdict uint8

const (
	sound verdict = iota
	useless
	down
	looping
)

func (s *standing) verdict() (verdict, error) {
	switch {
	case !s.loopedUntil.IsZero():
		return looping, ErrLoop
	case s.down != nil:
		return down, s.down
	case s.useless():
		return useless, errUseless
	}
	return sound, nil
}

func (s *standing) loops(now time.Time) bool { return now.Before(s.loopedUntil) }

func (c *Client) isDown(s *standing, now time.Time) bool {
	return s.down != nil && (c.config.ProbeInterval > 0 || now.Sub(s.downAt) < downMemory)
}

// usable reports whether an upstream is neither down nor looping.
func (c *Client) usable(s *standing, now time.Time) bool { return !c.isDown(s, now) && !s.loops(now) }

// revise replaces u's standing with an edited copy, and reports a change of verdict.
func (c *Client) revise(u *upstream, edit func(*standing)) {
	c.common.Lock()
	defer c.common.Unlock()
	next := *u.standing.Load()
	before, _ := next.verdict()
	edit(&next)
	u.standing.Store(&next)
	after, cause := next.verdict()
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
	c.revise(u, func(s *standing) { s.down, s.downAt = cause, time.Now() })
}

// A pulse is what every reply changes. Of two that do so at once, one may be lost to the average.
type pulse struct {
	_       cpu.CacheLinePad // Writing here must not slow the readers of its neighbours.
	heardAt atomic.Int64     // since epoch
	latency atomic.Int64
	replies atomic.Uint64
	_       cpu.CacheLinePad
}

var epoch = time.Now()

func (p *pulse) silentSince(t time.Time) bool { return p.heardAt.Load() < int64(t.Sub(epoch)) }

// heard notes a reply. Any reply shows a live server, REFUSED included.
func (c *Client) heard(u *upstream, sentAt, now time.Time, measure bool) {
	u.heardAt.Store(int64(now.Sub(epoch)))
	u.replies.Add(1)
	wasDown := u.standing.Load().down != nil
	if sample, mean := int64(now.Sub(sentAt)), u.latency.Load(); measure && (mean == 0 || wasDown) {
		u.latency.Store(sample)
	} else if measure {
		u.latency.Store(mean + (sample-mean)/8)
	}
	if wasDown {
		c.revise(u, func(s *standing) { s.down = nil })
	}
}

// suspect notes an overdue reply. That may be one slow name, so it counts only if
// the upstream has been silent since, and a probe decides.
func (u *upstream) suspect(sentAt, now time.Time) {
	if u.silentSince(sentAt) {
		u.latency.Store(max(u.latency.Load(), int64(now.Sub(sentAt))))
		u.askProbe()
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
	c.common.Lock() // OnHealth has then been told all that this shows.
	defer c.common.Unlock()
	all := make([]Health, len(c.upstreams))
	for i, u := range c.upstreams {
		_, cause := u.standing.Load().verdict()
		all[i] = Health{u.name, cause, time.Duration(u.latency.Load()), u.replies.Load()}
	}
	return all
}
