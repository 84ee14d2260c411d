package resolverclient

import (
	"bytes"
	"io"
	"net"
	"slices"
	"sync"
	"testing"
	"time"

	"github.com/miekg/dns"

	"github.com/sig0proxy/sig0proxy/internal/format/wire"
	"github.com/sig0proxy/sig0proxy/internal/testpeer"
)

// onEveryShard keeps c busy until each of its shards has had a query answered by p.
func onEveryShard(t *testing.T, c *Client, p *peer, meanwhile func()) {
	t.Helper()
	seen := map[*shard]bool{}
	testpeer.Eventually(t, "every shard to reach "+p.String(), func() bool {
		var wg sync.WaitGroup
		calls, from := make([]Call, 2*len(c.shards)), make([]event, 2*len(c.shards))
		for i := range calls {
			wg.Go(func() {
				r := make(result, 1)
				calls[i] = Call{Query: query("a.test"), Handler: r}
				c.Start(&calls[i])
				from[i] = <-r
			})
		}
		meanwhile()
		wg.Wait()
		for i, e := range from {
			if e.err != nil {
				t.Fatal(e.err)
			} else if e.reply.Upstream == p.String() {
				seen[calls[i].shard] = true
			}
		}
		return len(seen) == len(c.shards)
	})
}

func TestShardsFailOverAsOne(t *testing.T) {
	testpeer.Each(t, []string{"udp", "tcp", "https"}, func(t *testing.T, transport string) {
		first, second := newPeer(t, transport, answer), newPeer(t, transport, answer)
		config, causes := probing(first)
		config.Cores, config.shardLoad = 3*coresPerShard, 1
		c := newClient(t, config, first, second)
		onEveryShard(t, c, first, func() {})
		onEveryShard(t, c, second, first.stop)
		awaitCause(t, causes, isDown)
		if len(causes) > 0 && isDown(<-causes) {
			t.Error("it was reported down twice")
		}
		first.start(t)
		onEveryShard(t, c, first, func() {})
		c.Close()
		if len(c.socketSlots) > 0 {
			t.Errorf("%d connections are open", len(c.socketSlots))
		}
	})
}

func TestOnlyABusyClientSpreadsAndOnlyQueries(t *testing.T) {
	t.Parallel()
	p := newPeer(t, "tcp", answer)
	c, fixed := newClient(t, Config{Cores: 3 * coresPerShard, shardLoad: 1}, p), query("a.test")
	fixed.KeepID = true
	onEveryShard(t, c, p, func() {
		_, forUpdate := c.assign(new(update()))
		_, forFixedID := c.assign(&fixed)
		if forUpdate != c.shards[0] || forFixedID != c.shards[0] {
			t.Error("a call has left the shard that knows its turn and its ID")
		}
	})
	testpeer.Eventually(t, "one shard to take all again", func() bool { return c.shardsInUse.Load() == 1 })

	p = newPeer(t, "tcp", answer)
	c = newClient(t, Config{Cores: 64}, p)
	for range 100 {
		ask(t, c, query("a.test"))
	}
	if i := slices.IndexFunc(c.shards[1:], func(s *shard) bool {
		s.mu.Lock()
		defer s.mu.Unlock()
		return len(s.conns) > 0
	}); i >= 0 {
		t.Errorf("a quiet client uses shard %d", i+1)
	}
}

// A scanner does as much under the lock as the proxy does for a plain query.
type scanner struct {
	reply    wire.Message
	answered int
}

func (s *scanner) Accept(r Reply) bool {
	return s.reply.ScanLoosely(r.Message, wire.TypeSIGZERO) == nil
}

func (s *scanner) Done(_ Reply, err error) {
	if err == nil {
		s.answered++
	}
}

// BenchmarkLock measures how long a query holds its shard's lock, once to start and once for
// its reply. It times the whole of both steps, and so errs on the long side. The queries
// leave through real sockets, to a peer that ignores them, and the replies are handed in.
//
// Divide a query's CPU time by the result to get the number of cores that one lock can serve.
func BenchmarkLock(b *testing.B) {
	for _, transport := range []string{"udp", "tcp"} {
		b.Run(transport, func(b *testing.B) {
			c := testpeer.Must(New(Config{Upstreams: []Address{deafPeer(b, transport)}}))
			defer c.Close()
			s, handler, calls := c.shards[0], new(scanner), make([]Call, 100)
			q, channel := query("host.example.test"), new(Channel)
			reply := testpeer.Reply(q.Message, dns.RcodeSuccess, "host.example.test. 60 A 192.0.2.1")
			for i := range calls {
				calls[i] = Call{Query: Query{Message: bytes.Clone(q.Message)}, Handler: handler}
			}
			var held time.Duration
			for b.Loop() {
				began := time.Now()
				for i := range calls {
					c.Start(&calls[i])
				}
				held += time.Since(began)
				time.Sleep(time.Microsecond) // The queries leave.
				s.mu.Lock()
				var sent [100]attempt
				for i := range calls {
					sent[i] = calls[i].attempts[0]
				}
				s.mu.Unlock()
				began = time.Now()
				for i := range sent {
					wire.SetID(reply, sent[i].id)
					s.deliver(sent[i].conn, Reply{reply, channel})
				}
				held += time.Since(began)
			}
			if handler.answered != b.N*len(calls) {
				b.Fatalf("%d of %d were answered", handler.answered, b.N*len(calls))
			}
			b.ReportMetric(0, "ns/op")
			b.ReportMetric(float64(held)/float64(handler.answered), "ns-held/query")
		})
	}
}

func deafPeer(b *testing.B, transport string) Address {
	addr := testpeer.FreeAddr(b).String()
	udp, tcp := testpeer.Must(net.ListenPacket("udp", addr)), testpeer.Must(net.Listen("tcp", addr))
	b.Cleanup(func() { _, _ = udp.Close(), tcp.Close() })
	go func() {
		for conn, err := tcp.Accept(); err == nil; conn, err = tcp.Accept() {
			go func() {
				defer conn.Close()
				_, _ = io.Copy(io.Discard, conn)
			}()
		}
	}()
	return testpeer.Must(ParseAddress(transport + "://" + addr))
}
