package resolverclient

import (
	"sync/atomic"

	"github.com/sig0proxy/sig0proxy/internal/format/wire"
)

// An upstream is one server, and what is known of its health. It is safe for concurrent use.
type upstream struct {
	index   int
	address Address
	name    string
	probe   probeName
	// probeNow asks [Client.monitor] for an early probe.
	probeNow chan struct{}
	status   atomic.Pointer[status]
	replyStats
}

func newUpstream(index int, address Address, zone wire.Name) *upstream {
	u := &upstream{
		index: index, address: address, name: address.String(),
		probe: newProbeName(zone), probeNow: make(chan struct{}, 1),
	}
	u.status.Store(new(status))
	return u
}

func (u *upstream) bit() uint32 { return 1 << u.index }

func (u *upstream) failure(err error) Error { return Error{Upstream: u.name, Err: err} }
