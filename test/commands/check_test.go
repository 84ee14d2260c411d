package commands

import (
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/miekg/dns"

	"github.com/sig0proxy/sig0proxy/internal/format/tsig"
	"github.com/sig0proxy/sig0proxy/internal/format/wire"
	"github.com/sig0proxy/sig0proxy/internal/testpeer"
	"github.com/sig0proxy/sig0proxy/internal/trust/keyfile"
)

type settings = testpeer.Settings

// wantCheck runs the command, and compares its exit code and parts of its output.
func wantCheck(t *testing.T, s settings, code int, parts ...string) {
	t.Helper()
	wantReport(t, s.Command(t, "check"), code, parts...)
}

func wantReport(t *testing.T, cmd *exec.Cmd, code int, parts ...string) string {
	t.Helper()
	out, _ := cmd.CombinedOutput()
	if got := cmd.ProcessState.ExitCode(); got != code {
		t.Errorf("exit code %d, want %d:\n%s", got, code, out)
	}
	if strings.Count(string(out), "FAIL") != strings.Count(string(out), "fix: ") {
		t.Errorf("a failure has no fix:\n%s", out)
	}
	testpeer.Contains(t, string(out), parts...)
	return string(out)
}

func TestCheck(t *testing.T) {
	t.Parallel()
	key := testpeer.NewTSIGKey("gateway", "hmac-sha256")
	host, sidecar := testpeer.NewKeyPair(t, "gw.example.test", "ED25519"), testpeer.NewKeyPair(t, "sidecar.example.test", "ED25519")
	zones := []testpeer.Zone{{Name: "example.test", Records: host.Record + sidecar.Record}, {Name: "locked.test", Options: "allow-update { none; };"}}
	bind := testpeer.BIND(t, testpeer.Authority{Zones: zones, Keys: []testpeer.TSIGKey{key}})
	knot := testpeer.Knot(t, testpeer.Authority{Zones: zones, Keys: []testpeer.TSIGKey{key}})
	bare := testpeer.Knot(t, testpeer.Authority{Zones: []testpeer.Zone{{Name: "example.test"}}, Keys: []testpeer.TSIGKey{key}})
	good := settings{
		"UPSTREAM": bind.Addr.String(), "UPSTREAM_TSIG_KEY": key.File(t), "HOST_KEY": host.Private,
		"KEY_ZONES": "example.test", "POLICY": "grant *.example.test self . A;",
	}
	gateway := testpeer.Proxy(t, good)
	chained := settings{
		"UPSTREAM": gateway.Addr.String(), "UPSTREAM_SIGN": "sigzero", "UPSTREAM_SIGN_QUERIES": "true",
		"UPSTREAM_SIGNER": "gw.example.test", "HOST_KEY": sidecar.Private, "POLICY": "grant 127.0.0.1 zonesub A;",
	}
	pinned := testpeer.NewKeyPair(t, "pinned.example.test", "ED25519")
	pinning := testpeer.Proxy(t, testpeer.Merged(good, settings{"TRUSTED_KEYS": pinned.Public}))
	nobody := testpeer.FreeAddr(t).String()

	for _, c := range []struct {
		name       string
		base, more settings
		code       int
		parts      []string
	}{
		{"BIND", good, nil, 0, []string{"published", "verifies our tsig", "accepts our empty update of example.test.", "its clock differs"}},
		{"Knot", good, settings{"UPSTREAM": knot.Addr.String()}, 0, []string{"accepts our empty update"}},
		{"a host key that only the KEY_RESOLVER has", good, settings{"UPSTREAM": bare.Addr.String(), "KEY_RESOLVER": bind.Addr.String()}, 0, []string{"published, with tag"}},
		{"a gateway", chained, nil, 0, []string{"verifies our sigzero", "signed by a key that we trust", "accepts our empty update"}},
		{"a gateway whose key we pin", chained, settings{"TRUSTED_KEYS": host.Public}, 0, []string{"host key sidecar.example.test.: published"}},
		{
			"a gateway that pins our key", chained,
			settings{"UPSTREAM": pinning.Addr.String(), "TRUSTED_KEYS": host.Public, "HOST_KEY": pinned.Private},
			0,
			[]string{"warn  host key pinned.example.test.: no KEY is published"},
		},
		{"one dead upstream of two", good, settings{"UPSTREAM": bind.Addr.String() + "," + nobody}, 1, []string{"FAIL  upstream " + nobody + ": no reply"}},
		{"an unknown TSIG key", good, settings{"UPSTREAM_TSIG_KEY": testpeer.NewTSIGKey("other", key.Algorithm).File(t), "HOST_KEY": ""}, 1, []string{"BADKEY"}},
		{"a wrong secret", good, settings{"UPSTREAM_TSIG_KEY": testpeer.NewTSIGKey(key.Name, key.Algorithm).File(t), "HOST_KEY": ""}, 1, []string{"BADSIG"}},
		{"a zone that takes no updates", good, settings{"KEY_ZONES": "locked.test"}, 1, []string{"REFUSED to an empty update of locked.test."}},
		{"an unpublished host key", good, settings{"HOST_KEY": testpeer.NewKeyPair(t, "new.example.test", "ED25519").Private}, 1, []string{"no KEY is published", "new.example.test. IN KEY 512 3 15"}},
		{"another published key", good, settings{"HOST_KEY": testpeer.NewKeyPair(t, "gw.example.test", "ED25519").Private}, 1, []string{"is not ours"}},
		{"SIG(0) into BIND 9.18", good, settings{"UPSTREAM_SIGN": "sig0"}, 1, []string{"to a forged signature too"}},
		{"SIGZERO into BIND", good, settings{"UPSTREAM_SIGN": "sigzero"}, 1, []string{"FORMERR"}},
		{"SIGZERO into Knot", good, settings{"UPSTREAM": knot.Addr.String(), "UPSTREAM_SIGN": "sigzero"}, 1, []string{"to a forged signature too"}},
		{"replies that nobody signs", good, settings{"UPSTREAM_SIGNER": "gw.example.test"}, 1, []string{"replies are not signed"}},
		{"a gateway that only mirrors", chained, settings{"UPSTREAM_SIGN_QUERIES": "false"}, 1, []string{"SIGN_REPLIES=sigzero"}},
		{"the wrong signer", chained, settings{"UPSTREAM_SIGNER": "www.example.test"}, 1, []string{"no KEY that we can trust", "signed, but with"}},
		{"a bad policy", good, settings{"POLICY": "grant"}, 1, []string{"SIG0PROXY_POLICY"}},
		{"no Redis", good, settings{"REPLAY_STORE": "redis://" + nobody}, 1, []string{"FAIL  replay store"}},
		{"a bad setting", good, settings{"CACHE_SIZE": "x"}, 2, []string{"SIG0PROXY_CACHE_SIZE"}},
	} {
		t.Run(c.name, func(t *testing.T) {
			t.Parallel()
			wantCheck(t, testpeer.Merged(c.base, c.more), c.code, c.parts...)
		})
	}

	t.Cleanup(func() { // After the subtests, and before the servers stop.
		for _, server := range []*testpeer.Server{bind, knot} {
			soa := testpeer.MustDig(t, server.Addr, "+short", "example.test", "SOA")
			testpeer.Contains(t, soa, "hostmaster.example.test. 1 3600") // The serial shows that nothing was changed.
		}
	})
}

