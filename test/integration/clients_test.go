package integration

import (
	"crypto/hmac"
	"crypto/md5"
	"encoding/base64"
	"encoding/hex"
	"fmt"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/miekg/dns"

	"github.com/sig0proxy/sig0proxy/internal/format/wire"
	"github.com/sig0proxy/sig0proxy/internal/testpeer"
)

// The scenarios here put real clients, and traffic shaped like theirs, into real servers.

const hostsMaySetAddresses = "grant *.hosts.example.test self . A;"

type host struct {
	// name is relative to the zone.
	name string
	testpeer.KeyPair
}

// hosts returns a host with a key of each algorithm, and their KEY records.
func hosts(t *testing.T) (all []host, records string) {
	for _, algorithm := range []string{"RSASHA256", "RSASHA512", "ECDSAP256SHA256", "ECDSAP384SHA384", "ED25519", "ED448"} {
		name := strings.ToLower(algorithm) + ".hosts"
		h := host{name, testpeer.NewKeyPair(t, name+"."+zone, algorithm)}
		all, records = append(all, h), records+h.Record
	}
	return all, records
}

// startWithHosts has the keys looked up in BIND, and pinned in front of Knot.
func startWithHosts(t *testing.T, a authority, records string) (server, proxy *testpeer.Server) {
	trust := settings{"POLICY": hostsMaySetAddresses, "KEY_ZONES": "hosts." + zone}
	if a.name == knot.name {
		trust = settings{"POLICY": hostsMaySetAddresses, "TRUSTED_KEYS": testpeer.WriteFile(t, t.TempDir(), "hosts.key", records)}
		records = ""
	}
	server = a.serve(t, records)
	return server, startGateway(t, server.Addr, trust)
}

func TestNsupdateWithEachAlgorithm(t *testing.T) {
	testpeer.Each(t, authorities, func(t *testing.T, a authority) {
		all, records := hosts(t)
		server, proxy := startWithHosts(t, a, records)
		for _, h := range all {
			change := fmt.Sprintf("update delete %[1]s.%[2]s A\nupdate add %[1]s.%[2]s 60 A 192.0.2.1", h.name, zone)
			if out := testpeer.Nsupdate(t, proxy.Addr, change, "-k", h.Private); out != "" {
				t.Errorf("%s: %s", h.name, out)
			}
			holds(t, server, h.name, dns.TypeA, "192.0.2.1")

			before := serialOf(t, server)
			testpeer.Contains(t, testpeer.Nsupdate(t, proxy.Addr, change+"\nupdate add www."+zone+" 60 A 192.0.2.2", "-k", h.Private), "update failed: REFUSED")
			holds(t, server, "www", dns.TypeA)
			if after := serialOf(t, server); after != before {
				t.Errorf("%s: a refused update took the serial from %d to %d", h.name, before, after)
			}
		}
	})
}

const netDNSUpdate = `
use Net::DNS; use Net::DNS::SEC;
my ($port, $key, $name) = @ARGV;
my $update = Net::DNS::Update->new('example.test');
$update->push(update => rr_add("$name.example.test 60 A 192.0.2.3"));
$update->sign_sig0($key);
my $resolver = Net::DNS::Resolver->new(config_file => '/dev/null', nameservers => ['127.0.0.1'], port => $port, retrans => 30);
my $reply = $resolver->send($update) or die $resolver->errorstring;
print $reply->header->rcode;`

func TestNetDNSWithEachAlgorithm(t *testing.T) {
	testpeer.Each(t, authorities, func(t *testing.T, a authority) {
		if _, err := testpeer.Run(t, "", "perl", "-MNet::DNS::SEC", "-e1"); err != nil {
			testpeer.Missing(t, "Net::DNS::SEC")
		}
		all, records := hosts(t)
		server, proxy := startWithHosts(t, a, records)
		for _, h := range all {
			testpeer.Contains(t, testpeer.MustRun(t, netDNSUpdate, "perl", "-", proxy.Port(), h.ForPerl(t), h.name), "NOERROR")
			holds(t, server, h.name, dns.TypeA, "192.0.2.3")
		}
		testpeer.Contains(t, testpeer.MustRun(t, netDNSUpdate, "perl", "-", proxy.Port(), all[0].Private, "www"), "REFUSED")
		holds(t, server, "www", dns.TypeA)
	})
}

