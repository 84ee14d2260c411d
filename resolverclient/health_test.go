package resolverclient

import (
	"bytes"
	"crypto/tls"
	"errors"
	"sync/atomic"
	"testing"
	"time"

	"github.com/miekg/dns"

	"github.com/sig0proxy/sig0proxy/internal/format/wire"
	"github.com/sig0proxy/sig0proxy/internal/testpeer"
)

// probing returns a config with frequent probes, and the causes that OnHealth is told
// for one upstream.
func probing(p *peer) (Config, chan error) {
	causes := make(chan error, 100)
	return Config{InOrder: true, ProbeInterval: 100 * time.Millisecond, OnHealth: func(upstream string, cause error) {
		if upstream == p.String() {
			causes <- cause
		}
	}}, causes
}

func awaitCause(t *testing.T, causes chan error, wanted func(error) bool) {
	t.Helper()
	testpeer.Eventually(t, "a change of health", func() bool { return len(causes) > 0 && wanted(<-causes) })
}

func isUp(cause error) bool   { return cause == nil }
func isDown(cause error) bool { return cause != nil }
func isLoop(cause error) bool { return errors.Is(cause, ErrLoop) }

func TestFailoverInOrderAndBack(t *testing.T) {
	testpeer.Each(t, transports, func(t *testing.T, transport string) {
		first, second := newPeer(t, transport, answer), newPeer(t, transport, answer)
		config, causes := probing(first)
		c := newClient(t, config, first, second)
		testpeer.Eventually(t, "the first probes", func() bool { return c.Health()[0].Replies >= 2 })
		reach(t, c, update(), first)

		first.stop()
		expectFrom(t, ask(t, c, query("a.test")), second)
		awaitCause(t, causes, isDown)
		testpeer.Eventually(t, "Health to say so", func() bool { return c.Health()[0].Down != nil })
		expectFrom(t, ask(t, c, update()), second)

		first.start(t)
		awaitCause(t, causes, isUp)
		reach(t, c, update(), first)
	})
}

func TestSilentUpstreamIsHedgedAndThenAvoided(t *testing.T) {
	testpeer.Each(t, transports, func(t *testing.T, transport string) {
		var loopProbed atomic.Bool // That is the last of the first probes. Its reply may come too late to count.
		silent, good := newPeer(t, transport, func(p packet) {
			answer(p)
			if wire.Has(p.msg, wire.FlagRD) {
				loopProbed.Store(true)
			}
		}), newPeer(t, transport, answer)
		config, causes := probing(silent)
		config.ProbeInterval = time.Hour // The overdue reply must ask for one.
		c := newClient(t, config, silent, good)
		testpeer.Eventually(t, "the first probes", func() bool {
			probed, h := loopProbed.Load(), c.Health()
			c.shards[0].mu.Lock()
			defer c.shards[0].mu.Unlock()
			return probed && len(c.shards[0].calls) == 0 && h[0].Down == nil && h[1].Down == nil && min(h[0].Replies, h[1].Replies) > 0
		})
		for len(causes) > 0 { // On a busy machine a first probe may have been late.
			t.Log("before the silence:", <-causes)
		}
		silent.follow(silence)
		expectFrom(t, ask(t, c, query("a.test")), good)
		awaitCause(t, causes, isDown)
		testpeer.Eventually(t, "only the silent one to be down", func() bool {
			h := c.Health()
			return h[0].Down != nil && h[1].Down == nil
		})
		expectFrom(t, ask(t, c, update()), good)
	})
}

func TestSlowReplyStillCountsAfterAHedge(t *testing.T) {
	t.Parallel()
	slow, other := newPeer(t, "udp", silence), newPeer(t, "udp", silence)
	r := begin(newClient(t, Config{InOrder: true}, slow, other), query("a.test"))
	other.await(t, 1)
	answer(slow.requests()[0])
	expectFrom(t, r.reply(t), slow)
}

func TestRetriesTakeTurns(t *testing.T) {
	t.Parallel()
	first, second := newPeer(t, "udp", silence), newPeer(t, "udp", silence)
	r := begin(newClient(t, Config{InOrder: true}, first, second), query("a.test"))
	answer(second.await(t, 2)[1])
	expectFrom(t, r.reply(t), second)
}

func TestChoiceByLatency(t *testing.T) {
	t.Parallel()
	slow, fast := newPeer(t, "udp", func(p packet) { time.AfterFunc(300*time.Millisecond, func() { answer(p) }) }), newPeer(t, "udp", answer)
	c := newClient(t, Config{}, slow, fast)
	for range 50 {
		ask(t, c, query("a.test"))
	}
	if h := c.Health(); len(slow.requests()) > 25 || h[0].Latency == 0 {
		t.Errorf("the slow one got %d of 50: %+v", len(slow.requests()), h)
	}
	expectFrom(t, ask(t, c, update()), slow)
}

