package owner

import (
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/miekg/dns"
	"github.com/rs/zerolog"

	"github.com/sig0proxy/sig0proxy/internal/daemon/config"
	"github.com/sig0proxy/sig0proxy/internal/daemon/server"
	"github.com/sig0proxy/sig0proxy/internal/format/wire"
	"github.com/sig0proxy/sig0proxy/internal/stage/prove"
	"github.com/sig0proxy/sig0proxy/internal/stage/refusal"
	"github.com/sig0proxy/sig0proxy/internal/testpeer"
)

func TestTheGuide(t *testing.T) {
	testpeer.Each(t, []string{"BIND", "Knot"}, func(t *testing.T, program string) {
		key, listen := testpeer.NewTSIGKey("gateway-key", "hmac-sha256"), testpeer.FreeAddr(t)
		s := &site{primary: servers[program](t, testpeer.Authority{Keys: []testpeer.TSIGKey{key}, Zones: []testpeer.Zone{{Name: zone}}})}
		shell := testpeer.NewShell(t, testpeer.Binary(t), "127.0.0.1:5353", s.primary.Addr.String(), "127.0.0.1:5300", listen.String(), "gateway.key", key.File(t))
		steps := testpeer.Fences(testpeer.ReadFile(t, "../../docs/guides/owner-signed.md"), "sh")
		shell.MustRun(steps[0])
		shell.Serve(steps[1], settings{"LISTEN": listen.String(), "UPSTREAM_TIMEOUT": "30s", "UPDATE_TIMEOUT": "30s"})
		testpeer.Contains(t, shell.MustRun(steps[2]), "TXT 15 4 300 ", "192.0.2.7", "(pinned)", "OWNER: signed")
		s.expectStored(t, "laptop.hosts", "A TXT")
		testpeer.Contains(t, shell.MustRun(strings.Replace(steps[1], "sig0proxy", "sig0proxy check", 1)), "2 RRsets are signed")
	})
}

func TestCheckQueryAndTheMetricShowWhatIsWrong(t *testing.T) {
	t.Parallel()
	key, web := newKey("*.hosts", hostKey|general), testpeer.FreeAddr(t).String()
	soon, keys := signature(key, 20*time.Minute, "*.hosts 60 A 192.0.2.1"), pinning(t, key)
	s := newSite(t, "Knot", strings.Join([]string{
		"*.hosts 60 A 192.0.2.1", text(soon.Stored(recordsOf("*.hosts 60 A 192.0.2.1")[0].Name())),
		signed(key, 9*time.Hour, "alias.hosts 60 CNAME changed.hosts"), "bare.hosts 60 TXT x", "sub.hosts NS ns.sub.hosts", "ns.sub.hosts A 192.0.2.53",
		"changed.hosts 60 A 192.0.2.66", stored(key, 9*time.Hour, "changed.hosts 60 A 192.0.2.2"),
	}, "\n"), keys, settings{"HTTP_LISTEN": web, "POLICY": "grant *.hosts.example.test keyscope;"})

	out, err := s.settings.Command(t, "check").CombinedOutput()
	testpeer.Contains(t, string(out), "warn  owners of hosts.example.test.: the signature of *.hosts.example.test. A ends at",
		"FAIL  owners of hosts.example.test.: bare.hosts.example.test. TXT has no signature", "changed.hosts.example.test. A is not what key")
	if err == nil || strings.Contains(string(out), "ns.sub") {
		t.Errorf("%v:\n%s", err, out)
	}
	out, _ = reading(s.primary.Addr, keys).Command(t, "check").CombinedOutput()
	testpeer.Contains(t, string(out), "without a transfer", "the signature of *.hosts.example.test. A ends at")

	printed, err := testpeer.Run(t, "", testpeer.Binary(t), "query", "@"+s.primary.Addr.String(), full("alias.hosts"),
		"--validate", "--owner-signed", domain, "--owner-keys", keys["TRUSTED_KEYS"])
	testpeer.Contains(t, printed, ";; signed   alias.hosts.example.test. CNAME", ";; BROKEN   changed.hosts.example.test. A is not what key")
	if err == nil || strings.Contains(printed, "192.0.2.66") {
		t.Errorf("%v:\n%s", err, printed)
	}

	ends := func() time.Duration {
		seconds := testpeer.Must(testpeer.Scrape(web)).Sum("sig0proxy_proof_expiry_timestamp_seconds")
		return time.Until(time.Unix(int64(seconds), 0))
	}
	expect(t, s.gateway, "any.hosts", dns.TypeA, "192.0.2.1")
	if left := ends(); left <= 0 || left > 20*time.Minute {
		t.Errorf("the metric has %s left", left)
	}
	expiring := func() float64 { return testpeer.Must(testpeer.Scrape(web)).Sum("sig0proxy_proofs_expiring") }
	before := expiring()
	apply(t, s.as(key), "add *.hosts 60 A 192.0.2.1")
	if left := ends(); left < 30*time.Minute {
		t.Errorf("after a new signature, the metric has %s left", left)
	}
	if after := expiring(); before != 1 || after != 0 {
		t.Errorf("proofs_expiring went from %v to %v", before, after)
	}
}

