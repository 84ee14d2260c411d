package server

import (
	"bytes"
	"encoding/json"
	"fmt"
	"io"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/miekg/dns"

	"github.com/sig0proxy/sig0proxy/internal/daemon/backup"
	"github.com/sig0proxy/sig0proxy/internal/daemon/config"
	"github.com/sig0proxy/sig0proxy/internal/daemon/control"
	"github.com/sig0proxy/sig0proxy/internal/format/wire"
	"github.com/sig0proxy/sig0proxy/internal/state/keylist"
	"github.com/sig0proxy/sig0proxy/internal/state/redisconn"
	"github.com/sig0proxy/sig0proxy/internal/state/store"
	"github.com/sig0proxy/sig0proxy/internal/testpeer"
	"github.com/sig0proxy/sig0proxy/keycache"
	"github.com/sig0proxy/sig0proxy/sigzero"
)

// publishing returns an upstream that has these KEY records.
func publishing(t *testing.T, keys ...*sigzero.PublicKey) settings {
	return settings{"UPSTREAM": testpeer.NewMock(t, func(p *testpeer.Packet) {
		var records []string
		for _, key := range keys {
			if key.Name() == testpeer.Scan(p.Bytes).QName().String() {
				records = append(records, key.String())
			}
		}
		p.Send(testpeer.WithFlags(testpeer.Reply(p.Bytes, dns.RcodeSuccess, records...), wire.FlagAA))
	}).Addr.String()}
}

// revokeName returns the result for each key, sorted.
func (f *fixture) revokeName(t *testing.T, name string) (results []string) {
	t.Helper()
	var (
		out    bytes.Buffer
		report control.KeyReport
	)
	var admin control.Admin = control.Remote{StateDir: f.settings.StateDir}
	if f.store.Shared() {
		admin = control.Direct{Ledger: f.store.Ledger(), Keys: f.store.Keys(), LookUp: f.upstreams.KeysOf}
	}
	testpeer.NoError(t, admin.Call(t.Context(), control.VerbRevoke, strings.NewReader(fmt.Sprintf(`{"name":%q}`, name)), &out))
	testpeer.NoError(t, json.Unmarshal(out.Bytes(), &report))
	for _, r := range report.Results {
		results = append(results, r.Result)
	}
	slices.Sort(results)
	return results
}

func TestAThiefHidesNoKeyBehindManyOthers(t *testing.T) {
	t.Parallel()
	keys := make([]*sigzero.PublicKey, 17) // The key cache keeps 16.
	for i := range keys {
		keys[i] = testpeer.NewCredential("a.test", wire.SIG0).Key.Public()
	}
	f, _ := listening(t, publishing(t, keys...))
	if got := f.revokeName(t, "a.test."); f.keys.revoked.Len() != len(keys) {
		t.Errorf("got %d results for %d keys", len(got), len(keys))
	}
}

func TestAThiefDoesNotGetTheUpstreamsKeyRevoked(t *testing.T) {
	t.Parallel()
	peer, stolen := testpeer.NewCredential("peer.test", wire.SIGZERO), testpeer.NewCredential("a.test", wire.SIG0)
	planted := testpeer.Must(sigzero.NewPublicKey(stolen.Name, sigzero.FlagsHost, sigzero.ED25519, peer.Key.Signer().Public()))
	f, _ := listening(t, publishing(t, peer.Key.Public(), stolen.Key.Public(), planted), testpeer.NewCredential("proxy.test", wire.SIGZERO).AsHost(t), settings{
		"ROUTES_0_ZONES": "far.test", "ROUTES_0_UPSTREAM": testpeer.FreeAddr(t).String(), "ROUTES_0_UPSTREAM_SIGN": "sigzero", "ROUTES_0_UPSTREAM_SIGNER": peer.Name,
	})
	testpeer.Must(f.upstreams.Rules().Keys.Keys(t.Context(), keycache.Request{Name: peer.Name}))
	testpeer.Eventually(t, "the upstream's key to be listed", func() bool {
		f.storeState()
		return len(testpeer.Must(f.store.Keys().Uses(t.Context()))) > 0
	})
	if got := f.revokeName(t, stolen.Name); !slices.Equal(got, []string{control.Revoked, control.Skipped}) || f.keys.revoked.Has(planted) {
		t.Errorf("got %v", got)
	}
}

