package integration

import (
	"strings"
	"sync/atomic"
	"testing"

	"github.com/miekg/dns"

	"github.com/sig0proxy/sig0proxy/internal/format/wire"
	"github.com/sig0proxy/sig0proxy/internal/testpeer"
)

func TestADeletedKeyCannotPutItselfBack(t *testing.T) {
	const name = "laptop.hosts.example.test"
	testpeer.Each(t, []string{"false", "true"}, func(t *testing.T, leases string) { // With leases, the registrar sends it.
		operator, laptop := testpeer.NewCredential("gateway", wire.TSIG), testpeer.NewCredential(name, wire.SIG0)
		addOwn, addSpare := "add "+laptop.Key.Public().String(), "add "+testpeer.NewCredential(name, wire.SIG0).Key.Public().String()
		bind := testpeer.BIND(t, testpeer.Authority{Keys: []testpeer.TSIGKey{operator.TSIG}, Zones: []testpeer.Zone{{Name: zone}}})
		atServer := func(changes ...string) {
			if got := testpeer.Status(testpeer.Must(testpeer.Exchange("tcp", bind.Addr, operator.Sign(testpeer.Update(zone, changes...))))); got != "NOERROR" {
				t.Errorf("%q at the server: %s", changes, got)
			}
		}
		relay := testpeer.NewRelay(t, bind.Addr)
		proxy := testpeer.Proxy(t, settings{
			"UPSTREAM": relay.Addr.String(), "UPSTREAM_TSIG_KEY": operator.TSIG.File(t), "KEY_ZONES": zone, "STATE_DIR": t.TempDir(), "LEASES": leases,
			"POLICY": "grant *.hosts.example.test self . KEY TXT;", "UPSTREAM_TIMEOUT": "30s", "UPDATE_TIMEOUT": "30s",
		})
		// try starts from a zone with the laptop's KEY, which the proxy has cached.
		try := func(what string, meanwhile func(), update []byte, status string, keys int) {
			t.Helper()
			atServer("delete laptop.hosts", addOwn)
			tcp(t, proxy).Expect(laptop.Sign(testpeer.Update(zone, "add laptop.hosts TXT "+strings.ReplaceAll(what, " ", "-"))), "NOERROR")
			meanwhile()
			tcp(t, proxy).Expect(laptop.Sign(update), status)
			if got := strings.Count(testpeer.MustDig(t, bind.Addr, "+short", name, "KEY"), "\n"); got != keys {
				t.Errorf("%s: the name has %d KEYs", what, got)
			}
		}
		deleteSpare := strings.Replace(addSpare, "add", "delete", 1)
		deleteKey := func() { atServer("delete laptop.hosts") }
		requiring := func(change string, key string) []byte {
			m := testpeer.Unpack(testpeer.Update(zone, change))
			m.Used([]dns.RR{testpeer.Must(dns.NewRR(strings.TrimPrefix(key, "add ")))})
			return testpeer.Must(m.Pack())
		}

		try("another KEY has come", func() { atServer(addSpare) }, testpeer.Update(zone, deleteSpare), "NOERROR", 1)
		try("its own prerequisite", func() {}, requiring(addSpare, addOwn), "NOERROR", 2)
		try("its own prerequisite fails", func() { atServer(addSpare) }, requiring(deleteSpare, addOwn), "NXRRSET", 2)
		try("deleted", deleteKey, testpeer.Update(zone, addOwn), "REFUSED", 0)
		try("replaced", func() { atServer("delete laptop.hosts", addSpare) }, requiring(addOwn, addSpare), "REFUSED", 1)
		try("replaced, and it deletes the name", func() { atServer("delete laptop.hosts", addSpare) }, testpeer.Update(zone, "delete laptop.hosts"), "REFUSED", 1)
		try("deleted while the update is on its way", func() {
			var done atomic.Bool
			relay.OnRequest(func(p *testpeer.Packet) {
				if wire.Opcode(p.Bytes) == dns.OpcodeUpdate && !done.Swap(true) {
					deleteKey()
				}
				testpeer.Pass(p)
			})
		}, testpeer.Update(zone, addSpare, addOwn), "NXRRSET", 0)
	})
}

func TestTheCachedKeysAreRequiredIfTheServerRefusesQueries(t *testing.T) {
	t.Parallel()
	const name = "laptop.example.test"
	old, next := testpeer.NewCredential(name, wire.SIG0), testpeer.NewCredential(name, wire.SIG0)
	keys := []string{old.Key.Public().String(), next.Key.Public().String()}
	resolver := testpeer.NewMock(t, func(p *testpeer.Packet) {
		reply := testpeer.Reply(p.Bytes, dns.RcodeNameError)
		if testpeer.Scan(p.Bytes).QName().String() == old.Name {
			reply = testpeer.Reply(p.Bytes, dns.RcodeSuccess, keys...)
		}
		p.Send(testpeer.WithFlags(reply, wire.FlagAD))
	})
	primary := testpeer.NewMock(t, func(p *testpeer.Packet) {
		rcode := dns.RcodeRefused
		if m := testpeer.Scan(p.Bytes); m.IsUpdate() && wire.Count(p.Bytes, wire.Prerequisite) == len(keys) {
			rcode = dns.RcodeSuccess
		}
		p.Send(testpeer.Reply(p.Bytes, rcode))
	})
	proxy := testpeer.Proxy(t, settings{
		"UPSTREAM": primary.Addr.String(), "KEY_RESOLVER": resolver.Addr.String(), "KEY_ZONES": zone, "UPSTREAM_TIMEOUT": "30s",
		"POLICY": "grant *.example.test self . KEY;",
	})
	tcp(t, proxy).Expect(next.Sign(testpeer.Update(zone, "delete "+keys[0])), "NOERROR")
}
