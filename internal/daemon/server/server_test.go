package server

import (
	"bytes"
	"errors"
	"io"
	"net"
	"net/http"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/miekg/dns"
	"go.uber.org/goleak"

	"github.com/sig0proxy/sig0proxy/internal/daemon/config"
	"github.com/sig0proxy/sig0proxy/internal/format/wire"
	"github.com/sig0proxy/sig0proxy/internal/testpeer"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

type settings = testpeer.Settings

// parse adds a free address, and an upstream that answers everything.
func parse(t *testing.T, all ...settings) *config.Settings {
	defaults := settings{"LISTEN": "127.0.0.1:0", "UPSTREAM": testpeer.NewMock(t, testpeer.Credential{}.Answers).Addr.String()}
	return testpeer.Must(config.Values(testpeer.Merged(defaults, testpeer.Merged(all...))).Parse())
}

type fixture struct {
	*Server
	mu  sync.Mutex
	log bytes.Buffer
}

func start(t *testing.T, all ...settings) *fixture {
	f := new(fixture)
	f.Server = testpeer.Must(Start(parse(t, all...), testpeer.FailOnPanic(t, f), "test"))
	t.Cleanup(f.Close)
	return f
}

func (f *fixture) Write(b []byte) (int, error) {
	f.mu.Lock()
	defer f.mu.Unlock()
	return f.log.Write(b)
}

func (f *fixture) logged(text string) int {
	f.FlushLog()
	f.mu.Lock()
	defer f.mu.Unlock()
	return strings.Count(f.log.String(), text)
}

func (f *fixture) get(path string) (status int, body string) {
	client := http.Client{Transport: &http.Transport{DisableKeepAlives: true}}
	response, err := client.Get("http://" + f.settings.HTTPListen + path)
	if err != nil {
		return 0, err.Error()
	}
	defer response.Body.Close()
	return response.StatusCode, string(testpeer.Must(io.ReadAll(response.Body)))
}

func withHTTP(t *testing.T) settings { return settings{"HTTP_LISTEN": testpeer.FreeAddr(t).String()} }

// goleak shows that each failure stops what had been started.
func TestStartNamesTheSettingAtFault(t *testing.T) {
	taken := start(t).Listeners().Endpoints()[0].String()
	for name, value := range map[string]string{
		"LISTEN": taken, "HTTP_LISTEN": taken, "POLICY": "grant", "REPLAY_STORE": "paper",
		"TRUSTED_KEYS": filepath.Join(t.TempDir(), "missing"), "UPSTREAM": strings.Repeat(taken+",", 33),
	} {
		_, err := Start(parse(t, settings{name: value}), io.Discard, "test")
		if fault, ok := errors.AsType[config.Fault](err); !ok || fault.Setting != name || value == taken && !strings.Contains(err.Error(), "stop what") {
			t.Errorf("%s: %v", name, err)
		}
	}
}

func TestWarnings(t *testing.T) {
	host, md5 := testpeer.NewCredential("host.test", wire.SIG0).AsHost(t), testpeer.NewTSIGKey("old", "hmac-md5").File(t)
	for _, c := range []struct {
		settings settings
		want     string
	}{
		{host, ""},
		{settings{"SIGN_REPLIES": "never"}, ""},
		{nil, "no HOST_KEY"},
		{testpeer.Merged(host, settings{"REQUIRE_SIGNED": "true"}), "no client can be verified"},
		{testpeer.Merged(host, settings{"TSIG_KEYS": md5, "UPSTREAM_TSIG_KEY": md5}), "old. uses HMAC-MD5"},
	} {
		s := parse(t, c.settings)
		got := Warnings(s, testpeer.Must(s.Load()))
		if len(got) != min(1, len(c.want)) || !strings.Contains(strings.Join(got, ""), c.want) {
			t.Errorf("%q, want %q", got, c.want)
		}
	}
}

func TestMetricsWithAnUpstreamListedTwice(t *testing.T) {
	addr := testpeer.NewMock(t, testpeer.Drop).Addr.String()
	f := start(t, withHTTP(t), settings{
		"UPSTREAM": addr + ",udp://" + addr, "ROUTES_0_ZONES": "zone.test", "ROUTES_0_UPSTREAM": addr, "CACHE_SIZE": "1",
	})
	status, text := f.get("/metrics")
	if status != http.StatusOK || strings.Count(text, "\nsig0proxy_upstream_up{") != 2 {
		t.Fatalf("%d:\n%s", status, text)
	}
	testpeer.MustRun(t, text, "promtool", "check", "metrics")
}

func TestIdleConnectionsDoNotShutOutProbes(t *testing.T) {
	f := start(t, withHTTP(t))
	descriptors := func() int { return len(testpeer.Must(os.ReadDir("/dev/fd"))) }
	const idle = 500
	before := descriptors()
	for range idle {
		c := testpeer.Must(net.Dial("tcp", f.settings.HTTPListen))
		defer c.Close()
	}
	for path, want := range map[string]int{"/healthz": 200, "/readyz": 200, "/debug/pprof/": 404} {
		if status, body := f.get(path); status != want {
			t.Errorf("%s: %d %s", path, status, body)
		}
	}
	if kept := descriptors() - before - idle; kept > 2*maxHTTPConnections {
		t.Errorf("%d connections are kept", kept)
	}
}

func TestFileStatesShowEveryKindOfChange(t *testing.T) {
	for name, change := range map[string]func(path string) error{
		"removed":  os.Remove,
		"appended": func(path string) error { return os.Truncate(path, 9) },
		"touched":  func(path string) error { return os.Chtimes(path, time.Time{}, time.Unix(2, 0)) },
		"opened":   func(path string) error { return os.Chmod(path, 0o644) },
		"replaced by its like": func(path string) error {
			other := testpeer.WriteFile(t, filepath.Dir(path), "other", "new")
			return errors.Join(os.Chtimes(other, time.Time{}, time.Unix(1, 0)), os.Rename(other, path))
		},
	} {
		path := testpeer.WriteFile(t, t.TempDir(), "file", "old")
		link := path + ".link"
		testpeer.Must(0, errors.Join(os.Chtimes(path, time.Time{}, time.Unix(1, 0)), os.Symlink(path, link)))
		paths := []string{link, path + ".missing"}
		before := statFiles(paths)
		if !before.equal(statFiles(paths)) {
			t.Fatal("a change where there is none")
		}
		testpeer.Must(0, change(path))
		if before.equal(statFiles(paths)) {
			t.Errorf("%s: not noticed", name)
		}
	}
}

func TestAFailedReloadIsRetriedAndLoggedOnce(t *testing.T) {
	path := testpeer.WriteFile(t, t.TempDir(), "policy", "")
	f := start(t, settings{"POLICY_FILE": path, "RELOAD_INTERVAL": "10ms"})
	// Both policies leave the file in the same state, as when reading it fails for a time.
	rewrite := func(text string) {
		f.reloading.Lock()
		defer f.reloading.Unlock()
		testpeer.Must(0, errors.Join(os.WriteFile(path, []byte(text), 0o600), os.Chtimes(path, time.Time{}, time.Unix(1, 0))))
	}
	rewrite("grunt a. self .;")
	testpeer.Eventually(t, "the failure", func() bool { return f.logged("reload failed") > 0 })
	if f.reload(true) == nil || f.logged("reload failed") != 1 || !f.reloads.Load().LastFailed {
		t.Errorf("logged %d times: %+v", f.logged("reload failed"), f.reloads.Load())
	}
	rewrite("grant a. self .;")
	testpeer.Eventually(t, "the reload", func() bool { return f.logged("reloaded") > 0 })
	if history := f.reloads.Load(); f.upstreams.Rules().Policy.Len() != 1 || history.LastFailed || history.Failed != 1 || history.Succeeded != 1 {
		t.Errorf("%+v", history)
	}
}

func TestKeyResolverSharesOnlyAnEqualRoute(t *testing.T) {
	upstream := "tls://" + testpeer.FreeAddr(t).String()
	for name, value := range map[string]string{
		"": "", "KEY_RESOLVER": "tls://" + testpeer.FreeAddr(t).String(),
		"KEY_RESOLVER_SERVER_NAME": "other.test", "KEY_RESOLVER_CA_FILE": testpeer.NewCA(t).File,
	} {
		values := settings{"UPSTREAM": upstream, "KEY_RESOLVER": upstream, name: value}
		delete(values, "")
		if own := start(t, values).upstreams.keyResolver != nil; own != (name != "") {
			t.Errorf("with %q, it has a client of its own: %v", name, own)
		}
	}
}

// Replacing an upstream port allocates, once in a thousand queries.
func TestPlainQueriesDoNotAllocate(t *testing.T) {
	if testpeer.RaceEnabled() {
		t.Skip("the race detector allocates")
	}
	upstream := testpeer.BIND(t, testpeer.Authority{Zones: []testpeer.Zone{{Name: "zone.test"}}})
	query, buf := testpeer.WithEDNS(testpeer.Query("ns.zone.test", dns.TypeA), 1232), make([]byte, 512)
	for _, size := range []string{"0", "10"} {
		f := start(t, settings{"UPSTREAM": upstream.Addr.String(), "CACHE_SIZE": size})
		for network, request := range map[string][]byte{"udp": query, "tcp": wire.AppendFrame(nil, query)} {
			c := testpeer.Must(net.Dial(network, f.Listeners().Endpoints()[0].String()))
			defer c.Close()
			if n := testing.AllocsPerRun(2000, func() {
				_, _ = c.Write(request)
				if testpeer.Must(c.Read(buf)) <= len(request) {
					t.Fatal("no answer")
				}
			}); n != 0 {
				t.Errorf("%s with CACHE_SIZE=%s: %v allocations", network, size, n)
			}
		}
	}
}