// external-dns opens a connection for each batch of 50 endpoints, and checks the TSIG
// on every message of a transfer.
func TestExternalDNS(t *testing.T) {
	const batches, endpoints = 8, 50
	testpeer.Each(t, authorities, func(t *testing.T, a authority) {
		proxy := startGateway(t, a.serve(t).Addr)
		secrets := map[string]string{alice.Name: alice.TSIG.Secret}
		c := dns.Client{Net: "tcp", TsigSecret: secrets, Timeout: waitLimit}
		for range batches {
			var changes []string
			for range endpoints {
				name := fresh("k8s." + zone)
				changes = append(changes, "add "+name+" A 192.0.2.4",
					"add "+name+` TXT "heritage=external-dns,external-dns/owner=default,external-dns/resource=ingress/default/web"`)
			}
			update := testpeer.Unpack(testpeer.Update(zone, changes...)).SetTsig(alice.Name, dns.HmacSHA256, 300, time.Now().Unix())
			if reply, _, err := c.Exchange(update, proxy.Addr.String()); err != nil || reply.Rcode != dns.RcodeSuccess || reply.IsTsig() == nil {
				t.Fatalf("%v\n%v", err, reply)
			}
		}

		axfr := new(dns.Msg).SetAxfr(zone).SetTsig(alice.Name, dns.HmacSHA256, 300, time.Now().Unix())
		messages, records := 0, 0
		for envelope := range testpeer.Must((&dns.Transfer{TsigSecret: secrets, ReadTimeout: waitLimit}).In(axfr, proxy.Addr.String())) {
			testpeer.NoError(t, envelope.Error)
			messages, records = messages+1, records+len(envelope.RR)
		}
		if want := 2*batches*endpoints + 4; records != want || messages < 2 {
			t.Errorf("%d records in %d messages, want %d in several", records, messages, want)
		}
	})
}

// md5Secret is HMAC-MD5, which miekg/dns leaves to its users.
type md5Secret string

func (s md5Secret) Generate(msg []byte, _ *dns.TSIG) ([]byte, error) {
	h := hmac.New(md5.New, testpeer.Must(base64.StdEncoding.DecodeString(string(s))))
	h.Write(msg)
	return h.Sum(nil), nil
}

func (s md5Secret) Verify(msg []byte, record *dns.TSIG) error {
	if hex.EncodeToString(testpeer.Must(s.Generate(msg, record))) != record.MAC {
		return dns.ErrSig
	}
	return nil
}

// cert-manager uses UDP without EDNS, whatever the size, and ignores TC.
func TestCertManager(t *testing.T) {
	testpeer.Each(t, authorities, func(t *testing.T, a authority) {
		server, key := a.serve(t), testpeer.NewTSIGKey("cert-manager.", "hmac-md5")
		proxy := startGateway(t, server.Addr, settings{
			"TSIG_KEYS": key.File(t), "POLICY": "grant cert-manager zonesub TXT; grant 127.0.0.1 zonesub TXT;",
		})
		proxy.AwaitLog(t, "uses HMAC-MD5")
		c := dns.Client{TsigProvider: md5Secret(key.Secret), Timeout: waitLimit}
		send := func(signed bool, changes ...string) {
			t.Helper()
			update := testpeer.Unpack(testpeer.Update(zone, changes...))
			if signed {
				update.SetTsig(key.Name, "hmac-md5.sig-alg.reg.int.", 300, time.Now().Unix())
			}
			reply, _, err := c.Exchange(update, proxy.Addr.String())
			if err != nil || reply.Rcode != dns.RcodeSuccess || reply.Truncated || signed != (reply.IsTsig() != nil) {
				t.Fatalf("%v\n%v", err, reply)
			}
		}
		long := strings.Repeat("x", 250)
		for _, signed := range []bool{true, false} {
			send(signed, "add _acme-challenge TXT token", "add a TXT "+long, "add b TXT "+long)
			holds(t, server, "_acme-challenge", dns.TypeTXT, `"token"`)
			send(signed, "delete _acme-challenge TXT token")
			holds(t, server, "_acme-challenge", dns.TypeTXT)
		}
	})
}

