package resolverclient

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"maps"
	"net"
	"slices"
	"sync/atomic"
	"testing"
	"time"

	"github.com/miekg/dns"

	"github.com/sig0proxy/sig0proxy/internal/format/wire"
	"github.com/sig0proxy/sig0proxy/internal/testpeer"
)

// longTimeout is long because it matters only on failure.
const longTimeout = 30 * time.Second

func TestEveryTransport(t *testing.T) {
	testpeer.Each(t, transports, func(t *testing.T, transport string) {
		p := newPeer(t, transport, answer)
		q := query("MiXed.test")
		before := bytes.Clone(q.Message)
		reply := ask(t, newClient(t, Config{}, p), q)
		sent := p.requests()[0].msg
		if !bytes.Equal(sent[2:], before[2:]) || !bytes.Equal(q.Message, before) || !bytes.Equal(reply.Message[2:], testpeer.Answer(sent)[2:]) {
			t.Errorf("sent %x for %x, and got %x", sent, before, reply.Message)
		}
		if reply.Stream != (transport != "udp") || reply.Certified != p.IsEncrypted() || reply.Keyed {
			t.Errorf("%+v", *reply.Channel)
		}
	})
}

func TestUpstreamCount(t *testing.T) {
	a := testpeer.Must(ParseAddress(testpeer.FreeAddr(t).String()))
	for _, n := range []int{0, maxUpstreams + 1} {
		if _, err := New(Config{Upstreams: slices.Repeat([]Address{a}, n)}); err == nil {
			t.Errorf("%d upstreams are accepted", n)
		}
	}
	if h := newClient(t, Config{Upstreams: []Address{a, a}}).Health(); len(h) != 1 {
		t.Errorf("one upstream listed twice is %v", h)
	}
}

func TestIDsAreRandomAndPortsRotate(t *testing.T) {
	t.Parallel()
	p := newPeer(t, "udp", answer)
	c, q := newClient(t, Config{}, p), query("a.test")
	for range ports*portUses + 1 {
		ask(t, c, q)
	}
	steps, sent := map[uint16]bool{}, p.requests()
	for i := range 1000 {
		steps[wire.ID(sent[i+1].msg)-wire.ID(sent[i].msg)] = true
	}
	if sockets := p.bySocket(); len(steps) < 950 || len(sockets) <= ports {
		t.Errorf("%d different steps between 1000 IDs; ports: %v", len(steps), sockets)
	}
}

func TestOnlyAMatchingReplyCounts(t *testing.T) {
	testpeer.Each(t, []string{"udp", "tcp"}, func(t *testing.T, transport string) {
		c := newClient(t, Config{}, newPeer(t, transport, func(p packet) {
			id, wrong := wire.ID(p.msg), testpeer.Reply(p.msg, dns.RcodeNameError)
			p.send([]byte("short"))
			p.send(p.msg)
			p.send(testpeer.WithID(wrong, id+1))
			p.send(testpeer.WithID(testpeer.Reply(testpeer.Query("b.test", dns.TypeA), dns.RcodeNameError), id))
			p.send(testpeer.WithID(testpeer.Reply(testpeer.Query("a.test", dns.TypeMX), dns.RcodeNameError), id))
			if addr, ok := bytes.CutPrefix([]byte(p.from), []byte("udp ")); ok {
				stranger := testpeer.Must(net.Dial("udp", string(addr)))
				_, _ = stranger.Write(wrong)
				_ = stranger.Close()
			}
			answer(p)
		}))
		if status := testpeer.Status(ask(t, c, query("a.test")).Message); status != "NOERROR" {
			t.Errorf("took a reply with %s", status)
		}
	})
}

func TestBadHTTPResponses(t *testing.T) {
	t.Parallel()
	for name, reply := range map[string]func([]byte) []byte{
		"empty":      func([]byte) []byte { return []byte{} },
		"another ID": func(msg []byte) []byte { return testpeer.WithID(testpeer.Answer(msg), wire.ID(msg)+1) },
		"too long":   func(msg []byte) []byte { return append(testpeer.Answer(msg), make([]byte, wire.MaxSize)...) },
	} {
		c := newClient(t, Config{}, newPeer(t, "https", func(p packet) { p.send(reply(p.msg)) }))
		if e := <-begin(c, query("a.test")); !errors.Is(e.err, errNoMatch) {
			t.Errorf("%s: %v", name, e.err)
		}
	}
}

