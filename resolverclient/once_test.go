package resolverclient

import (
	"context"
	"crypto"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"
	"io"
	"maps"
	"net"
	"slices"
	"sync/atomic"
	"testing"
	"time"

	"github.com/sig0proxy/sig0proxy/internal/socket/outbox"
	"github.com/sig0proxy/sig0proxy/internal/testpeer"
)

func TestOnceIsNeverSentTwice(t *testing.T) {
	testpeer.Each(t, transports, func(t *testing.T, transport string) {
		for name, script := range map[string]func(packet){
			"silence":    silence,
			"hanging up": func(p packet) { p.hangUp() },
			"nonsense":   func(p packet) { p.send([]byte("nonsense")) },
		} {
			t.Run(name, func(t *testing.T) {
				t.Parallel()
				first, second := newPeer(t, transport, answer), newPeer(t, transport, answer)
				c, q := newClient(t, Config{}, first, second), update()
				q.Stream = transport != "udp"
				reach(t, c, q, first) // A connection that has served is the most likely to cause a retry.
				awaitKeepsOpen(t, c, transport)
				elsewhere := len(second.requests())
				first.follow(script)
				q.Timeout = 2 * time.Second
				e := <-begin(c, q)
				if e.err == nil || errors.Is(e.err, ErrNotSent) || len(first.await(t, 2)) != 2 || len(second.requests()) != elsewhere {
					t.Errorf("%v; the upstreams got %d and %d", e.err, len(first.requests())-1, len(second.requests())-elsewhere)
				}
			})
		}
	})
}

func awaitKeepsOpen(t *testing.T, c *Client, transport string) {
	testpeer.Eventually(t, "the connection to prove lasting", func() bool {
		c.shards[0].mu.Lock()
		defer c.shards[0].mu.Unlock()
		return transport == "udp" || c.shards[0].streamPools[0].observed.keepsOpen
	})
}

// net/http would post again after this reset.
func TestOnceSurvivesAnHTTP2ProtocolError(t *testing.T) {
	t.Parallel()
	p := downPeer(t, "https", nil)
	var posts atomic.Int32
	p.accept(p.listen(t), func(conn net.Conn) {
		const prefaceSize, emptySettings, data = 24, "\x00\x00\x00\x04\x00\x00\x00\x00\x00", 0
		_, _ = io.CopyN(io.Discard, conn, prefaceSize)
		_, _ = io.WriteString(conn, emptySettings)
		for header := make([]byte, 9); ; {
			if _, err := io.ReadFull(conn, header); err != nil {
				return
			}
			size, _ := io.CopyN(io.Discard, conn, int64(header[1])<<8|int64(header[2]))
			if header[3] == data && size > 0 {
				posts.Add(1)
				_, _ = io.WriteString(conn, "\x00\x00\x04\x03\x00"+string(header[5:])+"\x00\x00\x00\x01")
			}
		}
	})
	q := update()
	q.Timeout = 5 * time.Second
	if e := <-begin(newClient(t, Config{}, p), q); e.err == nil || errors.Is(e.err, ErrNotSent) || posts.Load() != 1 {
		t.Errorf("%v after %d posts", e.err, posts.Load())
	}
}

func TestOnceMovesOnOnlyIfItNeverLeft(t *testing.T) {
	testpeer.Each(t, transports, func(t *testing.T, transport string) {
		down, up, last := downPeer(t, transport, answer), newPeer(t, transport, answer), newPeer(t, transport, answer)
		expectFrom(t, ask(t, newClient(t, Config{}, down, up, last), update()), up)
		if len(up.requests()) != 1 || len(last.requests()) != 0 {
			t.Errorf("the upstreams got %d and %d", len(up.requests()), len(last.requests()))
		}
		if e := <-begin(newClient(t, Config{}, down, downPeer(t, transport, answer)), update()); !errors.Is(e.err, ErrNotSent) {
			t.Errorf("with all down: %v", e.err)
		}
	})
}

func TestOnceToAnUntrustedPeerIsNotSent(t *testing.T) {
	testpeer.Each(t, []string{"tls", "https", "https/1.1", "quic"}, func(t *testing.T, transport string) {
		p := newPeer(t, transport, answer)
		e := <-begin(newClient(t, Config{Roots: x509.NewCertPool}, p), update())
		if _, untrusted := errors.AsType[x509.UnknownAuthorityError](e.err); !untrusted || !errors.Is(e.err, ErrNotSent) || len(p.requests()) > 0 {
			t.Errorf("%v; the peer got %d", e.err, len(p.requests()))
		}
	})
}