// withLease adds an OPT record with the Update Lease option.
func withLease(update []byte) []byte {
	return testpeer.WithRecord(update, wire.Additional, &dns.OPT{
		Hdr:    dns.RR_Header{Name: ".", Rrtype: dns.TypeOPT, Class: 1232},
		Option: []dns.EDNS0{&dns.EDNS0_LOCAL{Code: dns.EDNS0UL, Data: []byte{0, 0, 0x1c, 0x20, 0, 0, 0, 0}}},
	})
}

// srpRegistration is shaped like OpenThread's: the key is in the update itself, and the
// SIG(0) has no times, no tag and a compressed signer.
func srpRegistration() []byte {
	update := testpeer.Update(zone, "delete lamp", "add lamp AAAA 2001:db8::1", "add lamp KEY 513 3 13 "+strings.Repeat("A", 86)+"==",
		"add _hap._udp PTR lamp._hap._udp", "add lamp._hap._udp SRV 0 0 8080 lamp")
	const typeCoveredAndAlgorithm = "\x00\x00\x0d"
	host := []byte{0xC0, byte(testpeer.Scan(update).QuestionEnd)}
	data := slices.Concat([]byte(typeCoveredAndAlgorithm), make([]byte, 15), host, make([]byte, 64))
	return testpeer.WithRecord(withLease(update), wire.Additional,
		&dns.RFC3597{Hdr: dns.RR_Header{Name: ".", Rrtype: dns.TypeSIG, Class: dns.ClassANY}, Rdata: hex.EncodeToString(data)})
}

// Neither server checks SIG(0), so each takes the update by the proxy's address. That
// is also all that a stranger in the passed network needs.
func TestAnSRPClientUnderPass(t *testing.T) {
	testpeer.Each(t, authorities, func(t *testing.T, a authority) {
		config := testpeer.Authority{Zones: []testpeer.Zone{{Name: zone, Options: "allow-update { 127.0.0.1; };"}}}
		if a.name == knot.name {
			config.Options = "\nacl:\n  - id: proxy\n    address: 127.0.0.1\n    action: update\ntemplate:\n  - id: default\n    acl: proxy"
		}
		server := a.start(t, config)
		relay := testpeer.NewRelay(t, server.Addr)
		proxy := startGateway(t, relay.Addr, settings{"POLICY": "pass 127.0.0.0/8 example.test;", "REQUIRE_SIGNED": "true"})

		request := srpRegistration()
		udp(t, proxy).Expect(request, "NOERROR")
		if got := arrival(relay, request); !slices.Equal(got, request) {
			t.Errorf("it arrived as\n%x, not\n%x", got, request)
		}
		holds(t, server, "lamp", dns.TypeAAAA, "2001:db8::1")

		udp(t, proxy).Expect(testpeer.Update(zone, "delete lamp"), "NOERROR")
		holds(t, server, "lamp", dns.TypeAAAA)
	})
}

func TestAnUpdateArrivesWithTheSameBytes(t *testing.T) {
	// The zone is at offset 12 (0x0c), "Mail" at 30 (0x1e), and a pointer to that at 47 (0x2f).
	odd := withLease([]byte("\x12\x34\x28\x00\x00\x01\x00\x00\x00\x04\x00\x00" +
		"\x07ExAmPlE\x04test\x00\x00\x06\x00\x01" +
		"\x04Mail\xc0\x0c\x00\x0f\x00\xff\x00\x00\x00\x00\x00\x00" + // Delete MX: no RDATA.
		"\xc0\x1e\x00\x21\x00\xff\x00\x00\x00\x00\x00\x00" + // Delete SRV.
		"\xc0\x2f\x00\x0f\x00\x01\x00\x00\x00\x3c\x00\x0e\x00\x05\x02mx\x06shared\xc0\x14" + // Add MX, by a pointer to a pointer.
		"\x03ptr\x07example\x04TEST\x00\x00\x0c\x00\x01\x00\x00\x00\x3c\x00\x02\xc0\x4c")) // Add PTR, into the MX's data.
	testpeer.Each(t, testpeer.Schemes, func(t *testing.T, scheme wire.Scheme) {
		server := bind.serve(t, "mail MX 10 old.test.", "mail SRV 0 0 25 old.test.")
		relay := testpeer.NewRelay(t, server.Addr)
		udp(t, startGateway(t, relay.Addr)).Expect(alice.In(scheme).Sign(odd), "NOERROR")
		if got := arrival(relay, odd); !sameBody(got, odd) {
			t.Errorf("it arrived as\n%x, not\n%x", got, odd)
		}
		holds(t, server, "mail", dns.TypeMX, "5 mx.shared.test.")
		holds(t, server, "mail", dns.TypeSRV)
		holds(t, server, "ptr", dns.TypePTR, "shared.test.")
	})
}

