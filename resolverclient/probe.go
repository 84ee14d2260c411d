package resolverclient

import (
	"bytes"
	"cmp"
	"crypto/rand"
	"fmt"
	"strings"
	"time"

	"github.com/miekg/dns"

	"github.com/sig0proxy/sig0proxy/internal/format/wire"
)

const (
	probeType   = dns.TypeSOA
	probePrefix = "sig0proxy-probe-"
)

// A probeName makes names that only this upstream is ever asked, so that one which
// comes back to us proves a loop.
type probeName struct {
	stem string
	zone wire.Name
}

func newProbeName(zone wire.Name) probeName {
	const room = 64 // for one label
	for len(zone)+room > wire.MaxNameSize {
		zone = zone.Parent()
	}
	return probeName{probePrefix + strings.ToLower(rand.Text()[:16]), zone}
}

func (p probeName) query(serial int, flags uint16) Query {
	label := fmt.Sprintf("%s-%d", p.stem, serial)
	name := wire.Name(append([]byte{byte(len(label))}, label...)) + p.zone
	return Query{Message: wire.NewQuery(name, probeType, flags, false), Timeout: probeTimeout}
}

// monitor keeps an upstream's address and health up to date.
func (c *Client) monitor(u *upstream) {
	const pause = 250 * time.Millisecond // between probes, however many are asked for
	var loopProbeAt time.Time
	for serial := 0; ; serial++ {
		isUp := c.config.ProbeInterval == 0 || c.probeHealth(u)
		// To find a loop, the probe asks for recursion and has a new name: a forwarder in
		// between may pass on no other. We send few of those, because they can travel far.
		if c.config.ProbeInterval > 0 && (!isUp || time.Now().After(loopProbeAt)) {
			c.start(&Call{Query: u.probe.query(serial, wire.FlagRD), Handler: ignore{}}, u)
			loopProbeAt = time.Time{}
			if isUp {
				loopProbeAt = time.Now().Add(loopInterval)
			}
		}
		wait := probeWhenDown
		if isUp {
			wait = cmp.Or(c.config.ProbeInterval, portLife)
		}
		if !c.sleep(min(pause, wait), nil) || !c.sleep(wait-pause, u.probeNow) {
			return
		}
		c.resolve(u)
	}
}

// probeHealth asks without recursion, so that the answer depends on no other server.
func (c *Client) probeHealth(u *upstream) bool {
	began := time.Now()
	_, err := c.exchange(c.ctx, u.probe.query(0, 0), u, func(Reply) error { return nil })
	if err != nil && u.silentSince(began) {
		c.markDown(u, err)
	}
	c.updateStatus(u, func(s *status) {
		if !s.loops(time.Now()) {
			s.loopedUntil = time.Time{}
		}
	})
	condition, _ := u.status.Load().condition()
	return condition < down
}

// sleep waits for d or an interrupt, and reports whether the client is still open.
func (c *Client) sleep(d time.Duration, interrupt <-chan struct{}) bool {
	select {
	case <-time.After(d):
	case <-interrupt:
	case <-c.ctx.Done():
	}
	return c.ctx.Err() == nil
}

type ignore struct{}

func (ignore) Accept(Reply) bool { return true }
func (ignore) Done(Reply, error) {}

// Returned reports whether a question that has arrived, with its name in wire
// format, is one of this client's own probes. If so the upstream that it was sent
// to leads back here, and is taken out of use until probes stop returning.
func (c *Client) Returned(name []byte, qtype uint16) bool {
	if qtype != probeType || len(name) <= len(probePrefix) {
		return false
	}
	for _, u := range c.upstreams {
		if stem := u.probe.stem; len(name) > len(stem) && bytes.EqualFold(name[1:1+len(stem)], []byte(stem)) {
			c.updateStatus(u, func(s *status) { s.loopedUntil = time.Now().Add(loopMemory) })
			return true
		}
	}
	return false
}
