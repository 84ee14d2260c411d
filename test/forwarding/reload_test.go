package forwarding

import (
	"errors"
	"fmt"
	"net/http"
	"os"
	"path/filepath"
	"strings"
	"sync/atomic"
	"syscall"
	"testing"

	"github.com/sig0proxy/sig0proxy/internal/format/wire"
	"github.com/sig0proxy/sig0proxy/internal/testpeer"
)

type files map[string]string

// A volume is a folder that changes as Kubernetes changes a mounted Secret: each file
// is a link through "..data", which is a link to the current version.
type volume struct {
	t       *testing.T
	dir     string
	current string
}

func newVolume(t *testing.T, content files) *volume {
	v := &volume{t: t, dir: t.TempDir()}
	v.swap(content)
	for name := range content {
		testpeer.NoError(t, os.Symlink(filepath.Join("..data", name), v.path(name)))
	}
	return v
}

func (v *volume) path(name string) string { return filepath.Join(v.dir, name) }

func (v *volume) swap(content files) {
	old := v.current
	v.current = v.path(fmt.Sprint("..", serial.Add(1)))
	testpeer.NoError(v.t, os.Mkdir(v.current, 0o700))
	for name, text := range content {
		testpeer.WriteFile(v.t, v.current, name, text)
	}
	testpeer.NoError(v.t, errors.Join(os.Symlink(filepath.Base(v.current), v.path("..data_tmp")), os.Rename(v.path("..data_tmp"), v.path("..data")), os.RemoveAll(old)))
}

var (
	watching   = settings{"RELOAD_INTERVAL": "10ms"}
	onlySignal = settings{"RELOAD_INTERVAL": "0"}
)

// reload sends SIGHUP to a daemon that does not watch its files, and waits for the outcome.
func (d *daemon) reload(outcome string) {
	d.t.Helper()
	before := strings.Count(d.Log(), outcome)
	d.Signal(syscall.SIGHUP)
	d.Await(d.t, outcome, func() bool { return strings.Count(d.Log(), outcome) > before })
}

func (d *daemon) staysReady() error {
	if status, body := testpeer.Get(d.http, "/readyz"); status != http.StatusOK {
		return fmt.Errorf("/readyz: %d %s", status, body)
	}
	return nil
}

func records(credentials ...testpeer.Credential) (text string) {
	for _, c := range credentials {
		text += c.Key.Public().String() + "\n"
	}
	return text
}

// Two versions each trust one of bob's keys, and let him change one name. Only a mixture
// of them would let one key change the other's name.
func TestSwapsAreAtomicAndDropNoRequest(t *testing.T) {
	t.Parallel()
	bobs := [2]testpeer.Credential{testpeer.NewCredential("bob.test", wire.SIGZERO), testpeer.NewCredential("bob.test", wire.SIGZERO)}
	names := [2]string{"even", "odd"}
	version := func(i int) files {
		return files{"keys": records(alice, bobs[i]), "policy": "grant alice.example.test self .; grant bob.test name " + names[i] + ".example.test;"}
	}
	v := newVolume(t, version(0))
	d, _ := startMocked(t, nobody.Answers, watching, settings{"TRUSTED_KEYS": v.path("keys"), "POLICY_FILE": v.path("policy")})
	neverMixed := func() error {
		for i, bob := range bobs {
			if status := testpeer.Status(testpeer.Must(d.exchange("udp", bob.Sign(update(names[1-i]))))); !strings.HasPrefix(status, "REFUSED") {
				return fmt.Errorf("key %d got %s for the other's name", i, status)
			}
		}
		return nil
	}
	load := steadily(t, d.updating(alice, "alice"), d.asking("tcp"), d.staysReady, neverMixed)
	takesEffect := func(i int) {
		d.Await(t, "the swap to take effect", func() bool { return d.updating(bobs[i], names[i])() == nil })
	}
	for i := 1; i <= 10; i++ {
		v.swap(version(i % 2))
		takesEffect(i % 2)
	}
	for i := 1; i <= 301; i++ { // Reading races with swapping.
		d.Signal(syscall.SIGHUP)
		v.swap(version(i % 2))
	}
	takesEffect(1)
	load.flow(5)
}