func TestTSIGErrorsAsDigSeesThem(t *testing.T) {
	t.Parallel()
	proxy := startGateway(t, bind.serve(t, "www A 192.0.2.5").Addr, settings{"REQUIRE_SIGNED": "true"})
	ask := func(algorithm, name, secret string, more ...string) string {
		return testpeer.Dig(t, proxy.Addr, append(more, "-y", algorithm+":"+name+":"+secret, "www."+zone)...)
	}
	good := ask("hmac-sha256", alice.Name, alice.TSIG.Secret)
	if testpeer.Contains(t, good, "192.0.2.5", "TSIG PSEUDOSECTION"); strings.Contains(good, "Couldn't verify") {
		t.Error(good)
	}
	// Before each error is the size of the MAC, or the MAC itself, and the Original ID.
	testpeer.Contains(t, ask("hmac-sha256", alice.Name, bob.TSIG.Secret, "+qid=7"), "status: NOTAUTH", " 0 7 BADSIG", "EDE: 18")
	testpeer.Contains(t, ask("hmac-sha256", mallory.Name, mallory.TSIG.Secret, "+qid=7"), "status: REFUSED", " 0 7 BADKEY", "EDE: 18")
	testpeer.Contains(t, ask("hmac-sha512", alice.Name, alice.TSIG.Secret, "+qid=7"), "status: REFUSED", " 0 7 BADKEY")
	testpeer.Contains(t, ask("hmac-sha256-128", alice.Name, alice.TSIG.Secret, "+qid=7"), "status: NOTAUTH", "= 7 BADTRUNC", "tsig indicates error")
	testpeer.Contains(t, ask("hmac-sha256", alice.Name, alice.TSIG.Secret, "+qid=7", "+fuzztime=1000000"), "status: NOTAUTH", "= 7 BADTIME 6", "clocks are unsynchronized")
	testpeer.Contains(t, testpeer.Nsupdate(t, proxy.Addr, "zone "+zone+"\nupdate delete www."+zone, "-k", mallory.TSIG.File(t)), "REFUSED(BADKEY)")
}

func TestTSIGErrorsAsMiekgSeesThem(t *testing.T) {
	t.Parallel()
	proxy := startGateway(t, testpeer.NewMock(t, gateway.Answers).Addr)
	ask := func(secret string, signedAt int64) (*dns.TSIG, error) {
		c := dns.Client{TsigSecret: map[string]string{alice.Name: secret}, Timeout: waitLimit}
		reply, _, err := c.Exchange(testpeer.Unpack(freshQuery()).SetTsig(alice.Name, dns.HmacSHA256, 300, signedAt), proxy.Addr.String())
		if reply == nil || reply.IsTsig() == nil {
			t.Fatalf("%v\n%v", err, reply)
		}
		return reply.IsTsig(), err
	}
	now := time.Now().Unix()
	if record, err := ask(alice.TSIG.Secret, now); err != nil {
		t.Errorf("the right key: %v: %v", err, record)
	}
	if record, err := ask(bob.TSIG.Secret, now); err == nil || record.Error != dns.RcodeBadSig || record.MACSize != 0 {
		t.Errorf("a wrong key: %v: %v", err, record)
	}
	// RFC 8945, 5.2.3: the client's time is sent back, and ours goes in Other Data.
	record, err := ask(alice.TSIG.Secret, now-1000)
	if err == nil || record.Error != dns.RcodeBadTime || record.MACSize == 0 || int64(record.TimeSigned) != now-1000 ||
		record.OtherLen != 6 || wire.Uint48(testpeer.Must(hex.DecodeString(record.OtherData))) < now {
		t.Errorf("a wrong clock: %v: %v", err, record)
	}
}
