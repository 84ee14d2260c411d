package soak

import (
	"context"
	"fmt"
	"math/rand/v2"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/miekg/dns"

	"github.com/sig0proxy/sig0proxy/internal/command/client"
	"github.com/sig0proxy/sig0proxy/internal/format/wire"
	"github.com/sig0proxy/sig0proxy/internal/stage/refusal"
	"github.com/sig0proxy/sig0proxy/internal/testpeer"
	"github.com/sig0proxy/sig0proxy/sigzero"
)

// Owner-signed records have a zone of their own, since the proxy stores their signatures beside them.
// The reader asks for them over a hop without a key.
const (
	ownedZone       = "owned.test."
	ownerRefused    = "false owner's record refused"
	unsignedRefused = "owner's unsigned record refused"
)

// An owner numbers the texts that it gives its name. One client writes, and any may read.
type owner struct {
	testpeer.Credential

	mu sync.Mutex
	// acknowledged has the outcome of each signed text, and latest is the last that is true, or -1.
	acknowledged []bool
	latest       int
}

func newOwners() (owners []*owner) {
	for _, label := range []string{"laptop", "printer", doomed} {
		owners = append(owners, &owner{Credential: testpeer.NewCredential(label+"."+ownedZone, wire.SIGZERO), latest: -1})
	}
	return owners
}

func (o *owner) text(n int) string { return fmt.Sprintf("%s-%d-%s", genuine, n, o.Name) }

func (o *owner) begin() int {
	o.mu.Lock()
	defer o.mu.Unlock()
	o.acknowledged = append(o.acknowledged, false)
	return len(o.acknowledged) - 1
}

func (o *owner) acknowledge(n int) {
	o.mu.Lock()
	defer o.mu.Unlock()
	o.acknowledged[n], o.latest = true, n
}

func (o *owner) current() int {
	o.mu.Lock()
	defer o.mu.Unlock()
	return o.latest
}

// mayHave reports whether the name can have had a text since an update. One of unknown outcome may land at any time.
func (o *owner) mayHave(text string, since int) bool {
	o.mu.Lock()
	defer o.mu.Unlock()
	for n, acknowledged := range o.acknowledged {
		if (n >= since || !acknowledged) && text == o.text(n) {
			return true
		}
	}
	return false
}

// setText signs the update, and the record for as long as is given.
func (c *chain) setText(ctx context.Context, o *owner, text string, validity time.Duration) (*client.Reply, error) {
	records := []dns.RR{&dns.TXT{Hdr: dns.RR_Header{Name: o.Name, Rrtype: dns.TypeTXT, Class: dns.ClassINET, Ttl: 300}, Txt: []string{text}}}
	m := new(dns.Msg).SetUpdate(ownedZone).SetEdns0(wire.OwnUDPSize, false)
	m.RemoveRRset(records)
	m.Insert(records)
	cl := c.provingClient(c.reader, client.TCP)
	cl.Keys, cl.Scheme, cl.DataValidity = []*sigzero.PrivateKey{o.Key}, sigzero.SIGZERO, validity
	return cl.Update(ctx, testpeer.Must(m.Pack()))
}

func (c *chain) ownerUpdates() kind {
	turn := 0
	return kind{name: "owner-signed update", flawless: true, causes: []string{unsignedRefused}, try: func(ctx context.Context, _ *rand.Rand) bool {
		turn++
		o := c.owners[turn%len(c.owners)]
		n := o.begin()
		if reply, err := c.setText(ctx, o, o.text(n), 24*time.Hour); err != nil || reply.Err() != nil {
			return false
		}
		if o.acknowledge(n); turn%4 == 0 {
			if reply, err := c.setText(ctx, o, forged, 0); err == nil && says(refusal.DataUnsigned).isIn(reply) {
				c.tally.add(unsignedRefused)
			}
		}
		return true
	}}
}

func (c *chain) ownerQueries() kind {
	return kind{name: "owner-signed query", flawless: true, causes: []string{ownerRefused}, try: func(ctx context.Context, rng *rand.Rand) bool {
		o := pick(rng, c.owners)
		since, flips := o.current(), c.tally.get(corrupted.on(openHop))
		reply, err := c.provingClient(c.reader, anyTransport(rng)).Exchange(ctx, txtQuery(o.Name))
		if err != nil {
			return false
		}
		if says(refusal.OwnerWrong).isIn(reply) {
			c.tally.add(ownerRefused)
		}
		isFalse := func(rr dns.RR) bool {
			return !strings.EqualFold(rr.Header().Name, o.Name) || !o.mayHave(dns.Field(rr, 1), since)
		}
		found := reply.Err() == nil && len(reply.Msg.Answer) == 1
		// Absence is not proven, so a flipped bit can hide a record. Nothing else may.
		mayLack := reply.Msg.Rcode == dns.RcodeServerFailure || since < 0 || flips != c.tally.get(corrupted.on(openHop))
		if slices.ContainsFunc(reply.Msg.Answer, isFalse) || !found && !mayLack {
			c.ledger.noteBroken("answers that the owner's signature should have stopped", o.Name+": "+answerText(reply.Msg))
		}
		return found
	}}
}

// checkOwners compares the owners' updates with all that their zone has ever held.
func (c *chain) checkOwners(t *testing.T, primary *client.Client, found findings) {
	records, _, err := fetch(t.Context(), primary, testpeer.IXFR(ownedZone, 1))
	if err != nil {
		t.Fatalf("reading the journal of the owners' zone: %v", err)
	}
	held := map[string]bool{}
	for _, rr := range records {
		if rr.Header().Rrtype == dns.TypeTXT {
			held[dns.Field(rr, 1)] = true
		}
	}
	for _, o := range c.owners {
		for n, acknowledged := range o.acknowledged {
			found.note(acknowledged && !held[o.text(n)], "owners' acknowledged updates lost", o.text(n))
			delete(held, o.text(n))
		}
	}
	for text := range held {
		found.note(true, "records that no owner has signed", text)
	}
}
