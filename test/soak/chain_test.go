package soak

import (
	"fmt"
	"net/netip"
	"sync/atomic"
	"testing"

	"github.com/sig0proxy/sig0proxy/internal/testpeer"
)

const (
	// A relay's address is loopback too, and a flipped bit can make a signed update an
	// unsigned one. So the network may change only a slot that no signer uses.
	sidecarPolicy = `
		grant 127.0.0.1 name last.soak.test TXT;
		grant 127.0.0.1 name slot0.soak.test TXT;
		grant 127.0.0.1 transfer soak.test;` + gatewayPolicy
	gatewayPolicy = `
		grant * subdomain soak.test TXT;
		grant * transfer soak.test;`

	// The journal must keep the whole history, and a transfer must take several messages.
	primaryOptions = `max-journal-size unlimited; max-ixfr-ratio unlimited;
		transfer-message-size 2048; minimal-responses yes;`
)

// A chain is all that runs, and all that is recorded about it.
type chain struct {
	primary, redis *testpeer.Server
	// The mortal gateway is the one that gets killed.
	sidecar, mortal, steady *proxy
	// The doors are where signing clients come in.
	sidecarDoor, gatewayDoor door

	keys   *keys
	stormy atomic.Bool

	ledger  ledger
	archive archive
	tally   tally
}

// A door is a set of proxies that share a host key, client keys and a replay store.
type door struct {
	name         string
	host, client role
	// relayed and direct are the proxies' addresses, with and without faults on the way.
	relayed, direct []netip.AddrPort
}

// A proxy keeps its addresses when it is started again.
type proxy struct {
	*testpeer.Server
	name     string
	settings testpeer.Settings
}

func newProxy(t *testing.T, name string, settings ...testpeer.Settings) *proxy {
	p := &proxy{name: name, settings: testpeer.Merged(settings...)}
	p.settings["LISTEN"] = testpeer.FreeAddr(t).String()
	p.settings["HTTP_LISTEN"] = testpeer.FreeAddr(t).String()
	p.settings["UPSTREAM_SIGN_QUERIES"] = "true"
	p.start(t)
	return p
}

func (p *proxy) start(t *testing.T) { p.Server = testpeer.Proxy(t, p.settings) }

func newChain(t *testing.T, seeds seeds) *chain {
	c := &chain{keys: newKeys(t)}
	c.redis = testpeer.Redis(t, "--appendonly", "yes", "--appendfsync", "always")
	c.primary = testpeer.BIND(t, testpeer.Authority{
		Zones: []testpeer.Zone{seedZone()}, Keys: c.keys.primary, Options: primaryOptions,
	})
	c.startGateways(t, seeds)
	c.startSidecar(t, seeds)
	return c
}

func (c *chain) startGateways(t *testing.T, seeds seeds) {
	settings := testpeer.Settings{
		"UPSTREAM":         c.relay(t, primaryHop, c.primary.Addr, seeds, c.ledger.noteForwarded).String(),
		"UPSTREAM_TIMEOUT": "1s", "UPDATE_TIMEOUT": "1s",
		"REPLAY_STORE": fmt.Sprintf("redis://%s?pool_size=%d", c.redis.Addr, redisPool), "POLICY": gatewayPolicy,
	}
	c.mortal = newProxy(t, "mortal gateway", settings, c.keys.gatewayFiles)
	c.steady = newProxy(t, "steady gateway", settings, c.keys.gatewayFiles)
	c.gatewayDoor = door{name: gatewayHop, host: gatewayHost, client: gatewayClient}
	c.connect(t, &c.gatewayDoor, seeds, c.mortal, c.steady)
}

func (c *chain) startSidecar(t *testing.T, seeds seeds) {
	c.sidecar = newProxy(t, "sidecar", c.keys.sidecarFiles, testpeer.Settings{
		// Updates go in order, so with the mortal gateway first they have to fail over.
		"UPSTREAM":      c.gatewayDoor.relayed[0].String() + "," + c.gatewayDoor.relayed[1].String(),
		"UPSTREAM_SIGN": "sigzero", "UPSTREAM_SIGNER": string(gatewayHost),
		"UPSTREAM_TIMEOUT": "1500ms", "UPDATE_TIMEOUT": "1500ms", "POLICY": sidecarPolicy,
	})
	c.sidecarDoor = door{name: sidecarHop, host: sidecarHost, client: sidecarClient}
	c.connect(t, &c.sidecarDoor, seeds, c.sidecar)
}

// connect puts the proxies behind a door, each with a relay that archives its updates.
func (c *chain) connect(t *testing.T, d *door, seeds seeds, proxies ...*proxy) {
	keep := func(request []byte) {
		if _, ok := updateIn(request); ok && c.archive.add(d, request) {
			c.tally.add(retransmission)
		}
	}
	for _, p := range proxies {
		d.direct = append(d.direct, p.Addr)
		d.relayed = append(d.relayed, c.relay(t, d.name, p.Addr, seeds, keep))
	}
}

func (c *chain) doors() []*door { return []*door{&c.sidecarDoor, &c.gatewayDoor} }
