package simple

import (
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/sig0proxy/sig0proxy/internal/testpeer"
)

func TestTheManualBeforeRealServers(t *testing.T) {
	servers := map[string]func(testing.TB, testpeer.Authority) *testpeer.Server{"BIND": testpeer.BIND, "Knot": testpeer.Knot}
	testpeer.Each(t, []string{"BIND", "Knot"}, func(t *testing.T, program string) {
		s, key := newSite(t), testpeer.NewTSIGKey("proxy.", "hmac-sha256")
		server := servers[program](t, testpeer.Authority{Zones: []testpeer.Zone{parent, child, partner, other}, Keys: []testpeer.TSIGKey{key}})
		nameServer, resolver := testpeer.FreeAddr(t), testpeer.FreeAddr(t)
		s.Local = []string{
			"192.0.2.53", server.Addr.String(), "192.0.2.1:53", nameServer.String(), "127.0.0.1:5300", resolver.String(),
			"--simple-proofs example.test.proofs", "--simple-proofs example.test.proofs,lab.example.test.proofs,partner.proofs",
		}
		s.MustRun(`sig0proxy keygen partner.test --dir keys
			sig0proxy simple sign partner.test.zone --origin partner.test -k keys/Kpartner.test.*.private > partner.proofs
			sig0proxy simple anchor -k keys/Kpartner.test.*.private > partner.anchors`)
		steps, tsig := s.recipes(t, "## Set it up"), settings{"UPSTREAM_TSIG_KEY": key.File(t)}
		s.Serve(steps[1], testpeer.Merged(patient, tsig))
		s.Serve(steps[2], patient)
		expectTruths(t, resolver)
		testpeer.Contains(t, s.MustRun(steps[3]), "192.0.2.11", "the ZA of example.test. has a ZSIG by example.test.",
			"the A records of www.example.test. are as they were signed", "host40.example.test.", "match its SXFR")
		testpeer.Contains(t, testpeer.MustDig(t, resolver, "example.test", "AXFR"), "host40.example.test.", "XFR size")
		testpeer.Contains(t, testpeer.Dig(t, resolver, "example.test", "IXFR=0", "+comments"), "FORMERR")
		expect(t, nameServer, "www.example.test. A", "NOERROR "+www) // A client that checks nothing.
		testpeer.Contains(t, testpeer.MustDig(t, nameServer, "no.example.test"), "NXDOMAIN", "TYPE65344")

		// The domain fails until an XSIG leads to it.
		s.MustRun("echo 'partner.test. VIA example.test.' >> simple.anchors")
		await(t, resolver, "www.partner.test. A", "SERVFAIL")
		s.MustRun(s.recipes(t, "## Cross authentication")[0])
		await(t, resolver, "www.partner.test. A", "NOERROR 192.0.2.30")

		s.MustRun("cp simple.anchors old.anchors\n" + s.recipes(t, "## Changing the key")[0])
		testpeer.Eventually(t, "the next key", func() bool {
			_, err := s.Run(steps[3])
			return err == nil
		})
		s.MustRun(strings.ReplaceAll(steps[3], "simple.anchors", "old.anchors"))
		await(t, resolver, "host1.example.test. A", "NOERROR 192.0.2.1")

		check := func() string {
			out, _ := s.Command("sig0proxy check --upstream 192.0.2.53 --simple-proofs example.test.proofs", tsig).CombinedOutput()
			return string(out)
		}
		testpeer.Contains(t, check(), "ok    proofs of example.test.: they are valid until", "they match the whole zone")

		// Someone who has the primary changes the zone.
		if out := testpeer.Nsupdate(t, server.Addr, "zone example.test\nupdate add host2.example.test 300 A 192.0.2.66", "-k", key.File(t)); out != "" {
			t.Fatal(out)
		}
		expect(t, resolver, "host2.example.test. A", "SERVFAIL")
		expect(t, resolver, "host3.example.test. A", "NOERROR 192.0.2.3")
		expect(t, resolver, "host99.example.test. A", "NXDOMAIN")
		testpeer.Contains(t, check(), "no longer matches them: the A records of host2.example.test. have changed")
		testpeer.Contains(t, testpeer.Dig(t, resolver, "example.test", "AXFR"), "Transfer failed")
		for question, link := range map[string]string{"host2.example.test --validate": "do not match their RRD", "example.test SXFR": "do not match its SXFR"} {
			out, err := s.Run("sig0proxy query @192.0.2.1:53 --simple-anchors simple.anchors " + question)
			testpeer.Contains(t, fmt.Sprint(out, err), ";; BROKEN", link, "exit status 4")
			if strings.Contains(out, "192.0.2.66") {
				t.Errorf("the forged record is printed:\n%s", out)
			}
		}
	})
}

