package validation

import (
	"net/netip"
	"strings"
	"testing"

	"github.com/miekg/dns"

	"github.com/sig0proxy/sig0proxy/internal/testpeer"
)

func run(t *testing.T, s settings, exit int, args ...string) string {
	t.Helper()
	cmd := s.Command(t, args...)
	out, _ := cmd.CombinedOutput() // The exit code says as much.
	if got := cmd.ProcessState.ExitCode(); got != exit {
		t.Errorf("sig0proxy %s: exit code %d, want %d:\n%s", strings.Join(args, " "), got, exit, out)
	}
	return string(out)
}

func TestCheckAndTheLogNameTheTraps(t *testing.T) {
	t.Parallel()
	tr := signedTree(t)
	server := tr.serve(t)
	stripper := testpeer.NewRelay(t, server.Addr)
	stripper.OnReply(stripping)
	private := testpeer.NSD(t, testpeer.Authority{Zones: []testpeer.Zone{{Name: "cluster.local", Records: "db A 10.0.0.1"}}})
	cluster := settings{"ROUTES_0_ZONES": "cluster.local", "ROUTES_0_UPSTREAM": private.Addr.String()}
	anchoredAt := func(zone string) settings {
		return settings{"TRUST_ANCHORS": (&tree{anchor: dsOf(parse(t, tr.files[zone]))}).anchorFile(t)}
	}
	stale := *tr.anchor
	stale.Digest = strings.Repeat("0", 64)

	for name, c := range map[string]struct {
		upstream    netip.AddrPort
		more        settings
		name, words string
	}{
		"stripped":     {stripper.Addr, nil, www, "the upstream strips DNSSEC records"},
		"clock":        {server.Addr, anchoredAt("early.test."), "www.early.test.", "is our clock right?"},
		"private zone": {server.Addr, cluster, "db.cluster.local.", "has no local., so a private zone there needs DNSSEC_INSECURE_ZONES"},
		"old anchor":   {server.Addr, settings{"TRUST_ANCHORS": (&tree{anchor: &stale}).anchorFile(t)}, www, "put the new one in TRUST_ANCHORS"},
		"no resolver":  {private.Addr, nil, "db.cluster.local.", "for every zone from the anchor down"},
	} {
		t.Run(name, func(t *testing.T) {
			s := tr.validating(t, c.upstream, c.more)
			testpeer.Contains(t, run(t, s, 1, "check"), "FAIL  DNSSEC of ", c.words)
			proxy := testpeer.Proxy(t, s)
			if reply := ask(t, proxy.Addr, query(c.name, dns.TypeA, false)); reply.Rcode != dns.RcodeServerFailure {
				t.Errorf("got:\n%s", reply)
			}
			proxy.AwaitLog(t, c.words)
		})
	}

	mended := tr.validating(t, server.Addr, cluster, settings{"DNSSEC_INSECURE_ZONES": "cluster.local"})
	testpeer.Contains(t, run(t, mended, 0, "check"), "answers and denials validate", "skip  DNSSEC of cluster.local.")
	proxy := testpeer.Proxy(t, mended)
	expect(t, proxy, query("db.cluster.local.", dns.TypeA, false), "NOERROR")
	if reply := expect(t, proxy, query("nothing.cluster.local.", dns.TypeA, false), "NXDOMAIN"); len(reply.Ns) != 1 {
		t.Errorf("got:\n%s", reply)
	}
}

func TestQueryShowsTheChain(t *testing.T) {
	t.Parallel()
	tr := signedTree(t)
	server, anchors := "@"+tr.serve(t).Addr.String(), tr.anchorFile(t)
	validate := func(name string, exit int) string {
		return run(t, nil, exit, "query", server, name, "--validate", "--anchors", anchors, "--timeout", waitLimit.String())
	}
	out := validate(www, 0)
	testpeer.Contains(t, out, "192.0.2.1", ";; secure   . DNSKEY: signed by key", ";; secure   nsec.test. DS:", ";; secure   www.nsec.test. A:", ";; DNSSEC: secure")
	testpeer.Contains(t, validate("nothing.nsec.test", 0), "NXDOMAIN", ";; DNSSEC: secure")
	testpeer.Contains(t, validate("www.plain.test", 0), ";; insecure plain.test. DS: test. proves that there is none", ";; DNSSEC: insecure")
	out = validate("www.wrongds.test", 4)
	if testpeer.Contains(t, out, ";; secure   wrongds.test. DS:", ";; BROKEN   no zone key of wrongds.test. matches its DS"); strings.Contains(out, "192.0.2.1") {
		t.Errorf("bogus data is printed:\n%s", out)
	}
	testpeer.Contains(t, run(t, nil, 2, "query", server, "test", "AXFR", "--validate"), "ordinary query")
}
