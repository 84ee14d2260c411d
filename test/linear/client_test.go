package linear

import (
	"context"
	"crypto/tls"
	"fmt"
	"math/rand/v2"
	"net"
	"strings"
	"time"

	"github.com/miekg/dns"

	"github.com/sig0proxy/sig0proxy/internal/format/wire"
	"github.com/sig0proxy/sig0proxy/internal/testpeer"
)

const (
	waitLimit = time.Minute
	// foldTime is safely within the time in which the copy of a datagram counts as one with it.
	foldTime = 4 * time.Second
)

// casts are the scripts that run together. Their number has no factor in common with
// those of the faults, so each cast meets each fault.
var casts = [][]func(*client){
	{(*client).overTCP, (*client).overUDP, (*client).signed, (*client).pipelined},
	{(*client).overTCP, (*client).watch},
	{(*client).locker, (*client).locker, (*client).locker},
	{(*client).pipelined, (*client).pipelined},
	{(*client).overUDP, (*client).overUDP, (*client).watch},
	{(*client).overTCP, (*client).overTCP, (*client).overUDP},
	{(*client).signed, (*client).signed, (*client).overTCP, (*client).watch},
}

// A client has an address and a key of its own, and works on one name.
type client struct {
	*chain
	id      int
	record  *record
	rng     *rand.Rand
	sidecar *mortal
}

// steps returns a change, its undoing, and the same change again.
func (c *client) steps() []action {
	change := action{verb: []verb{add, add, lock}[c.rng.IntN(3)], value: c.rng.IntN(3)}
	return []action{change, {verb: remove, value: change.value}, change}
}

func (c *client) overTCP() {
	for _, a := range c.steps() {
		began := now()
		c.record.add(c.id, began, a, resultOf(c.exchange(c.sidecar, "tcp", c.request(a, 0))[0]))
	}
	c.read()
}

// overUDP loses some replies, and sends those datagrams again.
func (c *client) overUDP() {
	id := uint16(0)
	for _, a := range c.steps() {
		began, request := now(), c.request(a, id)
		res := resultOf(c.exchange(c.sidecar, "udp", request)[0])
		if res.status == unknown || c.rng.IntN(2) == 0 {
			res = resultOf(c.exchange(c.sidecar, "udp", request)[0])
			if now()-began > int64(foldTime) {
				c.record.add(c.id, began, a, result{status: unknown})
			}
		}
		c.record.add(c.id, began, a, res)
		if res.status == unknown { // It may not have arrived, and then the next would be a copy of the last.
			id++
		}
	}
	c.read()
}

// signed sends the bodies that other keys send too.
func (c *client) signed() {
	c.locker()
	c.sendSigned(action{verb: remove})
	c.sendSigned(action{verb: add, value: 1 + c.rng.IntN(2)})
}

func (c *client) locker() { c.sendSigned(action{verb: lock}) }

// sendSigned loses some replies, and sends those updates again to either gateway.
func (c *client) sendSigned(a action) {
	began, network, request := now(), "udp", c.signers[c.id].Sign(c.request(a, 0))
	if c.issuer != nil {
		network, request = "tls", c.signers[c.id].SignWithToken(c.request(a, 0), c.issuer.Token(testpeer.Claims{"sub": fmt.Sprint(c.id)}))
	}
	send := func() []byte { return c.exchange(c.gateways[c.rng.IntN(len(c.gateways))], network, request)[0] }
	reply := send()
	if reply == nil || c.rng.IntN(2) == 0 {
		reply = send()
	}
	if reply == nil || wire.Rcode(reply) != dns.RcodeRefused {
		c.record.add(c.id, began, a, resultOf(reply))
	}
}

// pipelined removes a value and adds it back, without waiting in between.
func (c *client) pipelined() {
	for range 2 {
		bit := uint8(1) << c.id
		first, second := action{verb: remove, value: c.id, leads: bit}, action{verb: add, value: c.id, follows: bit}
		began, replies := now(), c.exchange(c.sidecar, "tcp", c.request(first, 0), c.request(second, 1))
		c.record.add(c.id, began, first, resultOf(replies[0]))
		c.record.add(c.id, began, second, resultOf(replies[1]))
		c.read()
	}
}

func (c *client) watch() {
	for range 5 {
		c.read()
	}
}

func (c *client) read() {
	began := now()
	reply := c.exchange(c.sidecar, "tcp", testpeer.WithID(testpeer.Query(c.record.name, dns.TypeTXT), 0))[0]
	if reply == nil || wire.Rcode(reply) == dns.RcodeServerFailure {
		return
	}
	var found values
	for _, rr := range testpeer.Unpack(reply).Answer {
		found |= 1 << (rr.(*dns.TXT).Txt[0][0] - '0')
	}
	c.record.add(c.id, began, action{verb: read}, result{values: found})
}

func (c *client) request(a action, id uint16) []byte {
	change := map[verb]string{add: "add", lock: "add", remove: "delete"}[a.verb]
	m := testpeer.Unpack(testpeer.Update(zone, fmt.Sprintf("%s %s TXT %d", change, c.record.name, a.value)))
	if m.Id = id; a.verb == lock {
		m.NameNotUsed([]dns.RR{&dns.ANY{Hdr: dns.RR_Header{Name: c.record.name}}})
	}
	return testpeer.Must(m.Pack())
}

func resultOf(reply []byte) result {
	switch {
	case reply != nil && wire.Rcode(reply) == dns.RcodeSuccess:
		return result{status: done}
	case reply != nil && wire.Rcode(reply) == dns.RcodeYXDomain:
		return result{status: inUse}
	}
	return result{status: unknown}
}

// exchange writes requests to one socket, and returns their replies in that order. One is
// nil only if the proxy has died, and then another has taken its place.
func (c *client) exchange(to *mortal, network string, requests ...[]byte) [][]byte {
	life, cancel := context.WithTimeout(to.life.Load(), waitLimit)
	defer cancel()
	replies := make([][]byte, len(requests))
	if c.talk(life, to, network, requests, replies) != nil {
		<-life.Done()
	}
	return replies
}

func (c *client) dial(life context.Context, to *mortal, network string) (net.Conn, error) {
	if network == "tls" {
		dialer := tls.Dialer{Config: &tls.Config{RootCAs: c.issuer.CA.Pool}}
		return dialer.DialContext(life, "tcp", strings.TrimPrefix(to.alsoOn[0], "tls://"))
	}
	ip := net.IPv4(127, 0, 0, byte(2+c.id))
	dialer := net.Dialer{LocalAddr: map[string]net.Addr{"udp": &net.UDPAddr{IP: ip}, "tcp": &net.TCPAddr{IP: ip}}[network]}
	return dialer.DialContext(life, network, to.addr.String())
}

func (c *client) talk(life context.Context, to *mortal, network string, requests, replies [][]byte) error {
	raw, err := c.dial(life, to, network)
	if err != nil {
		return err
	}
	defer raw.Close()
	defer context.AfterFunc(life, func() { _ = raw.Close() })()
	conn := dns.Conn{Conn: raw}
	for _, request := range requests {
		if _, err := conn.Write(request); err != nil {
			return err
		}
	}
	for range requests {
		reply, err := conn.ReadMsgHeader(nil)
		if err != nil {
			return err
		}
		replies[wire.ID(reply)-wire.ID(requests[0])] = reply
	}
	return nil
}