func TestADamagedFileLeavesTheLastGoodOne(t *testing.T) {
	t.Parallel()
	s, web := newSite(t), testpeer.FreeAddr(t).String()
	nameServer := s.nameServer(t, serveAll(t).Addr, settings{"HTTP_LISTEN": web})
	resolver := s.resolver(t, nameServer.Addr)
	s.MustRun("head -n 30 example.test.proofs > cut; mv cut example.test.proofs; echo 'lab.example.test ZA-SHA256 00' >> simple.anchors")
	nameServer.AwaitLog(t, "example.test.proofs:30: the proofs of example.test. end before their SXFR line")
	resolver.AwaitLog(t, "simple.anchors:2: the digest is not 64")
	expectTruths(t, resolver.Addr)
	expiry := testpeer.Must(testpeer.Scrape(web))[`sig0proxy_proof_expiry_timestamp_seconds{kind="simple",zone="example.test."}`]
	if left := time.Until(time.Unix(int64(expiry), 0)); left < 167*time.Hour || left > 168*time.Hour {
		t.Errorf("the metric leaves %v, not a week", left)
	}
}

func TestCheckAtBothEnds(t *testing.T) {
	t.Parallel()
	s, server := newSite(t), serveAll(t)
	check := func(more settings) string {
		out, _ := s.Command("sig0proxy check", more).CombinedOutput()
		return string(out)
	}
	asResolver := settings{"UPSTREAM": s.nameServer(t, server.Addr).Addr.String(), "SIMPLE_ANCHORS": "simple.anchors"}
	testpeer.Contains(t, check(asResolver), "answers and denials have proofs, and they are valid until")
	asResolver["UPSTREAM"] = server.Addr.String()
	testpeer.Contains(t, check(asResolver), "FAIL", "its server has to be a proxy with SIMPLE_PROOFS")

	// This server gives no transfer.
	asServer := settings{"UPSTREAM": server.Addr.String(), "SIMPLE_PROOFS": "example.test.proofs"}
	testpeer.Contains(t, check(asServer), "RRsets that were asked for")
	s.MustRun("sed /wild/s/192.0.2.12/192.0.2.99/ example.test.zone > changed; sig0proxy simple sign changed -k keys/Kexample.test.*.key > other.proofs")
	asServer["SIMPLE_PROOFS"] = "other.proofs"
	testpeer.Contains(t, check(asServer), "no longer matches them: the A records of *.wild.example.test.")

	s.signAt(t, "other.proofs", time.Now().Add(-50*time.Minute), time.Hour)
	testpeer.Contains(t, check(asServer), "warn  proofs of example.test.: they expire soon")
	s.signAt(t, "other.proofs", time.Now().Add(-2*time.Hour), time.Hour)
	testpeer.Contains(t, check(asServer), "FAIL  proofs of example.test.: they expired")
}

func TestCommandsSayWhatIsWrong(t *testing.T) {
	t.Parallel()
	s := newSite(t)
	s.MustRun("sig0proxy keygen example.test --dir p256 -a ECDSAP256SHA256")
	const sign = "sig0proxy simple sign example.test.zone -k keys/Kexample.test.*.key "
	for script, want := range map[string]string{
		"sig0proxy simple sign example.test.zone":                                   "give the zone's key",
		"sig0proxy simple anchor -k p256/*.key":                                     "needs ED25519",
		sign + "--origin other.test":                                                "the key is named example.test.",
		sign + "--cross simple.anchors":                                             "those of another zone",
		sign + "--lifetime 200h":                                                    "longer than a week",
		sign + "--from 2030-01-31":                                                  "go together",
		sign + "--child example.test.proofs":                                        "is no child of",
		"sig0proxy query example.test SXFR":                                         "needs --simple-anchors",
		"sig0proxy query --validate --simple-anchors simple.anchors www.other.test": "under no anchor",
	} {
		out, err := s.Run(script)
		testpeer.Contains(t, fmt.Sprint(out, err), want, "exit status")
	}
}