func TestTheMetricFollowsWhatAnotherReplicaHasDone(t *testing.T) {
	t.Parallel()
	key, name := newKey("a.hosts", hostKey), wire.MustName(full("a.hosts"))
	s := newSite(t, "Knot", signed(key, 20*time.Minute, "a.hosts 60 A 192.0.2.1"), pinning(t, key), settings{"POLICY": "grant * self . A;"})
	parsed := testpeer.Must(config.Values(reading(s.primary.Addr)).Parse())
	replica := testpeer.Must(server.NewUpstreams(parsed, testpeer.Must(parsed.Load()), zerolog.Nop()))
	defer replica.Close()
	replica.WithRequest(func(req prove.Request) {
		stage := replica.Rules().Owners
		endsAfter := func(later time.Duration) time.Duration {
			stage.Refresh(t.Context(), req, time.Now().Add(later))
			return time.Until(stage.FirstEnds()[wire.MustName(domain)].At)
		}
		testpeer.NoError(t, stage.Reader(req).Refresh(t.Context(), name))
		apply(t, s.as(key), "add a.hosts 60 A 192.0.2.1")
		if early, late := endsAfter(0), endsAfter(15*time.Minute); early > 20*time.Minute || late < 30*time.Minute {
			t.Errorf("the signature ends in %s, and when it is half used up, in %s", early, late)
		}
		apply(t, s.as(key), "delete a.hosts A 192.0.2.1")
		if endsAfter(time.Hour); len(stage.FirstEnds()) > 0 {
			t.Error("a name without signatures is still watched")
		}
	})
}

func TestPublishSignsAgainBeforeASignatureEnds(t *testing.T) {
	t.Parallel()
	key := testpeer.NewKeyPair(t, full("a.hosts"), "ED25519")
	s := newSite(t, "Knot", "", settings{"TRUSTED_KEYS": key.Public, "POLICY": "grant a.hosts.example.test self . A AAAA;"})
	publish := testpeer.Start(t, settings{}.Command(t, "publish", full("a.hosts"), "@"+s.gateway.Addr.String(), "-k", key.Private,
		"--address", "192.0.2.1", "--sign-data", "--sign-for", "8s", "--timeout", "30s"))
	publish.AwaitLog(t, "renewed")
	s.expectStored(t, "a.hosts", "A")
	publish.Stop()
	s.expectStored(t, "a.hosts", "")
}

// Net::DNS keeps the type SIG for SIG(0). Its RRSIG has the same data, and signs the same bytes.
const (
	perlSigns = `my $key = shift; my @set = map { Net::DNS::RR->new($_) } @ARGV;
		print unpack "H*", Net::DNS::RR::RRSIG->create(\@set, $key, siginception => time - 60, sigval => 1)->rdata;`
	perlVerifies = `my ($key, $sig, @set) = map { Net::DNS::RR->new($_) } @ARGV;
		print $sig->verify(\@set, $key) ? "verified" : $sig->vrfyerrstr;`
)

func TestSignaturesToAndFromNetDNSSEC(t *testing.T) {
	t.Parallel()
	if _, err := testpeer.Run(t, "", "perl", "-MNet::DNS::SEC", "-e1"); err != nil {
		testpeer.Missing(t, "Net::DNS::SEC")
	}
	pairs, pinned := map[string]testpeer.KeyPair{}, []string{}
	for _, algorithm := range []string{"ED25519", "ECDSAP256SHA256", "RSASHA256"} {
		name := full(strings.ToLower(algorithm) + ".hosts")
		pairs[name] = testpeer.NewKeyPair(t, name, algorithm)
		pinned = append(pinned, pairs[name].Public)
	}
	operator := newKey("operator", hostKey)
	s := newSite(t, "BIND", "", settings{
		"TRUSTED_KEYS": strings.Join(append(pinned, pinning(t, operator)["TRUSTED_KEYS"]), ","), "POLICY": "grant *.example.test subdomain hosts.example.test SRV;",
	})
	perl := func(script string, args ...string) string {
		return testpeer.MustRun(t, "", "perl", append([]string{"-MNet::DNS", "-MNet::DNS::SEC", "-e", script}, args...)...)
	}
	for name, pair := range pairs {
		first, second, third := name+" 60 SRV 0 0 20 B.example.test.", name+" 60 SRV 0 0 10 a.example.test.", name+" 60 SRV 0 0 5 c.example.test."
		theirs := perl(perlSigns, pair.ForPerl(t), first, second)
		sig := fmt.Sprintf(`add %s 60 SIG \# %d %s`, name, len(theirs)/2, theirs)
		send(t, s.plainly(operator), update("add "+first, sig), refused(refusal.DataWrong))
		apply(t, s.plainly(operator), "add "+first, "add "+second, sig)
		testpeer.Contains(t, answer(t, s.gateway, name, dns.TypeSRV), "10 a.example.test.")

		testpeer.MustRun(t, "add "+third+"\nsend\n", testpeer.Binary(t), "update", "@"+s.gateway.Addr.String(), "-k", pair.Private, "--sign-data", "-t", "30")
		ours := name + " RRSIG " + answer(t, s.gateway, name, dns.TypeSIG)
		testpeer.Contains(t, perl(perlVerifies, pair.Record, ours, first, second, third), "verified")
	}
}
