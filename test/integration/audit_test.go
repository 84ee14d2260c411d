package integration

import (
	"encoding/json"
	"fmt"
	"maps"
	"net"
	"slices"
	"strconv"
	"strings"
	"testing"

	"github.com/miekg/dns"

	"github.com/sig0proxy/sig0proxy/internal/format/wire"
	"github.com/sig0proxy/sig0proxy/internal/testpeer"
	"github.com/sig0proxy/sig0proxy/internal/trust/fingerprint"
)

func keyID(c credential) string { return fmt.Sprintf("%s/ED25519/%d", c.Name, c.Key.Public().Tag()) }

func fingerprints(signers ...credential) (all []string) {
	for _, c := range signers {
		all = append(all, fingerprint.Of(c.Key.Public()).String())
	}
	return all
}

func TestEveryFieldOfTheAuditLine(t *testing.T) {
	t.Parallel()
	const policy = "deny * name vault.example.test ANY;\ngrant alice.example.test zonesub;\ngrant bob.example.test name bob.example.test NS;\n" +
		"grant * transfer example.test;\ngrant 127.0.0.1 notify example.test;\npass 127.0.0.1 passed.test;"
	rule := func(line int) string {
		return fmt.Sprintf("POLICY:%d: %s", line, strings.TrimSuffix(strings.Split(policy, "\n")[line-1], ";"))
	}
	server := bind.serve(t)
	proxy := startGateway(t, server.Addr, settings{"POLICY": policy})

	type fields map[string]any
	forwarded := fields{"upstream": server.Addr.String(), "upstream_scheme": "tsig", "protected": true, "outcome": "forwarded", "rcode": "NOERROR"}
	byAlice := fields{"class": "verified", "scheme": "sig0", "signers": []string{keyID(alice)}, "fingerprints": fingerprints(alice)}
	anUpdate := fields{"operation": "UPDATE", "zone": zone, "changes": []string{"add www.example.test. 3600 A 192.0.2.1"}}
	update := func() []byte { return privileged["UPDATE"](zone) }
	once := alice.In(wire.SIG0).Sign(update())

	everyChange := testpeer.Unpack(testpeer.Update(zone,
		`add a 60 TXT "two\010lines" "\027[0m"`, "delete b A 192.0.2.2", "delete c", "add bob 60 NS ns.test."))
	everyChange.RemoveRRset([]dns.RR{testpeer.Must(dns.NewRR("d." + zone + " MX 1 ."))})
	everyChange.Id = 7

	cases := []struct {
		request []byte
		want    []fields
	}{
		{once, []fields{byAlice, anUpdate, forwarded, {"rule": rule(2)}}},
		{once, []fields{byAlice, anUpdate, {"rule": rule(2), "outcome": "repeated", "rcode": "NOERROR"}}},
		{testpeer.WithID(bob.Sign(alice.Sign(testpeer.Must(everyChange.Pack()))), 8), []fields{anUpdate, forwarded, {
			"class": "verified", "scheme": "sigzero", "signers": []string{keyID(alice), keyID(bob)}, "fingerprints": fingerprints(alice, bob), "original_id": 7,
			"rule": rule(2), "other_rules": []string{rule(3)}, "changes": []string{
				`add a.example.test. 60 TXT "two\010lines" "\027[0m"`, "delete b.example.test. A 192.0.2.2", "delete c.example.test. ANY",
				"add bob.example.test. 60 NS ns.test.", "delete d.example.test. MX",
			},
		}}},
		{alice.In(wire.SIG0).Sign(testpeer.Update(zone, slices.Repeat([]string{"delete vault"}, 12)...)), []fields{byAlice, anUpdate, {
			"changes": slices.Repeat([]string{"delete vault.example.test. ANY"}, 10), "more_changes": 2, "rule": rule(1),
			"outcome": "rejected", "rcode": "REFUSED", "reason": "denied", "cause": "delete-all vault.example.test.: a deny rule matches",
		}}},
		{alice.Forge(update()), []fields{anUpdate, {
			"class": "failed", "scheme": "sigzero", "claimed_signers": []string{keyID(alice)}, "outcome": "rejected", "rcode": "NOTAUTH",
			"reason": "bad_signature", "cause": fmt.Sprintf("wrong signature by %s with tag %d", alice.Name, alice.Key.Public().Tag()),
		}}},
		{bob.In(wire.TSIG).Sign(axfr()), []fields{forwarded, {
			"class": "verified", "scheme": "tsig", "signers": []string{bob.Name}, "operation": "AXFR", "zone": zone, "rule": rule(4), "records": 7,
		}}},
		{testpeer.Notify(zone), []fields{forwarded, {"class": "unsigned", "scheme": "none", "operation": "NOTIFY", "zone": zone, "rule": rule(5)}}},
		{mallory.In(wire.SIG0).Sign(testpeer.Update("passed.test", "delete x")), []fields{forwarded, {
			"class": "unverifiable", "scheme": "sig0", "claimed_signers": []string{keyID(mallory)}, "operation": "UPDATE", "zone": "passed.test.",
			"changes": []string{"delete x.passed.test. ANY"}, "rule": rule(6),
			"upstream_scheme": "none", "protected": false, "outcome": "passed", "rcode": "NOTAUTH",
		}}},
	}
	for i, c := range cases {
		l := tcp(t, proxy)
		l.Expect(freshQuery(), "NXDOMAIN") // It has no audit line.
		l.Send(c.request).Receive()
		proxy.Await(t, "the line", func() bool { return len(logged(proxy.Process, "message", "audit")) > i })
		got := logged(proxy.Process, "message", "audit")[i]
		if got["time"] == nil || testpeer.Must(strconv.ParseFloat(got.text("ms"), 64)) <= 0 {
			t.Errorf("line %d has no time or duration", i)
		}
		delete(got, "time")
		delete(got, "ms")
		want := fields{"level": "info", "message": "audit", "client": l.LocalAddr().String(), "transport": "tcp", "id": wire.ID(c.request)}
		for _, more := range c.want {
			maps.Copy(want, more)
		}
		if got, want := string(testpeer.Must(json.Marshal(got))), string(testpeer.Must(json.Marshal(want))); got != want {
			t.Errorf("line %d:\n got %s\nwant %s", i, got, want)
		}
	}
	proxy.Stop()
	if n := len(logged(proxy.Process, "message", "audit")); n != len(cases) || strings.Contains(proxy.Log(), gateway.TSIG.Secret) {
		t.Errorf("%d lines for %d requests, or a secret among them", n, len(cases))
	}
}