func TestAnAnsweredExchangeWasSentWhateverItsJudgeSays(t *testing.T) {
	q := update()
	q.Timeout = 10 * tick
	judge := func(Reply) error {
		return fmt.Errorf("its own lookup: %w: %w", ErrNotSent, x509.UnknownAuthorityError{})
	}
	_, err := newClient(t, Config{}, newPeer(t, "tcp", answer)).Exchange(t.Context(), q, judge)
	if _, kept := errors.AsType[x509.UnknownAuthorityError](err); !kept || errors.Is(err, ErrNotSent) {
		t.Errorf("got %v", err)
	}
}

func TestOnceThatEndsWhileDiallingIsTakenBack(t *testing.T) {
	t.Parallel()
	p, trusted := newPeer(t, "tls", answer), make(chan struct{})
	c := newClient(t, Config{TrustKey: func(context.Context, crypto.PublicKey) bool { <-trusted; return true }}, p)
	q := update()
	q.Timeout = tick
	if e := <-begin(c, q); !errors.Is(e.err, ErrNotSent) || !errors.Is(e.err, ErrTimeout) {
		t.Errorf("at its deadline: %v", e.err)
	}
	ctx, cancel := context.WithTimeout(t.Context(), tick)
	defer cancel()
	for _, when := range []string{"during", "before"} {
		if _, err := c.Exchange(ctx, update(), acceptAll); !errors.Is(err, ErrNotSent) || !errors.Is(err, context.DeadlineExceeded) {
			t.Errorf("with a context that ends %s the call: %v", when, err)
		}
	}
	close(trusted)
	ask(t, c, update())
	if len(p.requests()) != 1 {
		t.Errorf("%d that were not sent have arrived", len(p.requests())-1)
	}
}

// Such a server gives no warning, and what is written as it closes may or may not
// have been read.
func TestOnceAvoidsAConnectionThatMayBeClosing(t *testing.T) {
	testpeer.Each(t, []string{"tcp", "tls"}, func(t *testing.T, transport string) {
		p := newPeer(t, transport, func(p packet) { answer(p); p.hangUp() })
		c := newClient(t, Config{}, p)
		for range 40 {
			ask(t, c, update())
		}
		if n := len(p.requests()); n != 40 {
			t.Errorf("%d arrived", n)
		}

		// The close has not been seen yet when the next update is due.
		p.follow(answer)
		ask(t, c, update())
		ask(t, c, update())
		if sent := p.requests(); sent[40].from == sent[41].from {
			t.Error("the connection was used again at once")
		}
	})
}

func TestOnceReusesConnectionsWithinCommonLimits(t *testing.T) {
	t.Parallel()
	p := newPeer(t, "tcp", answer)
	c := newClient(t, Config{}, p)
	ask(t, c, update())
	awaitKeepsOpen(t, c, "tcp")
	for range 300 {
		ask(t, c, update())
	}
	const dnsmasqLimit = 100
	if sockets := p.bySocket(); len(sockets) > 20 || slices.Max(slices.Collect(maps.Values(sockets))) >= dnsmasqLimit {
		t.Errorf("updates on each connection: %v", sockets)
	}
}

// It runs alone: its handshakes would keep those of other tests beyond dialTimeout.
func TestManyOnceAtATime(t *testing.T) {
	for _, transport := range streams {
		t.Run(transport, func(t *testing.T) {
			p := newPeer(t, transport, answer)
			c, results := newClient(t, Config{}, p), make([]result, 2*maxConns)
			for i := range results {
				results[i] = begin(c, update())
			}
			for _, r := range results {
				r.reply(t)
			}
			if n := len(p.requests()); n != len(results) {
				t.Errorf("%d arrived", n)
			}
		})
	}
}

