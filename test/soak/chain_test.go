package soak

import (
	"fmt"
	"net/netip"
	"sync/atomic"
	"testing"
	"time"

	"github.com/sig0proxy/sig0proxy/internal/command/client"
	"github.com/sig0proxy/sig0proxy/internal/testpeer"
)

const (
	// A relay's address is loopback too, and a flipped bit can make a signed update an
	// unsigned one. So the network may change only a slot that no signer uses.
	sidecarPolicy = podPolicy + `
		grant 127.0.0.1 transfer soak.test;` + gatewayPolicy
	gatewayPolicy = `
		grant * subdomain soak.test TXT;
		grant * subdomain leased.test TXT;
		grant * transfer soak.test;`
	podPolicy = `
		grant 127.0.0.1 name last.soak.test TXT;
		grant 127.0.0.1 name slot0.soak.test TXT;`
	tokenPolicy  = `grant *.pods.soak.test subdomain soak.test TXT;`
	readerPolicy = `grant *.owned.test self . TXT;`

	// The journal must keep the whole history, and a transfer must take several messages.
	primaryOptions = `max-journal-size unlimited; max-ixfr-ratio unlimited;
		transfer-message-size 2048; minimal-responses yes; update-quota 2000; transfers-out 100;`
)

// A chain is all that runs, and all that is recorded about it.
type chain struct {
	primary *testpeer.Server
	// control is the arguments that lead rndc to the primary.
	control []string
	store   *store
	// Of the gateways that share the store, the mortal one gets killed. So does the lone one.
	sidecar, mortal, steady, lone *proxy
	// The pod is a sidecar with only a token. The reader checks owners' signatures and Simple Secure DNS.
	pod, reader *proxy
	// The doors are where signing clients come in.
	sidecarDoor, gatewayDoor, loneDoor door

	keys     *keys
	platform *platform
	owners   []*owner
	crowd    *crowd
	stormy   atomic.Bool

	leases  leases
	ledger  ledger
	archive archive
	tally   tally
}

// A door is a set of proxies that share a host key, client keys and a replay store.
type door struct {
	name         string
	host, client role
	proxies      []*proxy
	// relayed leads to the proxies with faults on the way.
	relayed []netip.AddrPort
	// operator leads the commands to the store.
	operator testpeer.Settings
	// quic, if it is set, leads to one of them with faults on the way.
	quic netip.AddrPort
}

// A proxy keeps its addresses when it is started again.
type proxy struct {
	*testpeer.Server
	name     string
	settings testpeer.Settings
	// Only a proxy with a host key listens on quic and tls.
	addr, quic, tls netip.AddrPort
	// reloaded is its count of reloads, as last seen.
	reloaded int
}

func newProxy(t *testing.T, name string, settings ...testpeer.Settings) *proxy {
	p := &proxy{name: name, settings: testpeer.Merged(settings...), addr: testpeer.FreeAddr(t), quic: testpeer.FreeAddr(t), tls: testpeer.FreeAddr(t)}
	p.settings["LISTEN"], p.settings["HTTP_LISTEN"] = p.addr.String(), testpeer.FreeAddr(t).String()
	if p.settings["HOST_KEY"] != "" {
		p.settings["LISTEN"] += fmt.Sprintf(",quic://%s,tls://%s", p.quic, p.tls)
		p.settings["UPSTREAM_SIGN_QUERIES"] = "true"
	}
	if !long() {
		p.settings["RELOAD_INTERVAL"] = "0" // See reload.
	}
	p.start(t)
	return p
}

func (p *proxy) start(t *testing.T) { p.Server, p.reloaded = testpeer.Proxy(t, p.settings), 0 }

func (p *proxy) crash(t *testing.T) {
	p.Kill()
	time.Sleep(outage)
	p.start(t)
}

func (c *chain) proxies() []*proxy {
	return []*proxy{c.sidecar, c.mortal, c.steady, c.lone, c.pod, c.reader}
}

// takeLogs keeps the audit lines of a long run from filling the memory.
func (c *chain) takeLogs(t *testing.T) {
	for _, p := range c.proxies() {
		if log := p.TakeLog(); testpeer.Crashed(log) {
			t.Fatalf("the %s raced or crashed:\n%s", p.name, log)
		}
	}
}

func newChain(t *testing.T, seeds seeds) *chain {
	c := &chain{keys: newKeys(t), store: newStore(t), crowd: newCrowd(), platform: newPlatform(t), owners: newOwners()}
	c.ledger.broken = findings{}
	t.Cleanup(c.crowd.close)
	anchor := c.startPrimary(t)
	c.startGateways(t, seeds)
	c.startLoneGateway(t, seeds, anchor)
	c.startSidecar(t, seeds)
	c.startPod(t, seeds)
	c.startReader(t, seeds)
	return c
}

// startPrimary returns the file of the signed zone's anchor.
func (c *chain) startPrimary(t *testing.T) (anchor string) {
	signed, anchor := unsignedZone(signedZone).Signed(t, "ED25519")
	port, key := testpeer.FreeAddr(t).Port(), c.keys.primary[0]
	c.control = []string{"-s", "127.0.0.1", "-p", fmt.Sprint(port), "-k", key.File(t)}
	c.primary = testpeer.BIND(t, testpeer.Authority{
		Zones: []testpeer.Zone{
			seedZone(), signed, unsignedZone(simpleZone), {Name: ownedZone}, {Name: leasedZone, Records: leasedRecord(operatorsName)},
		},
		Keys: c.keys.primary, Options: primaryOptions, Quiet: long(),
		Extra: fmt.Sprintf("controls { inet 127.0.0.1 port %d allow { 127.0.0.1; } keys { %q; }; };", port, key.Name),
	})
	return anchor
}

