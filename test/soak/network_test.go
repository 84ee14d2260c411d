package soak

import (
	"bytes"
	"fmt"
	"math/rand/v2"
	"net/netip"
	"slices"
	"sync"
	"testing"
	"time"

	"github.com/miekg/dns"

	"github.com/sig0proxy/sig0proxy/internal/format/wire"
	"github.com/sig0proxy/sig0proxy/internal/testpeer"
)

// A hop is named for the server that its relays lead to.
const (
	sidecarHop = "sidecar"
	gatewayHop = "gateway"
	loneHop    = "lone gateway"
	primaryHop = "primary"
	// These are named for what they carry: QUIC's packets, and queries without a key.
	quicHop = "QUIC"
	openHop = "open"
)

const (
	// Each fault strikes one message in so many.
	faultOdds = 150
	// One that a hop has not had yet is so many times as likely, or a short run would wait for it.
	firstBoost = 5
	// On the open hop, which has few messages, one answer in so many is falsified.
	falsifyOdds = 8
	// maxDelay is longer than the proxies' timeouts.
	maxDelay = 2 * time.Second
)

type fault string

const (
	dropped   fault = "dropped"
	doubled   fault = "doubled"
	delayed   fault = "delayed"
	corrupted fault = "corrupted"
	// rewritten is a corruption that always parses, and so tests the signature check.
	rewritten fault = "rewritten"
	cut       fault = "cut off"
)

var (
	faults = []fault{dropped, doubled, delayed, corrupted, rewritten, cut}
	// packetFaults need no knowledge of what a datagram holds.
	packetFaults = faults[:4]
)

func (f fault) on(hop string) string { return fmt.Sprintf("%s hop: %s", hop, f) }

// relay starts a faulty relay, which shows each request to see before any harm.
func (c *chain) relay(t *testing.T, hop string, target netip.AddrPort, seeds seeds, see func([]byte)) netip.AddrPort {
	r := testpeer.NewRelay(t, target)
	requests, replies := c.weather(hop, seeds.next()), c.weather(hop, seeds.next())
	r.OnRequest(func(p *testpeer.Packet) {
		see(p.Bytes)
		requests(p)
	})
	r.OnReply(replies)
	return r.Addr
}

// weather passes most messages, and all of them once the storm is over.
func (c *chain) weather(hop string, rng *rand.Rand) testpeer.Script {
	var mu sync.Mutex
	return func(p *testpeer.Packet) {
		mu.Lock()
		n, chance := rng.IntN(faultOdds), rng.Float64()
		mu.Unlock()
		if c.stormy.Load() && hop == openHop && (chance < 1.0/falsifyOdds || bytes.Contains(p.Bytes, []byte(doomed))) {
			falsify(p)
		}
		if n < firstBoost*len(faults) && c.tally.get(faults[n%len(faults)].on(hop)).good == 0 {
			n %= len(faults)
		}
		if !c.stormy.Load() || n >= len(faults) || !faults[n].suits(hop, p) {
			testpeer.Pass(p)
			return
		}
		c.tally.add(faults[n].on(hop))
		faults[n].strike(p, chance)
	}
}

func (f fault) suits(hop string, p *testpeer.Packet) bool {
	if hop == quicHop {
		return slices.Contains(packetFaults, f)
	}
	switch f {
	case doubled: // BIND would apply both copies of an update, and no proxy could help it.
		return hop != primaryHop || wire.Has(p.Bytes, wire.FlagQR) || wire.Opcode(p.Bytes) != dns.OpcodeUpdate
	case rewritten:
		return new(wire.Message).Scan(p.Bytes, wire.TypeSIGZERO) == nil
	case cut:
		return p.Stream
	}
	return true
}

// strike does the harm. chance, from 0 to 1, settles its details.
func (f fault) strike(p *testpeer.Packet, chance float64) {
	switch f {
	case dropped:
		testpeer.Drop(p)
	case doubled:
		testpeer.Double(p)
	case delayed:
		testpeer.Delay(time.Duration(chance*float64(maxDelay)), testpeer.Pass)(p)
	case corrupted:
		bit := int(chance * float64(8*len(p.Bytes)))
		p.Bytes[bit/8] ^= 1 << (bit % 8)
		testpeer.Pass(p)
	case rewritten:
		if chance < 0.5 && wire.Has(p.Bytes, wire.FlagQR) {
			p.Bytes = testpeer.Unsigned(p.Bytes)
		}
		testpeer.Alter(p)
	case cut:
		testpeer.Cut(p)
	}
}