func TestOnceWaitsItsTurn(t *testing.T) {
	t.Parallel()
	for _, keepID := range []bool{false, true} {
		gate := make(chan struct{})
		p := newPeer(t, "tcp", func(p packet) { <-gate; answer(p); p.hangUp() })
		c, results := newClient(t, Config{}, p), make([]result, maxConns+maxOnceConns)
		for i := range results {
			q := update()
			q.Message, q.KeepID = testpeer.WithID(q.Message, 7), keepID
			results[i] = begin(c, q)
		}
		close(gate)
		for _, r := range results {
			r.reply(t)
		}
		if n := len(p.requests()); n != len(results) {
			t.Errorf("%d of %d arrived", n, len(results))
		}
	}
}

func TestOnceThatEndsWhileWaitingIsNotSent(t *testing.T) {
	testpeer.Each(t, []string{"tls", "https", "https/1.1"}, func(t *testing.T, transport string) {
		p, gate := downPeer(t, transport, answer), make(chan struct{})
		p.config.GetConfigForClient = func(*tls.ClientHelloInfo) (*tls.Config, error) { <-gate; return nil, nil }
		p.start(t)
		c, results := newClient(t, Config{}, p), make([]result, 1)
		if transport == "tls" { // Behind these, the next ones wait in the queue.
			results = make([]result, maxOnceConns)
		}
		for i := range results {
			results[i] = begin(c, update())
		}
		late := update()
		late.Timeout = tick
		if e := <-begin(c, late); !errors.Is(e.err, ErrNotSent) || !errors.Is(e.err, ErrTimeout) {
			t.Errorf("at its deadline: %v", e.err)
		}
		ctx, cancel := context.WithTimeout(t.Context(), tick)
		defer cancel()
		if _, err := c.Exchange(ctx, update(), acceptAll); !errors.Is(err, ErrNotSent) {
			t.Errorf("when its context ends: %v", err)
		}
		close(gate)
		for _, r := range results {
			r.reply(t)
		}
		ask(t, c, update())
		if len(p.requests()) != len(results)+1 {
			t.Errorf("%d that were not sent have arrived", len(p.requests())-len(results)-1)
		}
	})
}

func TestLearningAServersLimitCostsOneUpdateAtMost(t *testing.T) {
	t.Parallel()
	const limit = 3
	var p *peer
	p = downPeer(t, "tcp", func(pk packet) {
		answer(pk)
		if p.bySocket()[pk.from] == limit {
			pk.hangUp()
		}
	})
	p.start(t)
	c, results := newClient(t, Config{}, p), make([]result, 3*maxOnceConns)
	ask(t, c, update())
	awaitKeepsOpen(t, c, "tcp")
	var lost []error
	for range 2 {
		for i := range results {
			results[i] = begin(c, update())
		}
		for _, r := range results {
			if e := <-r; e.err != nil {
				lost = append(lost, e.err)
			}
		}
	}
	if len(lost) > 1 {
		t.Errorf("%d were lost: %v", len(lost), lost[0])
	}
}

func TestRepliesOverUDPDoNotRaiseTheObservedLimit(t *testing.T) {
	t.Parallel()
	p := newPeer(t, "udp", answer)
	c := newClient(t, Config{}, p)
	for range 10 * ports {
		ask(t, c, query("a.test"))
	}
	ask(t, c, update())
	awaitKeepsOpen(t, c, "tcp")
	p.follow(silence)
	for range 3 * maxOnceConns {
		begin(c, update())
	}
	p.await(t, 10*ports+1+maxOnceConns)
	s := c.shards[0]
	s.mu.Lock()
	defer s.mu.Unlock()
	for conn := range s.conns {
		if n := conn.ids.Waiting(); n > 1 {
			t.Fatalf("%d updates wait on one connection, though none has had more than one reply", n)
		}
	}
}

func TestOnceThatWasQueuedButNeverWrittenTakesAnotherConnection(t *testing.T) {
	t.Parallel()
	p := newPeer(t, "tcp", answer)
	c := newClient(t, Config{}, p)
	ask(t, c, update())
	awaitKeepsOpen(t, c, "tcp")
	c.shards[0].mu.Lock()
	conn := c.shards[0].streamPools[0].onceConns[0]
	stuck := conn.link.(tcpLink)
	stuck.out.Discard()
	stuck.out = outbox.New(nil) // Nothing writes from it.
	conn.link, conn.queries = stuck, 0
	c.shards[0].mu.Unlock()
	r := begin(c, update())
	p.requests()[0].hangUp()
	r.reply(t)
	if len(p.requests()) != 2 {
		t.Errorf("%d arrived", len(p.requests()))
	}
}
