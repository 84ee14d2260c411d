package soak

import (
	"context"
	"fmt"
	"math/rand/v2"
	"net/netip"
	"slices"
	"sync"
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

// rest is a client's pause between requests. It leaves the processor to the events, and in a long run to the crowd.
func rest() time.Duration {
	if long() {
		return backoff
	}
	return backoff / 2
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
	// causes are the other quotas that depend on it.
	causes []string
	// A slow kind takes seconds for each try. A flawless one may not fail while nothing is disturbed.
	slow, flawless bool
}

// A dialer returns the client for one request.
type dialer func(*rand.Rand) *client.Client

func (c *chain) traffic() []kind {
	plain := func(transport client.Transport) dialer {
		return func(*rand.Rand) *client.Client { return newClient(c.sidecar.addr, transport) }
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
		c.leasing(&c.gatewayDoor), c.leasing(&c.loneDoor), c.inspections(),
		c.suspectUpdates(&c.gatewayDoor), c.suspectUpdates(&c.loneDoor),
		c.podUpdates(), c.tokenUpdates(), c.endedTokens(), c.withdrawnTokens(), c.forgedTokens(),
		c.validatedQueries(), c.simpleQueries(), c.ownerUpdates(), c.ownerQueries())
}

func (c *chain) repeat(ctx context.Context, k kind, rng *rand.Rand) {
	for ctx.Err() == nil {
		if k.resting() {
			sleep(ctx, backoff)
			continue
		}
		began := time.Now()
		ok := k.try(ctx, rng)
		if ctx.Err() != nil {
			return
		}
		switch c.tally.try(k.name, ok); {
		case !long() && c.hasHadEnough(k):
			// On a busy machine it makes way for the events, and for the kinds that are behind.
			sleep(ctx, min(rest()+8*time.Since(began), time.Second))
		case !ok:
			sleep(ctx, backoff)
		case k.crowd == 0:
			sleep(ctx, rest())
		}
	}
}

func (c *chain) hasHadEnough(k kind) bool {
	return c.tally.get(k.name).good >= k.quota().least && !slices.ContainsFunc(k.causes, func(name string) bool { return c.tally.get(name).good == 0 })
}

func sleep(ctx context.Context, d time.Duration) {
	select {
	case <-time.After(d):
	case <-ctx.Done():
	}
}

func (k kind) resting() bool { return k.rests != nil && k.rests() }

// awaitService waits until every kind of traffic gets through. The slow ones only repeat others' work.
func (c *chain) awaitService(t *testing.T, seeds seeds) {
	ctx, cancel := context.WithTimeout(t.Context(), settleTime)
	defer cancel()
	var clients sync.WaitGroup
	for _, k := range c.traffic() {
		rng := seeds.next()
		clients.Go(func() {
			for !k.slow && !k.resting() && !k.try(ctx, rng) {
				if sleep(ctx, rest()); ctx.Err() != nil {
					t.Errorf("gave up waiting for a good %s", k.name)
					return
				}
			}
		})
	}
	if clients.Wait(); ctx.Err() != nil {
		t.FailNow()
	}
}

// checkCalm runs one kind at a time, since an update can fall between an answer and its signature.
func (c *chain) checkCalm(t *testing.T, rng *rand.Rand) {
	const tries = 8
	for _, k := range c.traffic() {
		for i := 0; k.flawless && i < tries; i++ {
			if !k.try(t.Context(), rng) {
				c.ledger.noteBroken("failures while nothing was disturbed", k.name)
			}
		}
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

// noReply stands for the RCODE of an exchange that has failed.
const noReply = -1

// send returns the RCODE for an update that is signed already.
func (c *chain) send(ctx context.Context, cl *client.Client, u update, request []byte) int {
	reply, err := cl.Exchange(ctx, request)
	if err != nil {
		return noReply
	}
	if reply.Err() == nil {
		c.ledger.acknowledge(u.id)
	}
	return reply.Msg.Rcode
}

func signedSlot(rng *rand.Rand) int { return 1 + rng.IntN(slots-1) }

func (c *chain) transfers(name string, dial dialer) kind {
	return kind{name: name, try: func(ctx context.Context, rng *rand.Rand) bool {
		defer sleep(ctx, 3*rest()) // One costs as much as many queries.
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