func TestBadFilesKeepTheOldState(t *testing.T) {
	t.Parallel()
	const policy = "grant alice.example.test self .;"
	v := newVolume(t, files{"keys": records(alice), "policy": policy})
	d, _ := startMocked(t, nobody.Answers, onlySignal, settings{"TRUSTED_KEYS": v.path("keys"), "POLICY_FILE": v.path("policy")})
	load := steadily(t, d.updating(alice, "alice"), d.staysReady)
	// The good half of each would shut alice out.
	for cause, content := range map[string]files{
		"policy:2":             {"keys": "", "policy": policy + "\ngrant"},
		"keys:1":               {"keys": "alice.example.test. KEY 512 3 15 !", "policy": ""},
		"policy: no such file": {"keys": ""},
	} {
		v.swap(content)
		d.reload("reload failed; the old keys and policy stay in force")
		testpeer.Contains(t, d.Log(), cause)
		load.flow(2)
	}
	d.awaitMetric(`reloads_total{result="failure"}`, 3)
	d.awaitMetric("last_reload_successful", 0)
	v.swap(files{"keys": records(alice), "policy": policy})
	d.reload("reloaded")
	d.awaitMetric("last_reload_successful", 1)
}

func TestWithdrawnClientKeyStopsAtOnce(t *testing.T) {
	t.Parallel()
	keys, secrets := t.TempDir(), t.TempDir()
	key, secret := testpeer.WriteFile(t, keys, "alice.key", records(alice)), testpeer.WriteFile(t, secrets, "alice", alice.TSIG.Statement())
	d, _ := startMocked(t, nobody.Answers, onlySignal, settings{"TRUSTED_KEYS": keys, "TSIG_KEYS": secrets, "POLICY": "grant alice.example.test self .;"})
	conn := d.dial()
	expect := func(status string) {
		for _, scheme := range testpeer.Schemes {
			conn.Send(alice.In(scheme).Sign(update("alice")))
			if got := testpeer.Status(conn.Receive()); strings.HasPrefix(got, "NOERROR") != (status == "granted") {
				t.Errorf("%s: %s, but it should be %s", scheme, got, status)
			}
		}
	}
	testpeer.NoError(t, errors.Join(os.Remove(key), os.Remove(secret)))
	expect("granted")
	d.reload("reloaded")
	expect("refused")
}

func TestWithdrawnUpstreamKeyClosesItsConnections(t *testing.T) {
	testpeer.Each(t, keyable, withdrawUpstreamKey)
}

func withdrawUpstreamKey(t *testing.T, scheme string) {
	key := newGatewayKey(t)
	gateway, v := startGateway(t, startBIND(t), key.Private), newVolume(t, files{"keys": key.Record})
	d := startSidecar(t, gateway.url(scheme), onlySignal, settings{"TRUSTED_KEYS": v.path("keys"), "CACHE_SIZE": "10"})
	v.swap(files{"keys": newGatewayKey(t).Record})
	d.expect("udp", query(www), "NOERROR")
	d.reload("reloaded")
	d.expect("udp", query(www), "SERVFAIL")
	gateway.awaitMetric("connections", 0)
}

func TestCertificatesReload(t *testing.T) {
	testpeer.Each(t, []string{"tls", "https", "quic"}, func(t *testing.T, scheme string) {
		oldCA, newCA := testpeer.NewCA(t), testpeer.NewCA(t)
		issued := func(ca *testpeer.CA) files {
			c := ca.Issue(t, "127.0.0.1")
			return files{"tls.crt": testpeer.ReadFile(t, c.File), "tls.key": testpeer.ReadFile(t, c.KeyFile)}
		}
		secret, roots := newVolume(t, issued(oldCA)), newVolume(t, files{"ca": testpeer.ReadFile(t, oldCA.File)})
		far, _ := startMocked(t, nobody.Answers, watching, settings{"TLS_CERT": secret.path("tls.crt"), "TLS_KEY": secret.path("tls.key")})
		near := start(t, far.url(scheme), onlySignal, settings{"UPSTREAM_CA_FILE": roots.path("ca")})
		load := steadily(t, near.asking("udp"))

		roots.swap(files{"ca": testpeer.ReadFile(t, oldCA.File) + testpeer.ReadFile(t, newCA.File)})
		near.reload("reloaded")
		secret.swap(issued(newCA))
		far.AwaitLog(t, "reloaded")
		far.ca = newCA
		far.expect(scheme, query(www), "NOERROR")
		roots.swap(files{"ca": testpeer.ReadFile(t, newCA.File)})
		near.reload("reloaded")
		load.flow(10)
		load.stop()

		roots.swap(files{"ca": testpeer.ReadFile(t, oldCA.File)})
		near.reload("reloaded")
		near.expect("udp", query(www), "SERVFAIL")
	})
}

