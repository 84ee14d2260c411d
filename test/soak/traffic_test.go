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
	"github.com/sig0proxy/sig0proxy/internal/format/keyfile"
	"github.com/sig0proxy/sig0proxy/internal/format/wire"
	"github.com/sig0proxy/sig0proxy/internal/testpeer"
	"github.com/sig0proxy/sig0proxy/sigzero"
)

const (
	// clientTimeout has a UDP client retransmit while the proxies are still waiting.
	clientTimeout = 1800 * time.Millisecond
	// A client rests between requests, and longer after a failure.
	rest    = 20 * time.Millisecond
	backoff = 200 * time.Millisecond
)

// A kind of traffic has a client to itself. try reports whether a request got the
// reply that it would get from a healthy chain.
type kind struct {
	name string
	try  func(context.Context, *rand.Rand) bool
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
	return kinds
}

func (c *chain) repeat(ctx context.Context, k kind, rng *rand.Rand) {
	for {
		ok, pause := k.try(ctx, rng), rest
		if ctx.Err() != nil {
			return
		}
		if c.tally.try(k.name, ok); !ok {
			pause = backoff
		}
		time.Sleep(pause)
	}
}

// awaitService waits until every kind of traffic gets through.
func (c *chain) awaitService(t *testing.T, rng *rand.Rand) {
	for _, k := range c.traffic() {
		testpeer.Eventually(t, "a good "+k.name, func() bool { return k.try(t.Context(), rng) })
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
	return kind{name, func(ctx context.Context, rng *rand.Rand) bool {
		slot, began := rng.IntN(slots), c.ledger.now()
		reply, err := dial(rng).Exchange(ctx, testpeer.Query(slotName(slot), dns.TypeTXT))
		if err != nil || reply.Msg.Rcode != dns.RcodeSuccess && reply.Msg.Rcode != dns.RcodeNameError {
			return false
		}
		c.ledger.noteSight(sight{kind: name, slot: slot, began: began, text: answerText(reply.Msg)})
		return true
	}}
}

func (c *chain) updates(name string, dial dialer) kind {
	return kind{name, func(ctx context.Context, rng *rand.Rand) bool {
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
	return kind{name, func(ctx context.Context, rng *rand.Rand) bool {
		defer time.Sleep(backoff) // One costs as much as many queries.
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
	c.ledger.noteSight(sight{kind: name, slot: wholeZone, began: began, text: zoneText(records)})
	return nil
}

func fetch(ctx context.Context, cl *client.Client, request []byte) (records []dns.RR, messages int, err error) {
	err = cl.Transfer(ctx, request, func(r *client.Reply) {
		records = append(records, r.Msg.Answer...)
		messages++
	})
	return records, messages, err
}