func TestRejectedReplyLeavesRoomForTheRealOne(t *testing.T) {
	testpeer.Each(t, []string{"udp", "tcp"}, func(t *testing.T, transport string) {
		forge := func(p packet) { p.send(testpeer.Reply(p.msg, dns.RcodeNameError)) }
		forged := errors.New("forged")
		judge := func(r Reply) error {
			if wire.Rcode(r.Message) != dns.RcodeSuccess {
				return forged
			}
			return nil
		}
		p := newPeer(t, transport, func(p packet) { forge(p); answer(p) })
		c, q := newClient(t, Config{}, p), query("a.test")
		if _, err := c.Exchange(t.Context(), q, judge); err != nil {
			t.Error(err)
		}
		p.follow(forge)
		q.Timeout = 2 * time.Second
		if _, err := c.Exchange(t.Context(), q, judge); !errors.Is(err, forged) || !errors.Is(err, ErrTimeout) {
			t.Errorf("with only forgeries: %v", err)
		}
	})
}

func TestAReplyThatFindsNoRoomIsNotJudged(t *testing.T) {
	testpeer.Each(t, transports, func(t *testing.T, transport string) {
		c, q, full := newClient(t, Config{}, newPeer(t, transport, answer)), query("a.test"), errors.New("full")
		var asked atomic.Int64
		q.MakeRoom = func(size int) error { asked.Store(int64(size)); return nil }
		if reply, err := c.Exchange(t.Context(), q, acceptAll); err != nil || int(asked.Load()) != len(reply.Message) {
			t.Errorf("room for %d bytes was asked for, and %d came: %v", asked.Load(), len(reply.Message), err)
		}
		q.MakeRoom = func(int) error { return full }
		_, err := c.Exchange(t.Context(), q, func(Reply) error { t.Error("it was judged"); return nil })
		if !errors.Is(err, full) || errors.Is(err, ErrNotSent) || c.Health()[0].Down != nil {
			t.Errorf("got %v, and the upstream is %+v", err, c.Health()[0])
		}
	})
}

// The worst case is the same question under the same fixed ID.
func TestLateReplyIsNotGivenToALaterQuery(t *testing.T) {
	testpeer.Each(t, transports, func(t *testing.T, transport string) {
		p := newPeer(t, transport, silence)
		c, q := newClient(t, Config{}, p), query("a.test")
		q.KeepID, q.ZeroForQUIC = true, true
		ctx, cancel := context.WithCancel(t.Context())
		given := make(chan error)
		go func() {
			_, err := c.Exchange(ctx, q, acceptAll)
			given <- err
		}()
		first := p.await(t, 1)[0]
		cancel()
		if err := <-given; !errors.Is(err, context.Canceled) {
			t.Fatal(err)
		}
		q.Message = testpeer.WithFlags(q.Message, wire.FlagCD)
		p.follow(func(p packet) {
			if wire.Has(p.msg, wire.FlagCD) {
				first.send(testpeer.Reply(first.msg, dns.RcodeNameError))
				answer(p)
			}
		})
		if status := testpeer.Status(ask(t, c, q).Message); status != "NOERROR" {
			t.Errorf("got the earlier query's %s", status)
		}
	})
}

func TestEqualFixedIDsAreNotConfused(t *testing.T) {
	testpeer.Each(t, transports, func(t *testing.T, transport string) {
		p := newPeer(t, transport, silence)
		c, results := newClient(t, Config{}, p), make([]result, 20)
		id := map[bool]uint16{false: 7}[p.IsQUIC()]
		for i := range results { // They differ only in what follows the question.
			msg := testpeer.WithEDNS(testpeer.WithID(testpeer.Query("a.test", dns.TypeA), id), uint16(1000+i))
			results[i] = begin(c, Query{Message: msg, KeepID: true})
		}
		echo := func(p packet) { p.send(testpeer.WithFlags(p.msg, wire.FlagQR)) }
		p.await(t, len(results))
		p.follow(echo)
		for _, pk := range slices.Backward(p.requests()) {
			echo(pk)
		}
		for i, r := range results {
			if m := testpeer.Unpack(r.reply(t).Message); m.Id != id || int(m.IsEdns0().UDPSize()) != 1000+i {
				t.Errorf("query %d got\n%v", i, m)
			}
		}
	})
}

func TestPipelinedQueriesDoNotWaitForEachOther(t *testing.T) {
	testpeer.Each(t, []string{"tcp", "tls"}, func(t *testing.T, transport string) {
		p := newPeer(t, transport, func(p packet) {
			if !bytes.Contains(p.msg, []byte("slow")) {
				answer(p)
			}
		})
		c, results := newClient(t, Config{}, p), make([]result, 500)
		slow := begin(c, query("slow.test"))
		for i := range results {
			results[i] = begin(c, query(fmt.Sprintf("%d.test", i)))
		}
		for i, r := range results {
			if name := testpeer.Unpack(r.reply(t).Message).Answer[0].Header().Name; name != fmt.Sprintf("%d.test.", i) {
				t.Errorf("query %d got %s", i, name)
			}
		}
		if most := slices.Max(slices.Collect(maps.Values(p.bySocket()))); len(slow) > 0 || most < pipelineDepth {
			t.Errorf("the slow query has ended: %v; connections: %v", len(slow) > 0, p.bySocket())
		}
	})
}