func TestAThiefDoesNotGetAnotherGatewaysUpstreamRevoked(t *testing.T) {
	t.Parallel()
	peer, stolen := testpeer.NewCredential("peer.test", wire.SIGZERO), testpeer.NewCredential("a.test", wire.SIG0)
	planted := testpeer.Must(sigzero.NewPublicKey(stolen.Name, sigzero.FlagsHost, sigzero.ED25519, peer.Key.Signer().Public()))
	redis := settings{"REPLAY_STORE": "redis://" + testpeer.Redis(t).Addr.String() + "?dial_timeout=30s&read_timeout=30s"}
	east, _ := listening(t, redis, publishing(t, stolen.Key.Public(), planted), settings{"REPLAY_STORE_NAMESPACE": "east"})
	west, _ := listening(t, redis, testpeer.Trusting(t, peer), testpeer.NewCredential("west.test", wire.SIGZERO).AsSigner(t), settings{
		"REPLAY_STORE_NAMESPACE": "west", "UPSTREAM": testpeer.FreeAddr(t).String(), "UPSTREAM_SIGNER": peer.Name,
	})
	testpeer.Eventually(t, "the upstream's key to be listed", func() bool {
		west.storeState()
		return len(testpeer.Must(east.store.Keys().Uses(t.Context()))) > 0
	})
	if got := east.revokeName(t, stolen.Name); !slices.Equal(got, []string{control.Revoked, control.Skipped}) {
		t.Errorf("got %v", got)
	}
}

func TestRedisLearnsOfOurKeysAgainAndWeOfAnImport(t *testing.T) {
	t.Parallel()
	redis := testpeer.Redis(t)
	url := "redis://" + redis.Addr.String() + "?dial_timeout=30s&read_timeout=30s"
	f, _ := listening(t, testpeer.NewCredential("proxy.test", wire.SIGZERO).AsHost(t), settings{"REPLAY_STORE": url})
	command := testpeer.Must(store.Open(url, store.Options{}))
	defer command.Close()
	isListed := func() bool {
		f.storeState()
		return len(testpeer.Must(command.Keys().Configured(t.Context()))) == 1
	}
	testpeer.Eventually(t, "our key", isListed)
	flush(t, url)
	testpeer.Eventually(t, "our key to be back", isListed)

	var export bytes.Buffer
	testpeer.NoError(t, backup.Of(command).Export(t.Context(), &export))
	testpeer.NoError(t, backup.Of(command).Import(t.Context(), &export, io.Discard, false))
	const line = "an operator has imported state"
	testpeer.Eventually(t, "the import's line", func() bool { return isListed() && f.logged(line) > 0 })
	if f.storeState(); f.logged(line) != 1 {
		t.Error("the import is logged again")
	}
}

func flush(t *testing.T, url string) {
	conn := testpeer.Must(redisconn.Open(url, redisconn.Options{}, nil))
	defer conn.Close()
	testpeer.NoError(t, conn.Client().FlushAll(t.Context()).Err())
}

// An import makes the file beside a packaged proxy that has needed none.
func TestRevocationsHoldFromTheReloadThatOpensTheirFile(t *testing.T) {
	t.Parallel()
	dir, policies, stolen := t.TempDir(), t.TempDir(), testpeer.NewCredential("a.test", wire.SIG0).Key.Public()
	f := start(t, settings(config.FromEnvironment([]string{"STATE_DIRECTORY=" + dir})),
		settings{"POLICY_FILE": testpeer.WriteFile(t, policies, "policy", "# None yet."), "RELOAD_INTERVAL": "0"})
	f.storeState() // The next examination is seconds away.
	file := testpeer.Must(store.Open(store.Memory, store.Options{Capacity: 1}))
	testpeer.NoError(t, file.Persist(dir, 64<<20))
	testpeer.Must(file.Keys().Revoke(t.Context(), []keylist.Key{keylist.Describe(stolen)}, time.Now()))
	testpeer.NoError(t, file.Close())

	testpeer.WriteFile(t, policies, "policy", grantsSigned)
	if testpeer.NoError(t, f.Reload()); !f.keys.revoked.Has(stolen) {
		t.Error("the new policy is in force without the revocation")
	}
}
