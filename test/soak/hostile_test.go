package soak

import (
	"bytes"
	"context"
	"math/rand/v2"
	"sync"

	"github.com/miekg/dns"

	"github.com/sig0proxy/sig0proxy/internal/testpeer"
)

// Replays and forgeries go round the relays: a flipped bit could mend a forgery.

// replays sends old updates again, to any proxy behind the door that they came to.
func (c *chain) replays(d *door) kind {
	return kind{name: "replay at the " + d.name, try: func(ctx context.Context, rng *rand.Rand) bool {
		request := c.archive.pick(d, rng)
		if request == nil {
			return false
		}
		reply, err := newClient(pick(rng, d.proxies).addr, anyTransport(rng)).Exchange(ctx, request)
		if err != nil {
			return false
		}
		if reply.Err() == nil {
			id, _ := updateIn(request)
			c.ledger.acknowledge(id)
			c.tally.add(replayAnswered)
		}
		return reply.Msg.Rcode != dns.RcodeServerFailure // Its key or its window may be gone.
	}}
}

type forgery string

const (
	wrongSignature forgery = "forgery: wrong signature"
	wrongKey       forgery = "forgery: another key of that name"
	withdrawnKey   forgery = "forgery: withdrawn key"
	changedBody    forgery = "forgery: changed after signing"
	noSignature    forgery = "forgery: no signature"
)

var forgeries = []forgery{wrongSignature, wrongKey, withdrawnKey, changedBody, noSignature}

// forgeries sends updates that would be granted if they were truly signed.
func (c *chain) forgeries(d *door) kind {
	return kind{name: "forgery at the " + d.name, try: func(ctx context.Context, rng *rand.Rand) bool {
		f, keys := pick(rng, forgeries), c.keys.of(d.client)
		if f == withdrawnKey && keys.withdrawn == nil {
			f = wrongKey
		}
		u := c.ledger.begin(update{kind: string(f), slot: signedSlot(rng), forbidden: "forgeries accepted"})
		rcode := c.send(ctx, newClient(pick(rng, d.proxies).addr, anyTransport(rng)), u, f.make(u.message(), keys, rng))
		refused := rcode == dns.RcodeRefused || rcode == dns.RcodeNotAuth
		if refused {
			c.tally.add(string(f))
		}
		return refused
	}}
}

func (f forgery) make(request []byte, keys generation, rng *rand.Rand) []byte {
	scheme := pick(rng, testpeer.Schemes)
	key := inScheme(keys.signing, scheme)
	switch f {
	case wrongSignature:
		return key.Forge(request)
	case wrongKey:
		return testpeer.NewCredential(key.Name, scheme).Sign(request)
	case withdrawnKey:
		return inScheme(*keys.withdrawn, scheme).Sign(request)
	case changedBody:
		return bytes.Replace(key.Sign(request), []byte("slot"), []byte("plot"), 1)
	}
	return request
}

// An archive holds the signed updates that the relays have seen, by door.
type archive struct {
	mu       sync.Mutex
	requests map[*door][]string
	known    map[string]bool
}

// add reports whether the request is there already.
func (a *archive) add(d *door, request []byte) (repeat bool) {
	a.mu.Lock()
	defer a.mu.Unlock()
	if a.known == nil {
		a.requests, a.known = map[*door][]string{}, map[string]bool{}
	}
	if a.known[string(request)] {
		return true
	}
	kept := string(request)
	a.known[kept], a.requests[d] = true, append(a.requests[d], kept)
	return false
}

// pick favours the latest, which may still be in flight. It returns nil until the door has had an update.
func (a *archive) pick(d *door, rng *rand.Rand) []byte {
	a.mu.Lock()
	defer a.mu.Unlock()
	all := a.requests[d]
	if len(all) == 0 {
		return nil
	}
	reach := pick(rng, []int{3, 30, 300, 3000, 30_000, len(all)})
	return []byte(pick(rng, all[max(0, len(all)-reach):]))
}
