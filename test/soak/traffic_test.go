package soak

import (
	"context"
	"fmt"
	"math/rand/v2"
	"net/netip"
	"testing"
	"time"

	"github.com/miekg/dns"

	"github.com/sig0proxy/sig0proxy/internal/command/client"
	"github.com/sig0proxy/sig0proxy/internal/format/wire"
	"github.com/sig0proxy/sig0proxy/internal/testpeer"
	"github.com/sig0proxy/sig0proxy/internal/trust/keyfile"
	"github.com/sig0proxy/sig0proxy/sigzero"
)

const (
	// clientTimeout has a UDP client retransmit while the proxies are still waiting.
	clientTimeout = 1800 * time.Millisecond
	// backoff is a client's pause after a failure.
	backoff = 200 * time.Millisecond
)

// rest is a client's pause between requests. A long run leaves the processor to the crowd.
func rest() time.Duration {
	if long() {
		return backoff
	}
	return 30 * time.Millisecond
}

// A kind of traffic has a client to itself. try reports whether a request got the
// reply that it would get from a healthy chain.
type kind struct {
	name string
	try  func(context.Context, *rand.Rand) bool
	// crowd, unless it is 0, is a number of clients that never rest.
	crowd int
	// rests, if it is set, tells when there has been enough of this kind.
	rests func() bool
}

// A dialer returns the client for one request.
type dialer func(*rand.Rand) *client.Client

func (c *chain) traffic() []kind {
	plain := func(transport client.Transport) dialer {
		return func(*rand.Rand) *client.Client { return newClient(c.sidecarDoor.direct[0], transport) }
	}
	kinds := []kind{
		c.queries("plain UDP query", plain(client.UDP)),
		c.queries("plain TCP query", plain(client.TCP)),
		// Only TCP: unsigned retransmissions are folded for just a few seconds.
		c.updates("plain update", plain(client.TCP)),
		c.transfers("plain transfer", plain(client.TCP)),
	}
	for _, d := range c.doors() {
		for _, scheme := range testpeer.Schemes {
			dial := func(rng *rand.Rand) *client.Client { return c.signingClient(d, scheme, rng) }
			name := func(what string) string { return fmt.Sprintf("%s %s at the %s", scheme, what, d.name) }
			kinds = append(kinds, c.queries(name("query"), dial), c.updates(name("update"), dial), c.transfers(name("transfer"), dial))
		}
		kinds = append(kinds, c.replays(d), c.forgeries(d))
	}
	overQUIC := func(rng *rand.Rand) *client.Client {
		cl := c.signingClient(&c.loneDoor, pick(rng, testpeer.Schemes), rng)
		cl.Server, cl.Trusted = testpeer.Must(client.ParseServer("quic://"+c.loneDoor.quic.String())), c.keys.of(loneHost).public()
		return cl
	}
	return append(kinds,
		c.queries("QUIC query", overQUIC), c.updates("QUIC update", overQUIC), c.transfers("QUIC transfer", overQUIC),
		c.bulk(&c.gatewayDoor, 60), c.bulk(&c.loneDoor, 600),
		c.leasing(&c.gatewayDoor), c.leasing(&c.loneDoor), c.inspections(), c.validatedQueries())
}

func (c *chain) repeat(ctx context.Context, k kind, rng *rand.Rand) {
	for ctx.Err() == nil {
		if k.resting() {
			time.Sleep(backoff)
			continue
		}
		ok := k.try(ctx, rng)
		if ctx.Err() != nil {
			return
		}
		if c.tally.try(k.name, ok); !ok {
			time.Sleep(backoff)
		} else if k.crowd == 0 {
			time.Sleep(rest())
		}
	}
}

func (k kind) resting() bool { return k.rests != nil && k.rests() }

// awaitService waits until every kind of traffic gets through.
func (c *chain) awaitService(t *testing.T, rng *rand.Rand) {
	for _, k := range c.traffic() {
		testpeer.Eventually(t, "a good "+k.name, func() bool { return k.resting() || k.try(t.Context(), rng) })
	}
}

