package listener

import (
	"net/netip"
	"sync"
	"time"
)

const (
	// handshakePatience is how long a QUIC handshake may be silent. It may take twice that.
	handshakePatience = 3 * time.Second
	// maxUnproven is how many handshakes may begin in a second, and be in progress, before
	// a client must first show that the address is its own (RFC 9000, 8.1.2). That bounds
	// what forged addresses cost, and what they can have us send.
	maxUnproven = 32
	// maxHandshakes is the most in progress. The second half of them is for sources that
	// have fewer than fairHandshakes, so that a few cannot shut out the rest.
	maxHandshakes, fairHandshakes = 256, 2
)

// handshakes counts those of QUIC that are in progress. They take no seat: a forged address
// must not cost a connection its own. The zero value has none.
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
	if h.bySource[source] += more; h.bySource[source] == 0 {
		delete(h.bySource, source)
	}
}