func TestRefusedProbeShowsALiveServer(t *testing.T) {
	t.Parallel()
	probes := make(chan []byte, 1000)
	p := downPeer(t, "udp", func(p packet) {
		probes <- p.msg
		p.send(testpeer.Reply(p.msg, dns.RcodeRefused))
	})
	config, causes := probing(p)
	config.ProbeZone = "zone.test"
	c := newClient(t, config, p)
	awaitCause(t, causes, isDown)
	p.start(t)
	awaitCause(t, causes, isUp)
	if name := testpeer.Unpack(<-probes).Question[0].Name; c.Health()[0].Down != nil || !dns.IsSubDomain("zone.test.", name) {
		t.Errorf("after probes for %s: %+v", name, c.Health())
	}
}

func TestUpstreamComesBackWithoutProbes(t *testing.T) {
	t.Parallel()
	first, second := downPeer(t, "tcp", answer), newPeer(t, "tcp", answer)
	c := newClient(t, Config{}, first, second)
	expectFrom(t, ask(t, c, update()), second)
	first.start(t)
	reach(t, c, update(), first)
}

func TestKillingOneOfTwoLosesNoQuery(t *testing.T) {
	testpeer.Each(t, transports, func(t *testing.T, transport string) {
		doomed, survivor := newPeer(t, transport, answer), newPeer(t, transport, answer)
		c, results := newClient(t, Config{InOrder: true}, doomed, survivor), make([]result, 50)
		reach(t, c, query("a.test"), doomed)
		doomed.follow(silence)
		for i := range results {
			results[i] = begin(c, query("a.test"))
			if i == len(results)/2 {
				doomed.await(t, 2)
				doomed.stop()
			}
		}
		for _, r := range results {
			expectFrom(t, r.reply(t), survivor)
		}
	})
}

func TestLoopIsDetectedAndSoIsItsEnd(t *testing.T) {
	t.Parallel()
	var client atomic.Pointer[Client]
	looping := newPeer(t, "udp", func(p packet) {
		var m wire.Message
		// Like a resolver, it passes on only recursive queries, and changes their case.
		if c := client.Load(); c != nil && m.Scan(p.msg, 0) == nil && wire.Has(p.msg, wire.FlagRD) {
			c.Returned(bytes.ToUpper(m.RawQName()), m.QType)
		}
		if client.Load() != nil {
			answer(p)
		}
	})
	config, causes := probing(looping)
	c := newClient(t, config, looping)
	client.Store(c)
	awaitCause(t, causes, isLoop)
	for _, q := range []Query{query("a.test"), update()} {
		if e := <-begin(c, q); !isLoop(e.err) || !errors.Is(e.err, ErrNotSent) || len(looping.requests()) > 0 || !isLoop(c.Health()[0].Down) {
			t.Errorf("%v; %+v", e.err, c.Health())
		}
	}
	if _, err := c.Transfer(t.Context(), Query{Message: testpeer.Query("a.test", dns.TypeAXFR)}); !isLoop(err) {
		t.Errorf("a transfer: %v", err)
	}

	looping.follow(answer)
	awaitCause(t, causes, isUp)
	ask(t, c, query("a.test"))
}

func TestOthersProbesAreNoLoop(t *testing.T) {
	t.Parallel()
	p := newPeer(t, "udp", answer)
	ours, theirs := newClient(t, Config{}, p), newClient(t, Config{}, p)
	var m wire.Message
	if err := m.Scan(theirs.upstreams[0].probe.query(0, 0).Message, 0); err != nil {
		t.Fatal(err)
	}
	if ours.Returned(m.RawQName(), m.QType) || ours.Returned(nil, m.QType) || !theirs.Returned(m.RawQName(), m.QType) {
		t.Error("a probe is not known by its sender alone")
	}
}

func TestSlowHandshakeIsAwaitedWhenThereIsNoOtherUpstream(t *testing.T) {
	t.Parallel()
	slow := downPeer(t, "tls", answer)
	slow.config.GetConfigForClient = func(*tls.ClientHelloInfo) (*tls.Config, error) {
		time.Sleep(dialTimeout + firstRetry)
		return nil, nil
	}
	slow.start(t)
	near := newPeer(t, "tcp", answer)
	alone := begin(newClient(t, Config{}, slow), update())
	expectFrom(t, ask(t, newClient(t, Config{}, slow, near), update()), near)
	alone.reply(t)
}
