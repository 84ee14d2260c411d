package resolverclient

import (
	"cmp"
	"context"
	"errors"
	"net/netip"
	"slices"
	"time"

	"github.com/sig0proxy/sig0proxy/internal/format/wire"
)

var errUnresolved = errors.New("its name does not resolve")

// An upstream is one server: its lines, and what is known of its health.
type upstream struct {
	index   int
	address Address
	name    string
	probe   probeName
	// probeNow asks the watcher for a probe out of turn.
	probeNow chan struct{}

	// The rest is guarded by the Client's lock.

	addrs                        []netip.Addr // UDP uses the first.
	ports, queryLines, onceLines []*line
	port                         int // The index in ports of the current batch.

	web        *web  // for HTTPS
	unresolved error // Why there are no addrs.

	// keepsOpen means that it has been seen not to hang up after one reply.
	keepsOpen bool
	// mostServed is the most replies that one connection has been seen to give, and
	// closesAfter, unless zero, the number after which it was seen to hang up.
	mostServed, closesAfter int

	// strikes counts the queries in a row that it has failed and another has answered.
	strikes int
	trialAt time.Time

	down            error
	downAt, heardAt time.Time
	// loopedUntil is zero while it is not known to loop.
	loopedUntil time.Time
	latency     time.Duration
	replies     uint64
}

func (c *Client) newUpstream(index int, address Address, zone wire.Name) *upstream {
	u := &upstream{
		index: index, address: address, name: address.String(),
		probe: newProbeName(zone), probeNow: make(chan struct{}, 1),
	}
	if address.transport == overHTTPS {
		u.web = c.newWeb(u)
	}
	return u
}

func (u *upstream) bit() uint32 { return 1 << u.index }

func (u *upstream) failure(err error) Error { return Error{Upstream: u.name, Err: err} }

// trouble returns why u is avoided, loops aside, or nil.
func (u *upstream) trouble() error {
	if u.down == nil && u.useless() {
		return errUseless
	}
	return u.down
}

func (c *Client) isDown(u *upstream, now time.Time) bool {
	return u.down != nil && (c.config.ProbeInterval > 0 || now.Sub(u.downAt) < downMemory)
}

// resolve finds the addresses for UDP. Streams resolve the name as they dial.
func (c *Client) resolve(u *upstream) {
	if u.address.transport != overUDP {
		return
	}
	ctx, cancel := context.WithTimeout(c.ctx, c.timeToDial(u))
	defer cancel()
	addrs, err := u.address.lookUp(ctx)

	c.mu.Lock()
	defer c.mu.Unlock()
	if u.unresolved = err; err != nil {
		return // The last answer is better than none.
	}
	// Stay with the address in use while it works; otherwise move on to the next.
	if len(u.addrs) > 0 {
		if i := slices.Index(addrs, u.addrs[0]); i >= 0 && u.down != nil {
			addrs = slices.Concat(addrs[i+1:], addrs[:i+1])
		} else if i >= 0 {
			addrs = slices.Concat(addrs[i:], addrs[:i])
		}
		for addrs[0] != u.addrs[0] && len(u.ports) > 0 {
			c.retire(u.ports[0])
		}
	}
	u.addrs = addrs
}

// What speaks against an upstream for a call's next attempt, from least to most.
const (
	rankLast = 1 << iota
	rankUseless
	rankDown
	rankTried
	rankFailed
)

func (c *Client) rank(u *upstream, call *Call, now time.Time) (rank int) {
	if u == call.last && !call.Once {
		rank |= rankLast
	}
	if u.useless() && !call.Once { // A primary may refuse queries and take updates.
		rank |= rankUseless
	}
	if c.isDown(u, now) {
		rank |= rankDown
	}
	if call.tried&u.bit() != 0 {
		rank |= rankTried
	}
	if call.failed&u.bit() != 0 {
		rank |= rankFailed
	}
	return rank
}

// choose returns the upstream for a call's next attempt: by rank, and then by order or
// latency. An upstream that loops is never chosen.
func (c *Client) choose(call *Call, now time.Time) *upstream {
	if u := cmp.Or(call.only, c.dueForTrial(call, now)); u != nil {
		return u
	}
	var best *upstream
	bestRank := 0
	for _, u := range c.upstreams {
		rank := c.rank(u, call, now)
		faster := !call.Once && !c.config.InOrder && best != nil && u.latency < best.latency
		if !now.Before(u.loopedUntil) && (best == nil || rank < bestRank || rank == bestRank && faster) {
			best, bestRank = u, rank
		}
	}
	return best
}

// heard notes a reply. Any reply shows a live server, REFUSED included.
func (c *Client) heard(u *upstream, sentAt, now time.Time, measure bool) {
	u.heardAt = now
	u.replies++
	if sample := now.Sub(sentAt); measure && (u.latency == 0 || u.down != nil) {
		u.latency = sample
	} else if measure {
		u.latency += (sample - u.latency) / 8
	}
	if u.down != nil {
		if u.down = nil; u.loopedUntil.IsZero() {
			c.report(u, u.trouble())
		}
	}
}

// suspect notes an overdue reply. That may be one slow name, so it counts only if
// the upstream has been silent since, and a probe decides.
func (u *upstream) suspect(sentAt, now time.Time) {
	if u.heardAt.Before(sentAt) {
		u.latency = max(u.latency, now.Sub(sentAt))
		u.askProbe()
	}
}

func (u *upstream) askProbe() {
	select {
	case u.probeNow <- struct{}{}:
	default:
	}
}

func (c *Client) markDown(u *upstream, cause error) {
	if u.down == nil {
		c.report(u, cause)
		u.askProbe()
	}
	u.down, u.downAt = cause, time.Now()
}

func (c *Client) report(u *upstream, cause error) {
	if c.config.OnHealth != nil && c.ctx.Err() == nil {
		c.config.OnHealth(u.name, cause)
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
	c.mu.Lock()
	defer c.mu.Unlock()
	all := make([]Health, len(c.upstreams))
	for i, u := range c.upstreams {
		all[i] = Health{u.name, u.trouble(), u.latency, u.replies}
		if time.Now().Before(u.loopedUntil) {
			all[i].Down = ErrLoop
		}
	}
	return all
}
