package integration

import (
	"fmt"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/miekg/dns"

	"github.com/sig0proxy/sig0proxy/internal/format/wire"
	"github.com/sig0proxy/sig0proxy/internal/testpeer"
)

// The scenarios here have PowerDNS behind a gateway.

func TestUpdatesIntoPowerDNS(t *testing.T) {
	t.Parallel()
	laptop := testpeer.NewKeyPair(t, "laptop.hosts."+zone, "ED25519")
	server := authority{"PowerDNS", testpeer.PowerDNS}.serve(t, laptop.Record)
	proxy := startGateway(t, server.Addr, settings{"POLICY": aliceMayDoAnything + hostsMaySetAddresses, "KEY_ZONES": "hosts." + zone})

	for _, scheme := range testpeer.Schemes {
		for network, open := range map[string]func(*testing.T, *testpeer.Server) testpeer.Line{"udp": udp, "tcp": tcp} {
			t.Run(scheme.String()+" over "+network, func(t *testing.T) {
				client, name := alice.In(scheme), fresh("lab")
				send := func(request []byte, status string) {
					t.Helper()
					testpeer.NoError(t, signedFor(client).CheckReply(request, open(t, proxy).Expect(request, status)))
				}
				add := client.Sign(testpeer.Update(zone, "add "+name+" A 192.0.2.1", "add "+name+" TXT kept"))
				send(add, "NOERROR")
				holds(t, server, name, dns.TypeA, "192.0.2.1")

				ifAbsent := testpeer.Unpack(testpeer.Update(zone, "add "+name+" A 192.0.2.2"))
				ifAbsent.NameNotUsed(ifAbsent.Ns)
				send(client.Sign(testpeer.Must(ifAbsent.Pack())), "YXDOMAIN")
				open(t, proxy).Expect(bob.In(scheme).Sign(testpeer.Update(zone, "delete "+name)), "REFUSED")
				holds(t, server, name, dns.TypeA, "192.0.2.1")

				send(client.Sign(testpeer.Update(zone, "delete "+name+" A 192.0.2.1")), "NOERROR")
				send(add, "NOERROR") // A replay.
				holds(t, server, name, dns.TypeA)
				holds(t, server, name, dns.TypeTXT, `"kept"`)
			})
		}
	}

	t.Run("nsupdate with a KEY from the zone", func(t *testing.T) {
		if out := testpeer.Nsupdate(t, proxy.Addr, "update add laptop.hosts."+zone+" 60 A 192.0.2.3", "-k", laptop.Private); out != "" {
			t.Error(out)
		}
		holds(t, server, "laptop.hosts", dns.TypeA, "192.0.2.3")
	})
}

func TestTransfersFromPowerDNS(t *testing.T) {
	t.Parallel()
	var records []string
	for i := range 500 {
		records = append(records, fmt.Sprintf("h%d TXT %[1]d", i))
	}
	server := authority{"PowerDNS", testpeer.PowerDNS}.serve(t, records...)
	proxy := startGateway(t, server.Addr)
	udp(t, proxy).Expect(alice.Sign(testpeer.Update(zone, "add new A 192.0.2.1")), "NOERROR")
	direct, _ := transferOver(t, tcp(t, server), gateway.Sign(axfr()))
	want := slices.Sorted(slices.Values(dataOf(direct...)))
	if len(want) != len(records)+5 || !slices.Contains(want, "192.0.2.1") {
		t.Fatalf("the zone has %d records", len(want))
	}

	for _, scheme := range testpeer.Schemes {
		// PowerDNS keeps no history, so it answers an old serial with the whole zone.
		for _, query := range [][]byte{axfr(), testpeer.IXFR(zone, 1)} {
			client := alice.In(scheme)
			request := client.Sign(query)
			messages, whole := transferOver(t, tcp(t, proxy), request)
			testpeer.NoError(t, signedFor(client).CheckReply(request, messages...))
			if got := slices.Sorted(slices.Values(dataOf(messages...))); !whole || !slices.Equal(got, want) {
				t.Errorf("%s, %s: %d records, whole: %t", scheme, dns.Type(testpeer.Scan(query).QType), len(got), whole)
			}
		}
		tcp(t, proxy).Expect(bob.In(scheme).Sign(axfr()), "REFUSED")
	}
}

// The guide's settings and commands run as they stand, but for the secret and the folder.
func TestTheGuidesPowerDNSRecipe(t *testing.T) {
	t.Parallel()
	_, section, _ := strings.Cut(testpeer.ReadFile(t, "../../docs/guides/gateway.md"), "### PowerDNS")
	blocks := regexp.MustCompile("(?s)```\\w+\n(.*?)```").FindAllStringSubmatch(section, 2)
	// The later of two lines counts, so the guide's follow what a new installation has.
	const defaults = "dnsupdate=no\nallow-dnsupdate-from=127.0.0.0/8,::1\nallow-axfr-ips=127.0.0.0/8,::1"
	stranger, shared := mallory.In(wire.TSIG), testpeer.NewCredential("gateway-key", wire.TSIG)
	server := testpeer.PowerDNS(t, testpeer.Authority{Zones: []testpeer.Zone{{Name: zone}}, Options: defaults, Extra: blocks[0][1]})
	commands := blocks[1][1] + fmt.Sprintf("pdnsutil import-tsig-key %s hmac-sha256 %s\n", stranger.Name, stranger.TSIG.Secret)
	local := strings.NewReplacer("pdnsutil", "pdnsutil --config-dir "+server.Dir, "SECRET", shared.TSIG.Secret)
	testpeer.MustRun(t, local.Replace(commands), "sh", "-e")

	proxy := startGateway(t, server.Addr, shared.AsSigner(t))
	udp(t, proxy).Expect(alice.Sign(testpeer.Update(zone, "add www A 192.0.2.1")), "NOERROR")
	testpeer.Contains(t, testpeer.Dig(t, proxy.Addr, "-k", alice.TSIG.File(t), zone, "AXFR"), "192.0.2.1", "XFR size: 5 records")

	// Neither the proxy's address nor another of the server's keys is a way round the proxy.
	for _, intruder := range []credential{nobody, stranger} {
		tcp(t, server).Expect(intruder.Sign(testpeer.Update(zone, "delete www")), "REFUSED")
		tcp(t, server).Expect(intruder.Sign(axfr()), "NOTAUTH")
	}
	holds(t, server, "www", dns.TypeA, "192.0.2.1")

	check := testpeer.Merged(shared.AsSigner(t), testpeer.Trusting(t, alice), settings{"UPSTREAM": server.Addr.String(), "POLICY": aliceMayDoAnything})
	if out, err := check.Command(t, "check", "--unpublished", "--zone", zone).CombinedOutput(); err != nil {
		t.Errorf("check: %v\n%s", err, out)
	}
}