func newClient(addr netip.AddrPort, transport client.Transport) *client.Client {
	return &client.Client{
		Server: client.Server{Transport: transport, Host: addr.Addr().String(), Port: addr.Port()}, Timeout: clientTimeout,
	}
}

func anyTransport(rng *rand.Rand) client.Transport {
	return pick(rng, []client.Transport{client.UDP, client.UDP, client.TCP})
}

func (c *chain) signingClient(d *door, scheme wire.Scheme, rng *rand.Rand) *client.Client {
	cl, key := newClient(pick(rng, d.relayed), anyTransport(rng)), c.keys.of(d.client).signing
	if scheme == wire.TSIG {
		return withTSIG(cl, key.TSIG)
	}
	cl.Keys, cl.Scheme, cl.Trusted = []*sigzero.PrivateKey{key.Key}, sigzero.SIGZERO, c.keys.of(d.host).public()
	if scheme == wire.SIG0 {
		cl.Scheme = sigzero.SIG0
	}
	return cl
}

func withTSIG(cl *client.Client, key testpeer.TSIGKey) *client.Client {
	cl.TSIG = testpeer.Must(keyfile.ParseTSIGKey(key.Algorithm + ":" + key.Name + ":" + key.Secret))
	return cl
}

func (c *chain) queries(name string, dial dialer) kind {
	return kind{name: name, try: func(ctx context.Context, rng *rand.Rand) bool {
		slot, began := rng.IntN(slots), c.ledger.now()
		reply, err := dial(rng).Exchange(ctx, testpeer.Query(slotName(slot), dns.TypeTXT))
		if err != nil || reply.Msg.Rcode != dns.RcodeSuccess && reply.Msg.Rcode != dns.RcodeNameError {
			return false
		}
		c.ledger.noteSight(sight{kind: name, slot: slot, began: began, serial: serialIn(reply.Msg.Ns), text: answerText(reply.Msg)})
		return true
	}}
}

func (c *chain) updates(name string, dial dialer) kind {
	return kind{name: name, try: func(ctx context.Context, rng *rand.Rand) bool {
		cl, slot := dial(rng), 0 // See sidecarPolicy.
		if cl.TSIG != nil || cl.Keys != nil {
			slot = signedSlot(rng)
		}
		u := c.ledger.begin(update{kind: name, slot: slot, empties: rng.IntN(3) == 0})
		reply, err := cl.Exchange(ctx, u.message())
		if err != nil || reply.Err() != nil {
			return false
		}
		c.ledger.acknowledge(u.id)
		return true
	}}
}

func signedSlot(rng *rand.Rand) int { return 1 + rng.IntN(slots-1) }

func (c *chain) transfers(name string, dial dialer) kind {
	return kind{name: name, try: func(ctx context.Context, rng *rand.Rand) bool {
		defer time.Sleep(backoff + 3*rest()) // One costs as much as many queries.
		return c.transfer(ctx, name, dial(rng)) == nil
	}}
}

// transfer records the zone, if it seems to arrive whole.
func (c *chain) transfer(ctx context.Context, name string, cl *client.Client) error {
	began := c.ledger.now()
	records, messages, err := fetch(ctx, cl, testpeer.Query(zone, dns.TypeAXFR))
	if err != nil {
		return err
	}
	if messages > 1 {
		c.tally.add(longTransfer)
	}
	c.ledger.noteSight(sight{kind: name, slot: wholeZone, began: began, serial: serialIn(records), text: zoneText(records)})
	return nil
}

func fetch(ctx context.Context, cl *client.Client, request []byte) (records []dns.RR, messages int, err error) {
	err = cl.Transfer(ctx, request, func(r *client.Reply) {
		records = append(records, r.Msg.Answer...)
		messages++
	})
	return records, messages, err
}
