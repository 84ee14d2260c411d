package soak

import (
	"context"
	"math/rand/v2"
	"net"
	"net/netip"
	"sync"
	"time"

	"github.com/miekg/dns"

	"github.com/sig0proxy/sig0proxy/internal/format/wire"
	"github.com/sig0proxy/sig0proxy/internal/testpeer"
)

// A client that waits for each reply spends nearly all its time on the few that are lost.
// So most updates come from a crowd, with TSIG over UDP, which costs the least. They meet the
// same faults, and are judged in the same way.
const (
	// Each update that succeeds within prompt lets one and a half more begin, and one begins at
	// each trickle. So the crowd takes what the machine has, and no queue outgrows the timeouts.
	prompt, trickle = 250 * time.Millisecond, 25 * time.Millisecond
	longestBurst    = 32
	// A short fudge keeps the stores small, and lets replays meet the end of their marks.
	bulkFudge = 10
	bulkTries = 3
)

// A crowd has the sockets that its clients share. It is safe for concurrent use.
type crowd struct {
	mu   sync.Mutex
	idle map[netip.AddrPort][]net.Conn
}

func newCrowd() *crowd {
	return &crowd{idle: map[netip.AddrPort][]net.Conn{}}
}

func (c *crowd) take(to netip.AddrPort) net.Conn {
	c.mu.Lock()
	defer c.mu.Unlock()
	idle := c.idle[to]
	if len(idle) == 0 {
		return testpeer.Must(net.Dial("udp", to.String()))
	}
	c.idle[to] = idle[:len(idle)-1]
	return idle[len(idle)-1]
}

func (c *crowd) giveBack(to netip.AddrPort, conn net.Conn) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.idle[to] = append(c.idle[to], conn)
}

func (c *crowd) close() {
	for _, idle := range c.idle {
		for _, conn := range idle {
			_ = conn.Close()
		}
	}
}

// bulk has so many clients in a long run.
func (c *chain) bulk(d *door, clients int) kind {
	k := kind{name: "bulk update at the " + d.name}
	earned, free := make(chan struct{}, longestBurst), time.Tick(trickle)
	k.try = func(ctx context.Context, rng *rand.Rand) bool {
		select {
		case <-earned:
		case <-free:
		case <-ctx.Done():
			return false
		}
		u, began := c.ledger.begin(update{kind: k.name, slot: signedSlot(rng), empties: rng.IntN(3) == 0}), time.Now()
		if !c.crowd.send(u, pick(rng, d.relayed), c.keys.of(d.client).signing.TSIG) {
			return false
		}
		c.ledger.acknowledge(u.id)
		for n := 1 + rng.IntN(2); n > 0 && time.Since(began) < prompt; n-- {
			select {
			case earned <- struct{}{}:
			default:
			}
		}
		return true
	}
	if long() {
		k.crowd = clients
	}
	return k
}

// send reports whether an update got NOERROR under its key.
func (c *crowd) send(u update, to netip.AddrPort, key testpeer.TSIGKey) bool {
	conn := c.take(to)
	defer c.giveBack(to, conn)
	request, mac, err := dns.TsigGenerate(u.unpacked().SetTsig(key.Name, dns.HmacSHA256, bulkFudge, time.Now().Unix()), key.Secret, "", false)
	reply := make([]byte, wire.MinUDPSize)
	for range testpeer.Must(bulkTries, err) {
		_, err := conn.Write(request)
		_ = conn.SetReadDeadline(time.Now().Add(clientTimeout / bulkTries)) // The socket is open.
		for err == nil {
			var n int
			if n, err = conn.Read(reply); err == nil && n > wire.HeaderSize && wire.ID(reply) == wire.ID(request) &&
				dns.TsigVerify(reply[:n], key.Secret, mac, false) == nil {
				return wire.Rcode(reply) == dns.RcodeSuccess
			}
		}
	}
	return false
}
