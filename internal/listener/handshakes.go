package listener

import (
	"net/netip"
	"sync"
	"time"
)

const (
	// handshakeIdleTimeout is how long a QUIC handshake may be silent. All of it may take twice as long.
	handshakeIdleTimeout = 3 * time.Second
	// Once maxUnproven handshakes are in progress, or have begun in one second, a client must
	// first prove its address (RFC 9000, 8.1.2). That limits the work and the traffic that
	// forged addresses can cause.
	maxUnproven = 32
	// maxHandshakes is the most in progress. The second half of them is for sources that
	// have fewer than fairHandshakes, so that a few cannot shut out the rest.
	maxHandshakes, fairHandshakes = 256, 2
)

// handshakes counts the QUIC handshakes in progress. They take no slot, so that a forged
// address cannot push out a real connection. The zero value is ready to use.
type handshakes struct {
	mu    sync.Mutex
	total int
	// bySource counts those with proven addresses, by address or IPv6 network.
	bySource map[netip.Prefix]int
	// unproven counts those that have begun without proof in this second.
	unproven int
	second   int64
}

func (h *handshakes) needProof() bool {
	h.mu.Lock()
	defer h.mu.Unlock()
	if now := time.Now().Unix(); now != h.second {
		h.second, h.unproven = now, 0
	}
	return h.total >= maxUnproven || h.unproven >= maxUnproven
}

// begin counts a handshake, if there is room. end may be called any number of times.
func (h *handshakes) begin(from netip.Addr, proven bool) (end func(), ok bool) {
	var source netip.Prefix // Those without proof are one source.
	h.mu.Lock()
	defer h.mu.Unlock()
	if proven {
		source, _ = from.Prefix(min(from.BitLen(), 64)) // That length is valid.
	} else {
		h.unproven++
	}
	if h.total >= maxHandshakes || h.total >= maxHandshakes/2 && h.bySource[source] >= fairHandshakes {
		return nil, false
	}
	h.count(source, 1)
	return sync.OnceFunc(func() {
		h.mu.Lock()
		defer h.mu.Unlock()
		h.count(source, -1)
	}), true
}

func (h *handshakes) count(source netip.Prefix, more int) {
	if h.bySource == nil {
		h.bySource = map[netip.Prefix]int{}
	}
	h.total += more
	h.bySource[source] += more
	if h.bySource[source] == 0 {
		delete(h.bySource, source)
	}
}