func TestLostDatagramIsSentAgain(t *testing.T) {
	t.Parallel()
	var count atomic.Int32
	c := newClient(t, Config{}, newPeer(t, "udp", func(p packet) {
		if count.Add(1) > 2 {
			answer(p)
		}
	}))
	ask(t, c, query("a.test"))
}

func TestRetriesAreBounded(t *testing.T) {
	t.Parallel()
	p := newPeer(t, "udp", silence)
	e := <-begin(newClient(t, Config{Timeout: 3500 * time.Millisecond}, p), query("a.test"))
	if !errors.Is(e.err, ErrTimeout) || errors.Is(e.err, ErrNotSent) || len(p.requests()) > 3 {
		t.Errorf("%v after %d copies", e.err, len(p.requests()))
	}
}

func TestServerThatClosesAfterOneQuery(t *testing.T) {
	testpeer.Each(t, []string{"tcp", "tls"}, func(t *testing.T, transport string) {
		c := newClient(t, Config{}, newPeer(t, transport, func(p packet) { answer(p); p.hangUp() }))
		results := make([]result, 30)
		for i := range results {
			results[i] = begin(c, query("a.test"))
		}
		for _, r := range results {
			r.reply(t)
			ask(t, c, query("b.test"))
		}
	})
}

func TestQueryOnAClosedConnectionIsRetried(t *testing.T) {
	testpeer.Each(t, streams, func(t *testing.T, transport string) {
		var count atomic.Int32
		p := newPeer(t, transport, func(p packet) {
			if count.Add(1) == 2 {
				p.hangUp()
			} else {
				answer(p)
			}
		})
		c := newClient(t, Config{}, p)
		ask(t, c, query("a.test"))
		ask(t, c, query("b.test"))
		p.follow(func(p packet) { p.hangUp() })
		if e := <-begin(c, query("c.test")); e.err == nil || errors.Is(e.err, ErrTimeout) {
			t.Errorf("with a server that always hangs up: %v", e.err)
		}
	})
}

func TestConnectionWhoseWriterHasFailedIsPassedOver(t *testing.T) {
	t.Parallel()
	c := newClient(t, Config{}, newPeer(t, "tcp", answer))
	ask(t, c, query("a.test"))
	c.shards[0].mu.Lock()
	for conn := range c.shards[0].conns {
		conn.link.(tcpLink).out.Discard()
	}
	c.shards[0].mu.Unlock()
	ask(t, c, query("b.test"))
}

func TestClose(t *testing.T) {
	testpeer.Each(t, transports, func(t *testing.T, transport string) {
		p := newPeer(t, transport, silence)
		c := newClient(t, Config{}, p)
		waiting := begin(c, query("a.test"))
		p.await(t, 1)
		c.Close()
		if e := <-waiting; !errors.Is(e.err, errClosed) || errors.Is(e.err, ErrNotSent) || len(waiting) > 0 {
			t.Errorf("a call in progress: %v", e.err)
		}
		if e := <-begin(c, query("a.test")); !errors.Is(e.err, ErrNotSent) {
			t.Errorf("a later call: %v", e.err)
		}
		if n := len(c.socketSlots) + len(c.openSessions()); n > 0 {
			t.Errorf("%d sockets are open", n)
		}
	})
}

func TestIdleConnectionsClose(t *testing.T) {
	t.Parallel()
	c := newClient(t, Config{}, newPeer(t, "tls", answer))
	ask(t, c, query("a.test"))
	ask(t, c, update())
	testpeer.Eventually(t, "the connections to close", func() bool { return len(c.openSessions()) == 0 })
}

type signal chan error

func (signal) Accept(Reply) bool         { return true }
func (s signal) Done(_ Reply, err error) { s <- err }

// Replacing a port allocates, once in a thousand queries.
func TestQueryDoesNotAllocate(t *testing.T) {
	if testpeer.RaceEnabled() {
		t.Skip("the race detector allocates")
	}
	server := testpeer.BIND(t, testpeer.Authority{Zones: []testpeer.Zone{{Name: "zone.test"}}})
	c, done := newClient(t, Config{Upstreams: []Address{testpeer.Must(ParseAddress(server.Addr.String()))}}), make(signal, 1)
	for _, stream := range []bool{false, true} {
		call := &Call{Query: query("ns.zone.test"), Handler: done}
		call.Stream = stream
		if n := testing.AllocsPerRun(2000, func() {
			c.Start(call)
			if err := <-done; err != nil {
				t.Fatal(err)
			}
		}); n != 0 {
			t.Errorf("stream %v: %v allocations", stream, n)
		}
	}
}
