package proxy_test

import (
	"bytes"
	"crypto"
	"io"
	"net/netip"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/miekg/dns"
	"github.com/rs/zerolog"
	"go.uber.org/goleak"

	"github.com/sig0proxy/sig0proxy/internal/daemon/config"
	"github.com/sig0proxy/sig0proxy/internal/daemon/server"
	"github.com/sig0proxy/sig0proxy/internal/format/wire"
	"github.com/sig0proxy/sig0proxy/internal/state/replay"
	"github.com/sig0proxy/sig0proxy/internal/testpeer"
	"github.com/sig0proxy/sig0proxy/internal/wiring"
	"github.com/sig0proxy/sig0proxy/keycache"
	"github.com/sig0proxy/sig0proxy/proxy"
	"github.com/sig0proxy/sig0proxy/sigzero"
)

func TestMain(m *testing.M) {
	// The fuzzing engine leaves its signal handler running.
	goleak.VerifyTestMain(m, goleak.IgnoreAnyFunction("os/signal.NotifyContext.func1"))
}

const (
	zone = "example.test."
	// waitLimit bounds waits that end sooner unless the test fails.
	waitLimit = 30 * time.Second
)

var (
	gateway = testpeer.NewCredential("gateway.test", wire.TSIG)
	// alice and bob are trusted in every scheme, and mallory in none.
	alice   = testpeer.NewCredential("alice."+zone, wire.SIGZERO)
	bob     = testpeer.NewCredential("bob."+zone, wire.SIGZERO)
	mallory = testpeer.NewCredential("mallory."+zone, wire.SIGZERO)

	overUDP, overTCP = source("192.0.2.1", proxy.UDP), source("192.0.2.1", proxy.TCP)
)

// source names a sender. No packet goes to its address: the test's client is a value.
func source(addr string, transport proxy.Transport) proxy.Source {
	return proxy.Source{Addr: netip.AddrPortFrom(netip.MustParseAddr(addr), 5353), Transport: transport, Proven: transport != proxy.UDP}
}

// A rig is a proxy in this process, in front of a mock.
type rig struct {
	*proxy.Proxy
	upstream *testpeer.Mock
	// signings counts the uses of the host key.
	signings atomic.Int64
	// signing, while it is locked, holds up every use of the host key.
	signing sync.RWMutex
	rules   *proxy.Rules
	// stop is what the end of the test does, for a test that cannot wait.
	stop func()
}

// newRig starts a gateway that lets alice do anything to the zone and has no budgets,
// unless settings and tune say otherwise.
func newRig(t testing.TB, settings testpeer.Settings, tune ...func(*proxy.Options)) *rig {
	t.Helper()
	r := &rig{upstream: testpeer.NewMock(t, gateway.Answers)}
	parsed := testpeer.Must(config.Values(testpeer.Merged(
		gateway.AsSigner(t), testpeer.Trusting(t, alice, alice.In(wire.TSIG), bob, bob.In(wire.TSIG)),
		testpeer.Settings{
			"UPSTREAM": r.upstream.Addr.String(), "UPSTREAM_TIMEOUT": waitLimit.String(), "HEALTH_INTERVAL": "0",
			"POLICY": "grant alice.example.test zonesub; grant alice.example.test transfer *;",
		},
		settings,
	)).Parse())
	upstreams := testpeer.Must(server.NewUpstreams(parsed, testpeer.Must(parsed.Load()), zerolog.Nop()))
	options := proxy.Options{
		Verifier: parsed.Verifier(), SignUnsigned: parsed.UnsignedReplyScheme(), AllowFrom: []netip.Prefix{netip.MustParsePrefix("0.0.0.0/0")},
		KeyCache: keycache.New(keycache.Options{}), Replay: replay.InMemory(parsed.ReplayCapacity),
		MaxInFlight: 1000, MaxTransfers: 10, UpdateTimeout: waitLimit, TransferTimeout: waitLimit, IdleTimeout: waitLimit,
		Log: zerolog.New(io.Discard).Level(zerolog.InfoLevel), Parts: new(wiring.Parts),
	}
	for _, change := range tune {
		change(&options)
	}
	rules := *upstreams.Rules()
	rules.HostKey = testpeer.Must(sigzero.NewPrivateKey(rules.HostKey.Public(), countingSigner{rules.HostKey.Signer(), r}))
	r.signings.Store(0)
	r.Proxy = proxy.New(options)
	r.rules = &rules
	r.SetRules(r.rules)
	r.stop = sync.OnceFunc(func() {
		upstreams.Close()
		r.Close()
		options.KeyCache.Close()
	})
	t.Cleanup(r.stop)
	return r
}

type countingSigner struct {
	crypto.Signer
	rig *rig
}

func (s countingSigner) Sign(random io.Reader, digest []byte, opts crypto.SignerOpts) ([]byte, error) {
	s.rig.signings.Add(1)
	s.rig.signing.RLock()
	defer s.rig.signing.RUnlock()
	return s.Signer.Sign(random, digest, opts)
}

// A client is the sender of one request.
type client struct {
	source   proxy.Source
	messages [][]byte
	done     chan struct{}
}

func (c *client) Source() proxy.Source { return c.source }

// Reply panics if it is called twice.
func (c *client) Reply(msg []byte) {
	if msg != nil {
		c.messages = append(c.messages, bytes.Clone(msg))
	}
	close(c.done)
}

type streamClient struct{ *client }

func (c streamClient) Send(msg []byte) error {
	c.messages = append(c.messages, bytes.Clone(msg))
	return nil
}

func (streamClient) HangUp() {}

// start sends a request, and then spoils it, as a listener that reuses its buffer does.
func (r *rig) start(from proxy.Source, request []byte) *client {
	c, buf := &client{source: from, done: make(chan struct{})}, bytes.Clone(request)
	if from.Transport == proxy.TCP {
		r.Serve(streamClient{c}, buf)
	} else {
		r.Serve(c, buf)
	}
	clear(buf)
	return c
}

// wait returns the last message, or nil if there was none.
func (c *client) wait(t testing.TB) []byte {
	t.Helper()
	select {
	case <-c.done:
	case <-time.After(2 * waitLimit):
		t.Fatal("Reply was never called")
	}
	if len(c.messages) == 0 {
		return nil
	}
	return c.messages[len(c.messages)-1]
}

// expect sends a request, and returns the reply if it has the status wanted.
func (r *rig) expect(t testing.TB, from proxy.Source, request []byte, status string) []byte {
	t.Helper()
	return r.start(from, request).expect(t, status)
}

func (c *client) expect(t testing.TB, status string) []byte {
	t.Helper()
	reply := c.wait(t)
	if got := testpeer.Status(reply); got != status {
		t.Fatalf("got %s, want %s", got, status)
	}
	return reply
}

// hold has the upstream keep its requests for the test to answer.
func (r *rig) hold() <-chan *testpeer.Packet {
	held := make(chan *testpeer.Packet, 1000)
	r.upstream.Follow(func(p *testpeer.Packet) { held <- p })
	return held
}

func query() []byte { return testpeer.Query("www."+zone, dns.TypeA) }

func update() []byte { return testpeer.Update(zone, "add www A 192.0.2.7") }