func TestHostKeyRollover(t *testing.T) {
	testpeer.Each(t, []string{"udp", "tls"}, func(t *testing.T, scheme string) {
		oldKey, newKey := newGatewayKey(t), testpeer.NewKeyPair(t, gatewayName, "ECDSAP256SHA256")
		pair := func(k testpeer.KeyPair) files {
			return files{"host.private": testpeer.ReadFile(t, k.Private), "host.key": k.Record}
		}
		secret, trusted := newVolume(t, pair(oldKey)), newVolume(t, files{"keys": oldKey.Record})
		gateway := startGateway(t, &testpeer.Server{Addr: testpeer.NewMock(t, nobody.Answers).Addr}, secret.path("host.private"), watching,
			settings{"UPSTREAM_TSIG_KEY": "", "SIGN_REPLIES": map[string]string{"udp": "sigzero", "tls": "never"}[scheme]})
		d := startSidecar(t, gateway.url(scheme), onlySignal, settings{"TRUSTED_KEYS": trusted.path("keys")})
		load := steadily(t, d.asking("udp"), d.updating(nobody, "name"))

		trusted.swap(files{"keys": oldKey.Record + newKey.Record})
		d.reload("reloaded")
		secret.swap(pair(newKey))
		gateway.AwaitLog(t, "reloaded")
		load.flow(map[string]int64{"udp": 5, "tls": 200}[scheme]) // Updates move on to a new connection.
		trusted.swap(files{"keys": newKey.Record})
		d.reload("reloaded")
		load.flow(20)
	})
}

func TestPinnedClientKeyRollover(t *testing.T) {
	t.Parallel()
	dir, next := t.TempDir(), testpeer.NewCredential(alice.Name, wire.SIGZERO)
	old := testpeer.WriteFile(t, dir, "old.key", records(alice))
	d, _ := startMocked(t, nobody.Answers, watching, settings{"TRUSTED_KEYS": dir, "POLICY": "grant alice.example.test self .;"})
	var inUse atomic.Pointer[testpeer.Credential]
	inUse.Store(&alice)
	load := steadily(t, func() error { return d.updating(*inUse.Load(), "alice")() })

	testpeer.WriteFile(t, dir, "new.key", records(next))
	d.AwaitLog(t, `"trusted_keys":2`)
	inUse.Store(&next)
	load.flow(1)
	testpeer.NoError(t, os.Remove(old))
	d.Await(t, "the old key to stop working", func() bool { return d.updating(alice, "alice")() != nil })
	load.flow(5)
}

func TestPublishedClientKeyRollover(t *testing.T) {
	t.Parallel()
	next := testpeer.NewCredential(alice.Name, wire.SIG0)
	d := start(t, startBIND(t, records(alice)).Addr.String(),
		settings{"KEY_ZONES": zone, "UPSTREAM_TSIG_KEY": zoneKey.File(t), "POLICY": "grant *.example.test selfsub .;"})
	var inUse atomic.Pointer[testpeer.Credential]
	inUse.Store(&alice)
	load := steadily(t, func() error { return d.updating(*inUse.Load(), "sub.alice")() })

	d.expect("tcp", alice.Sign(testpeer.Update(zone, "add "+strings.Replace(records(next), "IN", "300 IN", 1))), "NOERROR")
	inUse.Store(&next)
	load.flow(1)
	d.expect("tcp", next.Sign(testpeer.Update(zone, "delete "+records(alice))), "NOERROR")
	d.expect("tcp", alice.Sign(update("sub.alice")), "REFUSED BADKEY")
	load.flow(5)
}
