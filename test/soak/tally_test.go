package soak

import (
	"fmt"
	"strings"
	"sync"
	"testing"
	"time"
)

// Things that must happen, besides the kinds of traffic, faults and events.
const (
	retransmission = "update retransmitted"
	replayAnswered = "replay answered with NOERROR"
	longTransfer   = "transfer of several messages"
)

// A quota is how often something must happen for the run to mean anything.
type quota struct {
	name  string
	least int
}

// Of the tries of each kind of traffic, one in so many must succeed. That leaves
// room for transfers, whose every message runs the risks of three hops.
const successOdds = 8

func (k kind) quota() quota {
	if k.slow {
		return quota{k.name, max(1, int(*length/(30*time.Second)))}
	}
	return quota{k.name, max(3, int(*length/(10*time.Second)))}
}

func (c *chain) quotas() (quotas []quota) {
	every := func(d time.Duration, name string) { quotas = append(quotas, quota{name, max(1, int(*length/d))}) }
	for _, k := range c.traffic() {
		quotas = append(quotas, k.quota())
	}
	for _, name := range []string{retransmission, replayAnswered, longTransfer} {
		every(3*time.Second, name)
	}
	for _, f := range forgeries {
		every(3*time.Second, string(f))
	}
	for _, hop := range []string{sidecarHop, gatewayHop, loneHop, primaryHop} {
		for _, f := range faults {
			every(10*time.Second, f.on(hop))
		}
	}
	for _, f := range packetFaults {
		every(10*time.Second, f.on(quicHop))
	}
	for _, f := range tokenForgeries {
		every(10*time.Second, string(f))
	}
	for _, name := range []string{leaseSeen, revokedRefused, restoredTaken, bogusRefused, simpleRefused, ownerRefused, unsignedRefused} {
		every(10*time.Second, name)
	}
	for _, e := range c.events(nil) {
		every(2*time.Minute, e.name)
	}
	return quotas
}

type count struct{ good, failed int }

func (n count) String() string {
	if n.failed == 0 {
		return fmt.Sprint(n.good)
	}
	return fmt.Sprintf("%d of %d", n.good, n.good+n.failed)
}

// A tally counts what has happened. It is safe for concurrent use.
type tally struct {
	mu     sync.Mutex
	counts map[string]count
}

func (y *tally) add(name string) { y.try(name, true) }

func (y *tally) try(name string, ok bool) {
	y.mu.Lock()
	defer y.mu.Unlock()
	if y.counts == nil {
		y.counts = map[string]count{}
	}
	n := y.counts[name]
	if ok {
		n.good++
	} else {
		n.failed++
	}
	y.counts[name] = n
}

func (y *tally) get(name string) count {
	y.mu.Lock()
	defer y.mu.Unlock()
	return y.counts[name]
}

func (y *tally) reset() {
	y.mu.Lock()
	defer y.mu.Unlock()
	clear(y.counts)
}

func (y *tally) unmet(quotas []quota) (complaints []string) {
	for _, q := range quotas {
		n := y.get(q.name)
		if least := max(q.least, (n.good+n.failed)/successOdds); n.good < least {
			complaints = append(complaints, fmt.Sprintf("%s: %s, want at least %d", q.name, n, least))
		}
	}
	return complaints
}

func (y *tally) report(t *testing.T, quotas []quota) {
	var table strings.Builder
	for _, q := range quotas {
		fmt.Fprintf(&table, "\n%-40s %s", q.name, y.get(q.name))
	}
	t.Log(table.String())
}
