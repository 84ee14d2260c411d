package integration

import (
	"fmt"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/miekg/dns"

	"github.com/sig0proxy/sig0proxy/internal/format/wire"
	"github.com/sig0proxy/sig0proxy/internal/testpeer"
	"github.com/sig0proxy/sig0proxy/internal/trust/keyfile"
	"github.com/sig0proxy/sig0proxy/sigzero"
)

// The scenarios here have ML-DSA keys, whose signatures fit no packet.

// mldsaKey returns a credential that "sig0proxy keygen" has made, and its private file.
func mldsaKey(t *testing.T, host string) (credential, string) {
	t.Helper()
	dir := t.TempDir()
	if out, err := (settings{}).Command(t, "keygen", host+"."+zone, "-a", "mldsa44", "--dir", dir).CombinedOutput(); err != nil {
		t.Fatalf("%v: %s", err, out)
	}
	path := testpeer.Must(filepath.Glob(filepath.Join(dir, "K*+018+*.private")))[0]
	key := testpeer.Must(keyfile.ReadPrivateKey(path, ""))
	return credential{Scheme: wire.SIGZERO, Name: key.Public().Name(), Key: key}, path
}

func TestAnMLDSAUpdateReachesBINDThroughASidecarAndAGateway(t *testing.T) {
	t.Parallel()
	near, nearFile := mldsaKey(t, "sidecar.hosts")
	far, farFile := mldsaKey(t, "gateway")
	server := bind.serve(t, near.Key.Public().String()) // The gateway has to look it up.
	gw := startGateway(t, server.Addr, settings{
		"HOST_KEY": farFile, "HOST_KEY_NAME": far.Name, "SIGN_REPLIES": "sigzero", "KEY_ZONES": "hosts." + zone,
		"POLICY": aliceMayDoAnything + fmt.Sprintf("grant %[1]s zonesub; grant %[1]s transfer *;", near.Name),
	})
	relay := testpeer.NewRelay(t, gw.Addr)
	relay.OnRequest(onlyShortDatagrams(t))
	relay.OnReply(onlyShortDatagrams(t))

	for _, scheme := range sigZeros {
		t.Run(scheme.String(), func(t *testing.T) {
			own := testpeer.Merged(testpeer.Trusting(t, far), settings{"HOST_KEY": nearFile, "HOST_KEY_NAME": near.Name})
			sc, name := startSidecar(t, relay.Addr, scheme, own), fresh("lab")
			if out := testpeer.Nsupdate(t, sc.Addr, "update add "+name+"."+zone+" 60 A 192.0.2.18"); out != "" {
				t.Fatal(out)
			}
			holds(t, server, name, dns.TypeA, "192.0.2.18")
			testpeer.NoError(t, near.In(scheme).Check(updatesAt(relay)[len(updatesAt(relay))-1].Bytes))
			testpeer.Contains(t, testpeer.Dig(t, sc.Addr, "+ignore", name+"."+zone), "192.0.2.18")
			testpeer.Contains(t, testpeer.Dig(t, sc.Addr, zone, "AXFR"), "192.0.2.18", "XFR size")

			tcp(t, gw).Expect(near.In(scheme).Forge(testpeer.Update(zone, "delete "+name)), map[wire.Scheme]string{wire.SIG0: "NOTAUTH", wire.SIGZERO: "NOTAUTH BADSIG"}[scheme])
			holds(t, server, name, dns.TypeA, "192.0.2.18")
		})
	}

	t.Run("a client that offers a large datagram", func(t *testing.T) {
		// The second keeps the gateway's signature, for a client that can check it.
		unchecking := startSidecar(t, relay.Addr, wire.SIGZERO, settings{"HOST_KEY": nearFile, "HOST_KEY_NAME": near.Name, "UPSTREAM_SIGNER": ""})
		for to, client := range map[*testpeer.Server]credential{gw: alice, unchecking: nobody} {
			query := client.Sign(testpeer.WithEDNS(testpeer.Query("ns."+zone, dns.TypeA), 4096))
			udp(t, to).Expect(query, "NOERROR TC")
			if testpeer.SchemeOf(tcp(t, to).Expect(query, "NOERROR")) != wire.SIGZERO {
				t.Error("the reply over TCP is unsigned")
			}
		}
	})

	t.Run("an update that is sent to TCP is applied once", func(t *testing.T) {
		update := testpeer.Unpack(testpeer.Update(zone, "add "+fresh("lab")+" A 192.0.2.19"))
		update.NameNotUsed(update.Ns)
		unsigned := testpeer.WithEDNS(testpeer.Must(update.Pack()), 4096)
		udp(t, gw).Expect(alice.Sign(unsigned), "NOERROR TC")
		again := alice.Sign(testpeer.WithID(unsigned, update.Id+1))
		testpeer.NoError(t, far.CheckReply(again, tcp(t, gw).Expect(again, "NOERROR")))
	})

	t.Run("the commands", func(t *testing.T) {
		run := func(s settings, input string, args ...string) string {
			t.Helper()
			cmd := s.Command(t, args...)
			cmd.Stdin = strings.NewReader(input)
			out, err := cmd.CombinedOutput()
			if err != nil {
				t.Fatalf("%s: %v\n%s", args[0], err, out)
			}
			return string(out)
		}
		trusted := testpeer.Trusting(t, far)
		flags := []string{"--server", relay.Addr.String(), "--key", nearFile, "--trust", trusted["TRUSTED_KEYS"]}
		run(nil, "zone "+zone+"\nadd cli."+zone+" 60 A 192.0.2.20\nsend\n", append([]string{"update"}, flags...)...)
		testpeer.Contains(t, run(nil, "", append([]string{"query", "cli." + zone}, flags...)...), "192.0.2.20", "(MLDSA44, tag", "verified")
		run(testpeer.Merged(trusted, settings{
			"UPSTREAM": relay.Addr.String(), "UPSTREAM_SIGN": "sigzero", "UPSTREAM_SIGNER": far.Name, "HOST_KEY": nearFile,
		}), "", "check", "--zone", zone)
	})
}

