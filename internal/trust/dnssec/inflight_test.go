package dnssec

import (
	"context"
	"errors"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/miekg/dns"

	"github.com/sig0proxy/sig0proxy/internal/format/wire"
)

const (
	roundTrip    = 10 * time.Millisecond
	chainQueries = 3 // test. DNSKEY, child.test. DS and child.test. DNSKEY
)

// A clientGroup is clients that ask for one signed name, a round trip away from the tree.
type clientGroup struct {
	*tree
	answer *dns.Msg

	sync.WaitGroup
	mu    sync.Mutex
	units int
}

func newClientGroup(t *testing.T) *clientGroup {
	tr := newTree(t)
	return &clientGroup{tree: tr, answer: &dns.Msg{Answer: tr.child.sign(hostA)}}
}

func (c *clientGroup) resolver() Resolver {
	return Resolver{
		Fetch: QueryFunc(func(ctx context.Context, name wire.Name, rrtype uint16) (*Reply, error) {
			time.Sleep(roundTrip)
			c.mu.Lock()
			defer c.mu.Unlock()
			return c.query(ctx, name, rrtype)
		}).Fetch,
		Work: func(units int, do func()) error {
			c.mu.Lock()
			defer c.mu.Unlock()
			c.units += units
			if do != nil {
				do()
			}
			return nil
		},
	}
}

// ask returns once the client is waiting for something.
func (c *clientGroup) ask(resolver Resolver, want string) {
	message := pack(c.t, c.answer)
	c.Go(func() {
		if got := summary(c.validateQuery(resolver, host, dns.TypeA, Options{}, message)); got != want {
			c.t.Errorf("got %q, want %q", got, want)
		}
	})
	synctest.Wait()
}

func TestClientsShareAColdChain(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		const clients = 50
		c, began := newClientGroup(t), time.Now()
		for range clients {
			c.ask(c.resolver(), "NOERROR AD A.")
		}
		c.Wait()
		// Each link costs a query and a signature, and each answer a signature.
		if len(c.asked) != chainQueries || c.units != 2*chainQueries+clients || time.Since(began) != chainQueries*roundTrip {
			t.Errorf("%d queries, %d units, %s", len(c.asked), c.units, time.Since(began))
		}
	})
}

func TestOneClientsFailureIsNotShared(t *testing.T) {
	for name, stall := range map[string]time.Duration{"it fails": roundTrip, "it hangs": time.Hour} {
		t.Run(name, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				c, began := newClientGroup(t), time.Now()
				c.ask(Resolver{Work: func(int, func()) error {
					time.Sleep(stall)
					return errors.New("over budget")
				}}, "over budget")
				got := summary(c.validateQuery(c.resolver(), host, dns.TypeA, Options{}, pack(t, c.answer)))
				if took := time.Since(began); got != "NOERROR AD A." || took != min(stall, maxWait)+chainQueries*roundTrip {
					t.Errorf("%s after %s", got, took)
				}
				c.Wait()
			})
		})
	}
}

// The reply to a query for a chain may be signed with a KEY that needs the same chain.
func TestAKeyLookupDoesNotWaitForTheChainThatNeedsIt(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		c, began := newClientGroup(t), time.Now()
		c.ask(Resolver{Fetch: func(ctx context.Context, q Question, check func(*Reply) error) error {
			c.expect(host, &dns.Msg{Answer: c.child.sign(hostKey)}, "present")
			return QueryFunc(c.query).Fetch(ctx, q, check)
		}}, "NOERROR AD A.")
		c.Wait()
		if time.Since(began) != 0 {
			t.Errorf("it waited %s", time.Since(began))
		}
	})
}
