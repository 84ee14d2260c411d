package resolverclient

import (
	"cmp"
	"context"
	"errors"
	"net/netip"
	"slices"
	"sync/atomic"
	"time"

	"github.com/sig0proxy/sig0proxy/internal/format/wire"
)

var errUnresolved = errors.New("its name does not resolve")

// An upstream is one server, and what is known of its health. It is safe for concurrent use.
type upstream struct {
	index   int
	address Address
	name    string
	probe   probeName
	// probeNow asks the watcher for a probe out of turn.
	probeNow chan struct{}
	standing atomic.Pointer[standing]
	pulse
}

func newUpstream(index int, address Address, zone wire.Name) *upstream {
	u := &upstream{
		index: index, address: address, name: address.String(),
		probe: newProbeName(zone), probeNow: make(chan struct{}, 1),
	}
	u.standing.Store(new(standing))
	return u
}

func (u *upstream) bit() uint32 { return 1 << u.index }

func (u *upstream) failure(err error) Error { return Error{Upstream: u.name, Err: err} }

// resolve finds the addresses for UDP. Streams resolve the name as they dial.
func (c *Client) resolve(u *upstream) {
	if u.address.transport != overUDP {
		return
	}
	ctx, cancel := context.WithTimeout(c.ctx, c.timeToDial(u))
	defer cancel()
	addrs, err := u.address.lookUp(ctx)
	moved := false
	c.revise(u, func(s *standing) {
		if s.unresolved = err; err == nil { // Otherwise the last answer is better than none.
			moved = s.adopt(addrs)
		}
	})
	if moved {
		for _, s := range c.shards {
			s.retirePorts(u)
		}
	}
}

// adopt stays with the address in use while it works, and otherwise moves on to the next.
func (s *standing) adopt(addrs []netip.Addr) (moved bool) {
	if len(s.addrs) > 0 {
		if i := slices.Index(addrs, s.addrs[0]); i >= 0 && s.down != nil {
			addrs = slices.Concat(addrs[i+1:], addrs[:i+1])
		} else if i >= 0 {
			addrs = slices.Concat(addrs[i:], addrs[:i])
		}
		moved = addrs[0] != s.addrs[0]
	}
	s.addrs = addrs
	return moved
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
	known := u.standing.Load()
	if u == call.last && !call.Once {
		rank |= rankLast
	}
	if known.useless() && !call.Once { // A primary may refuse queries and take updates.
		rank |= rankUseless
	}
	if c.isDown(known, now) {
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
		faster := !call.Once && !c.config.InOrder && best != nil && u.latency.Load() < best.latency.Load()
		if !u.standing.Load().loops(now) && (best == nil || rank < bestRank || rank == bestRank && faster) {
			best, bestRank = u, rank
		}
	}
	return best
}