func (c *chain) primaryClient() *client.Client {
	return withTSIG(newClient(c.primary.Addr, client.TCP), c.keys.primary[0])
}

// gatewaySettings come with a relay of their own to the primary.
func (c *chain) gatewaySettings(t *testing.T, seeds seeds) testpeer.Settings {
	return testpeer.Settings{
		"UPSTREAM":         c.relay(t, primaryHop, c.primary.Addr, seeds, c.ledger.noteForwarded).String(),
		"UPSTREAM_TIMEOUT": "1s", "UPDATE_TIMEOUT": "1s", "POLICY": gatewayPolicy, "LEASES": "true", "LEASE_MIN": "1s",
	}
}

func (c *chain) startGateways(t *testing.T, seeds seeds) {
	settings := testpeer.Merged(c.gatewaySettings(t, seeds), c.store.settings(), c.keys.files.gateway)
	c.platform.issuer.TrustedBy(settings, podNames)["POLICY"] += tokenPolicy
	c.mortal = newProxy(t, "mortal gateway", settings)
	c.steady = newProxy(t, "steady gateway", settings)
	c.gatewayDoor = door{name: gatewayHop, host: gatewayHost, client: gatewayClient, operator: c.store.forCommands()}
	c.connect(t, &c.gatewayDoor, seeds, c.mortal, c.steady)
}

func (c *chain) startLoneGateway(t *testing.T, seeds seeds, anchor string) {
	c.lone = newProxy(t, loneHop, c.gatewaySettings(t, seeds), c.keys.files.lone, testpeer.Settings{
		"STATE_DIR": t.TempDir(), "REPLAY_CAPACITY": "1000000", "DNSSEC": "validate", "TRUST_ANCHORS": anchor,
		"ROUTES_0_ZONES": signedZone, "ROUTES_0_UPSTREAM": c.relay(t, openHop, c.primary.Addr, seeds, ignore).String(),
	})
	c.loneDoor = door{name: loneHop, host: loneHost, client: loneClient, quic: c.relay(t, quicHop, c.lone.quic, seeds, ignore)}
	c.loneDoor.operator = testpeer.Settings{"STATE_DIR": c.lone.settings["STATE_DIR"]}
	c.connect(t, &c.loneDoor, seeds, c.lone)
}

func (c *chain) startSidecar(t *testing.T, seeds seeds) {
	c.sidecar = newProxy(t, "sidecar", c.keys.files.sidecar, testpeer.Settings{
		// Updates go in order, so with the mortal gateway first they have to fail over.
		"UPSTREAM":      fmt.Sprintf("quic://%s,%s", c.relay(t, quicHop, c.mortal.quic, seeds, ignore), c.gatewayDoor.relayed[1]),
		"UPSTREAM_SIGN": "sigzero", "UPSTREAM_SIGNER": string(gatewayHost),
		"UPSTREAM_TIMEOUT": "1500ms", "UPDATE_TIMEOUT": "1500ms", "POLICY": sidecarPolicy,
	})
	c.sidecarDoor = door{name: sidecarHop, host: sidecarHost, client: sidecarClient}
	c.connect(t, &c.sidecarDoor, seeds, c.sidecar)
}

func (c *chain) startPod(t *testing.T, seeds seeds) {
	c.pod = newProxy(t, "pod", testpeer.Settings{
		"UPSTREAM":            fmt.Sprintf("quic://%s,quic://%s", c.relay(t, quicHop, c.mortal.quic, seeds, ignore), c.relay(t, quicHop, c.steady.quic, seeds, ignore)),
		"UPSTREAM_TOKEN_FILE": c.platform.file, "UPSTREAM_SIGNER": string(gatewayHost), "TRUSTED_KEYS": c.keys.files.sidecar["TRUSTED_KEYS"],
		"UPSTREAM_TIMEOUT": "1500ms", "UPDATE_TIMEOUT": "1500ms", "POLICY": podPolicy,
	})
}

// startReader has the gateways hand out the proofs. Its timeouts are long, since it may not fail on a busy machine.
func (c *chain) startReader(t *testing.T, seeds seeds) {
	var owners []testpeer.Credential
	for _, o := range c.owners {
		owners = append(owners, o.Credential)
	}
	open := func(to netip.AddrPort) string { return c.relay(t, openHop, to, seeds, ignore).String() }
	c.reader = newProxy(t, "reader", c.keys.files.reader, testpeer.Trusting(t, owners...), testpeer.Settings{
		"OWNER_SIGNED": ownedZone, "POLICY": readerPolicy, "UPSTREAM_TIMEOUT": "5s", "UPDATE_TIMEOUT": "5s", "UPSTREAM": open(c.primary.Addr),
		"ROUTES_0_ZONES": simpleZone, "ROUTES_0_UPSTREAM": open(c.mortal.addr) + "," + open(c.steady.addr),
		"ROUTES_1_ONLY": "privileged", "ROUTES_1_UPSTREAM": c.relay(t, primaryHop, c.primary.Addr, seeds, ignore).String(),
		"ROUTES_1_UPSTREAM_TSIG_KEY": c.keys.primary[0].File(t),
	})
}

func ignore([]byte) {}

// connect puts the proxies behind a door, each with a relay that archives its updates.
func (c *chain) connect(t *testing.T, d *door, seeds seeds, proxies ...*proxy) {
	keep := func(request []byte) {
		if _, ok := updateIn(request); ok && c.archive.add(d, request) {
			c.tally.add(retransmission)
		}
	}
	d.proxies = proxies
	for _, p := range proxies {
		d.relayed = append(d.relayed, c.relay(t, d.name, p.addr, seeds, keep))
	}
}

func (c *chain) doors() []*door { return []*door{&c.sidecarDoor, &c.gatewayDoor, &c.loneDoor} }
