package soak

import (
	"context"
	"math/rand/v2"
	"slices"
	"sync/atomic"
	"testing"
	"time"

	"github.com/miekg/dns"

	"github.com/sig0proxy/sig0proxy/internal/format/wire"
	"github.com/sig0proxy/sig0proxy/internal/testpeer"
)

const (
	// revocationDelay is the manual's: by then every replica has a revocation.
	revocationDelay = time.Second
	revokedRefused  = "revoked key refused"
	restoredTaken   = "restored key taken"
)

// A phase counts the changes to a key. It goes round these four.
type phase int64

const (
	allowed phase = iota
	beingRevoked
	revoked
	beingRestored
	phases
)

// A suspect is a key that stays pinned and in use, whether or not it is revoked.
type suspect struct {
	testpeer.Credential
	file  string
	phase atomic.Int64
}

func (s *suspect) now() phase { return phase(s.phase.Load()) }

// suspects are keys of one name. Two take turns to be revoked, so that each restart meets a revocation.
type suspects struct {
	turns     [2]*suspect
	bystander *suspect
}

func newSuspects(t *testing.T, name role) suspects {
	next := func() *suspect {
		key := testpeer.NewCredential(string(name), wire.SIGZERO)
		return &suspect{Credential: key, file: testpeer.Trusting(t, key)["TRUSTED_KEYS"]}
	}
	return suspects{[2]*suspect{next(), next()}, next()}
}

func (s suspects) all() []*suspect { return append(s.turns[:], s.bystander) }

// suspectUpdates go round the relays, which could hold one back until its key is restored.
func (c *chain) suspectUpdates(d *door) kind {
	return kind{name: "suspect key at the " + d.name, causes: []string{revokedRefused, restoredTaken}, try: func(ctx context.Context, rng *rand.Rand) bool {
		s := pick(rng, c.keys.suspects[d.client].all())
		rcode := c.updateAs(ctx, s, pick(rng, d.proxies), rng)
		return rcode == dns.RcodeSuccess || rcode == dns.RcodeNotAuth
	}}
}

// updateAs judges an update only if its key's phase has lasted from before it until the reply.
func (c *chain) updateAs(ctx context.Context, s *suspect, p *proxy, rng *rand.Rand) (rcode int) {
	before := s.now()
	u := c.ledger.begin(update{kind: "suspect key at the " + p.name, slot: signedSlot(rng)})
	request := s.In(pick(rng, []wire.Scheme{wire.SIG0, wire.SIGZERO})).Sign(u.message())
	rcode = c.send(ctx, newClient(p.addr, anyTransport(rng)), u, request)
	switch {
	case rcode == noReply || s.now() != before:
	case before%phases == revoked:
		c.ledger.forbid(u.id, "updates taken under a revoked key")
		if rcode == dns.RcodeNotAuth {
			c.tally.add(revokedRefused)
		}
	case before%phases != allowed:
	case rcode == dns.RcodeNotAuth:
		c.ledger.noteBroken("updates refused under a key that was not revoked", u.kind)
	case rcode == dns.RcodeSuccess && before > allowed:
		c.tally.add(restoredTaken)
	}
	return rcode
}

// swapRevoked revokes one key in each store, and restores the other if that is revoked.
func (c *chain) swapRevoked(t *testing.T, rng *rand.Rand) {
	doors := []*door{&c.gatewayDoor, &c.loneDoor}
	var commands []*testpeer.Process
	for _, d := range doors {
		order := func(verb string, s *suspect) {
			s.phase.Add(1)
			commands = append(commands, testpeer.Start(t, d.operator.Command(t, "keys", verb, s.file)))
		}
		next, last := c.keys.suspects[d.client].turns[0], c.keys.suspects[d.client].turns[1]
		if next.now()%phases == revoked {
			next, last = last, next
		}
		if order("revoke", next); last.now()%phases == revoked {
			order("restore", last)
		}
	}
	for _, command := range commands {
		if command.Wait() != 0 || testpeer.Crashed(command.Log()) {
			t.Fatalf("revoking or restoring has failed: %s", command.Log())
		}
	}
	for _, d := range doors {
		changing := slices.DeleteFunc(c.keys.suspects[d.client].all(), func(s *suspect) bool { return s.now()%phases == allowed || s.now()%phases == revoked })
		for _, p := range d.proxies {
			c.awaitChange(t, p, changing, c.keys.suspects[d.client].bystander, rng)
		}
		for _, s := range changing {
			s.phase.Add(1)
		}
	}
}

// awaitChange gives a replica the manual's delay. Its clock runs only in the pauses after updates that
// the replica has got through its store, so neither an outage nor a busy machine uses up the delay.
func (c *chain) awaitChange(t *testing.T, p *proxy, changing []*suspect, bystander *suspect, rng *rand.Rand) {
	const pause = revocationDelay / 10
	unchanged := func(s *suspect) bool {
		// The policy refuses this at once, if the key gets that far.
		reply, err := testpeer.Exchange("tcp", p.addr, s.Sign(testpeer.Update("elsewhere.test", "add name TXT text")))
		return err != nil || (wire.Rcode(reply) == dns.RcodeNotAuth) != (s.now()%phases == beingRevoked)
	}
	var waited time.Duration
	p.Await(t, "the "+p.name+" to follow its store", func() bool {
		if !slices.ContainsFunc(changing, unchanged) {
			return true
		}
		if waited >= revocationDelay {
			c.ledger.noteBroken("revocations or restores that came late", "at the "+p.name)
			return true
		}
		if c.updateAs(t.Context(), bystander, p, rng) == dns.RcodeSuccess {
			time.Sleep(pause)
			waited += pause
		}
		return false
	})
}