func TestAStoreThatFailsAfterTheUpdateIsInTheAuditLine(t *testing.T) {
	t.Parallel()
	redis := testpeer.Redis(t)
	upstream := testpeer.NewMock(t, func(p *testpeer.Packet) {
		redis.Kill()
		gateway.Answers(p)
	})
	proxy, request := startGateway(t, upstream.Addr, sharing(redis)), alice.Sign(privileged["UPDATE"](zone))
	udp(t, proxy).Expect(request, "NOERROR")
	testpeer.Contains(t, lineAbout(t, proxy, request).text("replay_store"), "unavailable")
}

func TestAQuietLogKeepsTheAuditLine(t *testing.T) {
	t.Parallel()
	proxy := &testpeer.Server{Addr: testpeer.FreeAddr(t)}
	proxy.Process = testpeer.Start(t, settings{"LISTEN": proxy.Addr.String(), "UPSTREAM": testpeer.NewMock(t, nobody.Answers).Addr.String(), "LOG_LEVEL": "error"}.Command(t))
	proxy.Await(t, "its port to open", func() bool {
		conn, err := net.Dial("tcp", proxy.Addr.String())
		return err == nil && conn.Close() == nil
	})
	request := privileged["UPDATE"](zone)
	tcp(t, proxy).Expect(request, "REFUSED")
	testpeer.Contains(t, lineAbout(t, proxy, request).text("message"), "audit")
}

func TestOnlyWhatStrangersCauseIsSampled(t *testing.T) {
	t.Parallel()
	const flood = 400
	proxy := startGateway(t, testpeer.NewMock(t, gateway.Answers).Addr)
	l, update := tcp(t, proxy), func() []byte { return privileged["UPDATE"](zone) }
	forge := func() { l.Expect(alice.In(wire.TSIG).Forge(update()), "NOTAUTH BADSIG") }
	for range flood {
		forge()
		l.Expect(bob.In(wire.TSIG).Sign(update()), "REFUSED")
	}
	// Every forgery has a line or is counted in a later one, so go on until one has a line.
	sent, lines, suppressed := flood, 0, 0
	proxy.Await(t, "every forgery to be accounted for", func() bool {
		forge()
		sent++
		marker := bob.In(wire.TSIG).Sign(testpeer.Notify(fresh(zone)))
		l.Expect(marker, "REFUSED")
		proxy.AwaitLog(t, testpeer.Scan(marker).QName().String())
		lines, suppressed = 0, 0
		for _, line := range logged(proxy.Process, "reason", "bad_signature") {
			n, _ := strconv.Atoi(line.text("suppressed"))
			lines, suppressed = lines+1, suppressed+n
		}
		return lines+suppressed == sent
	})
	if known := len(logged(proxy.Process, "reason", "denied")); lines < 100 || suppressed == 0 || known != sent {
		t.Errorf("%d forgeries have %d lines and %d are suppressed; as many refusals of a signer have %d", sent, lines, suppressed, known)
	}
}
