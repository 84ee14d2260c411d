package linear

import (
	"context"
	"fmt"
	"math/rand/v2"
	"net/netip"
	"slices"
	"strings"
	"sync/atomic"
	"testing"

	"github.com/miekg/dns"

	"github.com/sig0proxy/sig0proxy/internal/format/wire"
	"github.com/sig0proxy/sig0proxy/internal/testpeer"
)

const (
	zone        = "example.test."
	mostClients = 4
)

// A chain is the proxies, and what lies between and behind them.
type chain struct {
	sidecars, gateways []*mortal
	// signers are the keys of the clients.
	signers []testpeer.Credential
	lossy   atomic.Bool
	// issuer is set if sidecars and signers have only tokens.
	issuer *testpeer.Issuer
}

// newChain joins the sidecars to the gateways by "tcp", by "quic" keyed by their KEY, or by "tls" with tokens.
func newChain(t *testing.T, hop string) *chain {
	t.Helper()
	c := new(chain)
	gateway, sidecar := testpeer.NewCredential("gateway.test", wire.TSIG), testpeer.NewCredential("sidecar.test", wire.SIGZERO)
	for i := range mostClients {
		c.signers = append(c.signers, testpeer.NewCredential(fmt.Sprintf("client%d.test", i), wire.SIGZERO))
	}
	bind := c.lossyRelay(t, testpeer.BIND(t, testpeer.Authority{Keys: []testpeer.TSIGKey{gateway.TSIG}, Zones: []testpeer.Zone{{Name: zone}}}).Addr)
	redis := testpeer.Redis(t)
	var ways [2]string
	trusted, policy := testpeer.Trusting(t, append(c.signers, sidecar, sidecar.In(wire.TSIG))...), "grant * zonesub;"
	if hop == "tls" {
		c.issuer, policy = testpeer.NewIssuer(t), "grant *.jobs.test zonesub;"
		certificate := c.issuer.CA.Issue(t, "127.0.0.1")
		trusted = c.issuer.TrustedBy(testpeer.Settings{"TLS_CERT": certificate.File, "TLS_KEY": certificate.KeyFile}, "{sub}.jobs.test")
	}
	for i := range ways {
		var alsoOn []string
		if hop != "tcp" {
			ways[i] = hop + "://" + testpeer.FreeAddr(t).String()
			alsoOn = ways[i : i+1]
		}
		c.gateways = append(c.gateways, newMortal(t, alsoOn, gateway.AsSigner(t), trusted, testpeer.Settings{
			"UPSTREAM": bind.String(), "POLICY": policy, "REPLAY_STORE": "redis://" + redis.Addr.String(),
		}))
		if hop == "tcp" {
			ways[i] = c.lossyRelay(t, c.gateways[i].addr).String()
		}
	}
	var keyed testpeer.Settings
	if hop == "quic" {
		keyed = testpeer.Merged(testpeer.Trusting(t, gateway.In(wire.SIGZERO)), testpeer.Settings{"UPSTREAM_SIGNER": gateway.Name})
	}
	for i, scheme := range []wire.Scheme{wire.SIGZERO, wire.TSIG} {
		credential := sidecar.In(scheme).AsSigner(t)
		if c.issuer != nil {
			credential = testpeer.Settings{"UPSTREAM_TOKEN_FILE": c.issuer.TokenFile(t, testpeer.Claims{"sub": "sidecar"}), "UPSTREAM_CA_FILE": c.issuer.CA.File}
		}
		c.sidecars = append(c.sidecars, newMortal(t, nil, credential, keyed, testpeer.Settings{
			"UPSTREAM": ways[i] + "," + ways[1-i], "POLICY": "grant 127.0.0.0/8 zonesub;", "STATE_DIR": t.TempDir(),
		}))
	}
	return c
}

func (c *chain) proxies() []*mortal { return slices.Concat(c.sidecars, c.gateways) }

// lossyRelay returns a way to target that loses some replies to updates, with their connections.
func (c *chain) lossyRelay(t *testing.T, target netip.AddrPort) netip.AddrPort {
	t.Helper()
	relay, replies := testpeer.NewRelay(t, target), new(atomic.Int64)
	relay.OnReply(func(p *testpeer.Packet) {
		if c.lossy.Load() && wire.Opcode(p.Bytes) == dns.OpcodeUpdate && replies.Add(1)%7 == 0 {
			testpeer.Cut(p)
		} else {
			testpeer.Pass(p)
		}
	})
	return relay.Addr
}

func (c *chain) client(id int, r *record, rng *rand.Rand) *client {
	return &client{chain: c, id: id, record: r, rng: rng, sidecar: c.sidecars[rng.IntN(len(c.sidecars))]}
}

// A mortal is a proxy that comes back on the same address and state.
type mortal struct {
	addr     netip.AddrPort
	alsoOn   []string
	settings testpeer.Settings
	life     atomic.Pointer[life]
}

// A life is one process. Its context ends once it has died and another serves.
type life struct {
	context.Context
	end     context.CancelFunc
	process *testpeer.Server
}

func newMortal(t *testing.T, alsoOn []string, settings ...testpeer.Settings) *mortal {
	t.Helper()
	m := &mortal{addr: testpeer.FreeAddr(t), alsoOn: alsoOn}
	// A repeat waits this long for an update that a killed gateway had claimed.
	m.settings = testpeer.Merged(testpeer.Merged(settings...), testpeer.Settings{
		"LISTEN": strings.Join(append([]string{m.addr.String()}, alsoOn...), ","), "UPDATE_TIMEOUT": "2s",
	})
	m.start(t)
	return m
}

func (m *mortal) start(t *testing.T) {
	t.Helper()
	l := &life{process: testpeer.Proxy(t, m.settings)}
	l.Context, l.end = context.WithCancel(t.Context())
	m.life.Store(l)
}

func (m *mortal) killAndRestart(t *testing.T) {
	t.Helper()
	old := m.life.Load()
	defer old.end()
	old.process.Kill()
	m.start(t)
}
