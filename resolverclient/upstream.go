package resolverclient

import (
	"context"
	"errors"
	"net"
	"net/http"
	"net/netip"
	"slices"
	"time"

	"github.com/sig0proxy/sig0proxy/internal/wire"
)

var errUnresolved = errors.New("its name does not resolve")

// An upstream is one server: its lines, and what is known of its health.
type upstream struct {
	index   int
	address Address
	name    string
	http    *http.Transport
	probe   probeName
	// probeNow asks the watcher for a probe out of turn.
	probeNow chan struct{}

	// The rest is guarded by the Client's lock.

	addrs                        []netip.Addr // UDP uses the first.
	ports, queryLines, onceLines []*line
	port                         int // The index in ports of the current batch.

	// keepsOpen means that it has been seen not to hang up after one reply.
	keepsOpen bool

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
		u.http = c.newTransport(u)
	}
	return u
}

// resolve finds the addresses for UDP. Streams resolve the name as they dial.
func (c *Client) resolve(u *upstream) {
	if u.address.transport != overUDP {
		return
	}
	addr, err := netip.ParseAddr(u.address.host)
	addrs := []netip.Addr{addr}
	if err != nil {
		ctx, cancel := context.WithTimeout(c.ctx, dialTimeout)
		defer cancel()
		if addrs, err = net.DefaultResolver.LookupNetIP(ctx, "ip", u.address.host); err != nil {
			return // The last answer is better than none.
		}
	}
	for i := range addrs {
		addrs[i] = addrs[i].Unmap()
	}
	slices.SortFunc(addrs, netip.Addr.Compare)

	c.mu.Lock()
	defer c.mu.Unlock()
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

// choose returns the upstream for a call's next attempt: one that it has not tried
// before one that it has, a healthy one before one that is down, any before the last
// that it tried, and then by order or latency. An upstream that loops is never chosen.
func (c *Client) choose(call *Call, now time.Time) *upstream {
	if call.only != nil {
		return call.only
	}
	var best *upstream
	bestRank := 0
	for _, u := range c.upstreams {
		rank := int(call.tried>>u.index&1) * 4
		if u.down != nil && (c.config.ProbeInterval > 0 || now.Sub(u.downAt) < downMemory) {
			rank += 2
		}
		if u == call.last {
			rank++
		}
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
			c.report(u, nil)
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
		all[i] = Health{u.name, u.down, u.latency, u.replies}
		if time.Now().Before(u.loopedUntil) {
			all[i].Down = ErrLoop
		}
	}
	return all
}