// onlyShortDatagrams is a path that passes no fragments.
func onlyShortDatagrams(t *testing.T) testpeer.Script {
	return func(p *testpeer.Packet) {
		if !p.Stream && len(p.Bytes) > wire.OwnUDPSize {
			t.Errorf("a datagram has %d bytes", len(p.Bytes))
		}
		testpeer.Pass(p)
	}
}

func TestAnMLDSAKeyHoldsNames(t *testing.T) {
	testpeer.Each(t, servers, func(t *testing.T, a authority) {
		server := a.serve(t)
		proxy, empty := startRegistrar(t, server, openPolicy), contents(t, server)
		laptop := claimant("laptop")
		laptop.Key = laptop.Credential().WithAlgorithm(sigzero.MLDSA44).Key
		tcp(t, proxy).Expect(signedBy(laptop, laptop.AddKey()), "NOERROR")
		tcp(t, proxy).Expect(signedBy(laptop, "add laptop A 192.0.2.1"), "NOERROR")
		holds(t, server, "laptop", dns.TypeA, "192.0.2.1")
		tcp(t, proxy).Expect(signedBy(laptop, "delete laptop"), "NOERROR")

		// Each instance gets a copy of the KEY. What is accepted can be renewed.
		hub := laptop.Named("hub")
		withServices := func(n int) []string {
			changes := []string{"add hub A 192.0.2.2"}
			for i := range n {
				changes = append(changes, hub.Service(fmt.Sprintf("lamp%d._hap._udp", i))...)
			}
			return changes
		}
		tcp(t, proxy).Expect(hub.Register(hour, week, withServices(30)...), "REFUSED")
		for range 2 {
			tcp(t, proxy).Expect(hub.Register(hour, week, withServices(20)...), "NOERROR")
		}
		holds(t, server, "lamp19._hap._udp", dns.TypeTXT, `"v=1"`)
		tcp(t, proxy).Expect(hub.Register(0, 0, withServices(20)...), "NOERROR")
		testpeer.Eventually(t, "the names to be free", func() bool { return slices.Equal(contents(t, server), empty) })
	})
}