func TestCheckOfflineAsksNobody(t *testing.T) {
	t.Parallel()
	peer, dir := testpeer.NewMock(t, testpeer.Drop), filepath.Join(t.TempDir(), "state")
	good := settings{"UPSTREAM": peer.Addr.String(), "KEY_ZONES": "example.test", "POLICY": "claim ::1 dyn.example.test;", "STATE_DIR": dir}
	for _, c := range []struct {
		more settings
		code int
		part string
	}{
		{nil, 0, "1 rule\n"},
		{settings{"REPLAY_STORE": "redis://" + peer.Addr.String()}, 0, "not tested"},
		{settings{"POLICY": "grnat * self . A;"}, 1, "POLICY:1: expected grant"},
		{settings{"REPLAY_STORE": "redis://a,b"}, 1, "REPLAY_STORE"},
		{settings{"UPSTREAM_TSIG_KEY": filepath.Join(dir, "missing.key")}, 1, "missing.key"},
		{settings{"DNSSEC": "false"}, 2, "DNSSEC"},
	} {
		wantReport(t, testpeer.Merged(good, c.more).Command(t, "check", "--offline"), c.code, c.part)
	}
	if _, err := os.Stat(dir); err == nil || len(peer.Requests()) > 0 {
		t.Errorf("it made STATE_DIR (%v), or sent some of %d requests", err, len(peer.Requests()))
	}
}

func TestCheckReadsTheUpstreamsClock(t *testing.T) {
	t.Parallel()
	path := testpeer.NewTSIGKey("gateway", "hmac-sha256").File(t)
	key, err := keyfile.ReadTSIGKey(path)
	if err != nil {
		t.Fatal(err)
	}
	ahead := func(offset time.Duration) settings {
		addr := testpeer.Serve(t, func(request []byte, _ bool) [][]byte {
			var m wire.Message
			if m.Scan(request, wire.TypeSIGZERO) != nil {
				return nil
			}
			reply := m.Reply(nil, dns.RcodeSuccess, 0, wire.ExtendedError{})
			if record, err := tsig.Parse(&m); err == nil {
				session, now := tsig.NewSession(key, 0), time.Now().Add(offset)
				if session.Verify(&record, now) == nil {
					reply, _ = session.Sign(reply, now)
				} else {
					reply, _ = session.SignError(reply, &record, dns.RcodeBadTime, now)
				}
			}
			return [][]byte{reply}
		})
		return settings{"UPSTREAM": addr.String(), "UPSTREAM_TSIG_KEY": path}
	}
	wantCheck(t, ahead(150*time.Second), 0, "warn  upstream", "differs from ours by 2m")
	wantCheck(t, ahead(90*time.Minute), 1, "BADTIME", "differs from ours by 1h", "NTP")
}
