package forwarding

import (
	"strings"
	"testing"

	"github.com/miekg/dns"

	"github.com/sig0proxy/sig0proxy/internal/format/wire"
	"github.com/sig0proxy/sig0proxy/internal/testpeer"
)

const gatewayName = "gateway." + zone

var (
	sidecar = testpeer.NewCredential("sidecar."+zone, wire.SIGZERO)
	// keyable are the schemes whose connections a KEY can authenticate.
	keyable = []string{"tls", "quic"}
)

// startGateway starts a proxy whose certificate is made from its host key. It signs no
// reply, so only TLS can vouch for them.
func startGateway(t *testing.T, upstream *testpeer.Server, hostKey string, more ...settings) *daemon {
	t.Helper()
	return start(t, upstream.Addr.String(), testpeer.Trusting(t, sidecar), settings{
		"HOST_KEY": hostKey, "TLS_CERT": "", "TLS_KEY": "", "SIGN_REPLIES": "never",
		"UPSTREAM_TSIG_KEY": zoneKey.File(t), "POLICY": "grant sidecar.example.test zonesub;",
	}, testpeer.Merged(more...))
}

func startSidecar(t *testing.T, upstream string, more ...settings) *daemon {
	t.Helper()
	return start(t, upstream, sidecar.AsSigner(t), settings{"UPSTREAM_SIGNER": gatewayName, "POLICY": "grant 127.0.0.0/8 zonesub;"},
		testpeer.Merged(more...))
}

func newGatewayKey(t *testing.T) testpeer.KeyPair {
	return testpeer.NewKeyPair(t, gatewayName, "ED25519")
}

func TestTLSKeyedByAPinnedKEY(t *testing.T) {
	testpeer.Each(t, []string{"ED25519", "ECDSAP256SHA256", "ECDSAP384SHA384", "RSASHA256"}, func(t *testing.T, algorithm string) {
		key, bind := testpeer.NewKeyPair(t, gatewayName, algorithm), startBIND(t)
		gateway := startGateway(t, bind, key.Private)
		d := startSidecar(t, gateway.url("tls"), settings{"TRUSTED_KEYS": key.Public})
		resolves(t, d.Addr)
		resolves(t, gateway.at["tls"], "+tls")

		// The connection says who the gateway is, and nothing of who asks.
		d.expect("udp", update("new"), "NOERROR")
		gateway.awaitMetric(`requests_total{class="verified",outcome="forwarded",scheme="sigzero"}`, 1)
		testpeer.Contains(t, testpeer.Dig(t, bind.Addr, "new."+zone, "CNAME"), "ANSWER: 1")
	})
}

func TestTLSWithAnotherKeyIsRefused(t *testing.T) { testpeer.Each(t, keyable, refuseAnotherKey) }

func refuseAnotherKey(t *testing.T, scheme string) {
	gateway := startGateway(t, startBIND(t), newGatewayKey(t).Private)
	d := startSidecar(t, gateway.url(scheme), settings{"TRUSTED_KEYS": newGatewayKey(t).Public})
	d.expect("udp", query(www), "SERVFAIL")
	d.expect("udp", update("new"), "SERVFAIL")
	d.AwaitLog(t, "its certificate holds no trusted KEY of the signer")
	if _, text := testpeer.Get(gateway.http, "/metrics"); strings.Contains(text, "sig0proxy_requests_total") {
		t.Error("a request reached the impostor")
	}
}

func TestTLSFromAnAuthorityStillNeedsSignedReplies(t *testing.T) {
	t.Parallel()
	far, _ := startMocked(t, nobody.Answers)
	d := startSidecar(t, far.url("tls"), settings{"TRUSTED_KEYS": newGatewayKey(t).Public, "UPSTREAM_CA_FILE": far.ca.File})
	testpeer.Contains(t, testpeer.Dig(t, d.Addr, www), "SERVFAIL", "could not be verified")
}

func TestTLSKeyedByALookedUpKEYUntilItIsWithdrawn(t *testing.T) {
	t.Parallel()
	key := newGatewayKey(t)
	bind := startBIND(t, strings.Replace(key.Record, " IN ", " 1 IN ", 1))
	gateway := startGateway(t, bind, key.Private)
	d := startSidecar(t, gateway.url("tls"), settings{"KEY_RESOLVER": bind.Addr.String()})
	resolves(t, d.Addr)

	if out := testpeer.Nsupdate(t, bind.Addr, "zone "+zone+"\ndelete "+gatewayName+" KEY", "-k", zoneKey.File(t)); out != "" {
		t.Fatal(out)
	}
	// Asking all the while keeps the connection from closing for being idle.
	d.Await(t, "the connection to be closed", func() bool { return d.gets("udp", query(www), "SERVFAIL") == nil })
}

// The gateway would vouch for itself, with an AA flag over a connection that nobody
// has authenticated. DNSSEC makes the same lookup good.
func TestKEYFromTheUnauthenticatedPeerItselfNeedsDNSSEC(t *testing.T) {
	t.Parallel()
	key := newGatewayKey(t)
	signed, anchor := exampleZone(key.Record).Signed(t, "ED25519")
	gateway := startGateway(t, testpeer.BIND(t, testpeer.Authority{Zones: []testpeer.Zone{signed}}), key.Private)

	d := startSidecar(t, gateway.url("tls"))
	d.expect("udp", query(www), "SERVFAIL")
	if d.metric("key_lookup_failures_total") == 0 || d.metric("key_cache_entries") > 0 {
		t.Error("the KEY was not looked up, or was believed")
	}
	resolves(t, startSidecar(t, gateway.url("tls"), settings{"TRUST_ANCHORS": anchor}).Addr)
}

func TestClientKEYValidatedByDNSSEC(t *testing.T) {
	t.Parallel()
	signed, anchor := exampleZone(alice.Key.Public().String()).Signed(t, "ED25519")
	relay, primary := testpeer.NewRelay(t, testpeer.BIND(t, testpeer.Authority{Zones: []testpeer.Zone{signed}}).Addr), testpeer.NewMock(t, nobody.Answers)
	common := settings{"KEY_ZONES": zone, "KEY_RESOLVER": relay.Addr.String(), "TRUST_ANCHORS": anchor, "POLICY": "grant *.example.test self .;"}
	start(t, primary.Addr.String(), common).expect("udp", alice.Sign(update("alice")), "NOERROR")

	_, wrongAnchor := exampleZone().Signed(t, "ED25519")
	start(t, primary.Addr.String(), common, settings{"TRUST_ANCHORS": wrongAnchor}).expect("udp", alice.Sign(update("alice")), "SERVFAIL")

	// Someone on the way swaps the key, and keeps its signature and the AA flag.
	impostor := testpeer.NewCredential(alice.Name, wire.SIGZERO)
	relay.OnReply(func(p *testpeer.Packet) {
		m := testpeer.Unpack(p.Bytes)
		for _, rr := range m.Answer {
			if key, ok := rr.(*dns.KEY); ok {
				key.PublicKey = testpeer.Must(dns.NewRR(impostor.Key.Public().String())).(*dns.KEY).PublicKey
			}
		}
		p.Send(testpeer.Must(m.Pack()))
	})
	start(t, primary.Addr.String(), common).expect("udp", impostor.Sign(update("alice")), "SERVFAIL")
	if n := len(primary.Requests()); n != 1 {
		t.Errorf("%d updates were forwarded", n)
	}
}
