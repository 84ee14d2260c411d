package integration

import (
	"compress/gzip"
	"encoding/json"
	"flag"
	"io"
	"os"
	"path/filepath"
	"reflect"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/miekg/dns"

	"github.com/sig0proxy/sig0proxy/internal/daemon/control"
	"github.com/sig0proxy/sig0proxy/internal/state/statefile"
	"github.com/sig0proxy/sig0proxy/internal/testpeer"
)

const storedFolder = "testdata/stored"

var record = flag.String("record", "", "add a folder of this `name` to "+storedFolder)

func TestStoredStateKeepsItsMeaning(t *testing.T) {
	serveIfStopped(t)
	if *record != "" {
		recordStoredState(t, filepath.Join(storedFolder, *record))
	}
	test, stories := t.Name(), testpeer.Must(filepath.Glob(storedFolder+"/*/*.story.json"))
	if len(stories) == 0 {
		t.Fatal("nothing is stored")
	}
	testpeer.Each(t, stories, func(t *testing.T, path string) {
		k := kept{T: t, test: test, story: decodeStored[story](t, path), inRedis: filepath.Base(path) == "redis.story.json"}
		if k.inRedis {
			k.store = restoreRedis(t, filepath.Dir(path))
		} else {
			k.store = restoreFile(t, filepath.Dir(path))
		}
		k.server, k.site = storedSite(t, k.Zone)
		k.restart(0)
		if got := holdings(t, k.store); !reflect.DeepEqual(got, k.Holdings) {
			t.Errorf("it holds\n%+v\nand its writer listed\n%+v", got, k.Holdings)
		}
		k.keysAreListed()
		k.updatesAreRepeats()
		k.keysAreRevoked()
		k.namesAreOwned()
		k.leasesEnd()
		k.keyLeasesEnd()
	})
}

// kept is a store that another version wrote, and the zone as that left it.
type kept struct {
	*testing.T
	story
	test        string
	inRedis     bool
	store, site settings
	server      *testpeer.Server

	proxy *testpeer.Server
	now   time.Time
}

// restart starts the daemon at some time after the story's end.
func (k *kept) restart(after time.Duration) {
	if k.proxy != nil {
		k.proxy.Kill()
	}
	k.now = k.Ended.Add(after)
	// The story took three names from loopback: the lamp's, its service's and the laptop's.
	k.proxy = proxyAt(k.T, k.test, k.now, testpeer.Merged(k.site, k.store, settings{"MAX_NAMES_PER_SOURCE": "3"}))
}

// expect signs a new update by the daemon's clock.
func (k *kept) expect(by credential, status string, changes ...string) {
	k.Helper()
	tcp(k.T, k.proxy).Expect(by.Skewed(time.Until(k.now)).Sign(testpeer.Update(zone, changes...)), status)
}

func (k *kept) expectClaim(d testpeer.Device, status string) {
	k.Helper()
	k.expect(d.Credential(), status, d.AddKey())
}

// awaitZoneWithout waits until the story's zone has lost just the records that have one of
// these texts, and the store has settled.
func (k *kept) awaitZoneWithout(texts ...string) {
	k.Helper()
	want := slices.DeleteFunc(slices.Clone(k.Zone), func(rr string) bool {
		return slices.ContainsFunc(texts, func(text string) bool { return strings.Contains(rr, text) })
	})
	k.proxy.Await(k, "the zone to be\n"+strings.Join(want, "\n"), func() bool {
		return slices.Equal(contents(k.T, k.server), want) &&
			!slices.ContainsFunc(holdings(k.T, k.store), func(h control.Entry) bool { return h.Unsettled })
	})
}

func (k *kept) updatesAreRepeats() {
	for _, u := range slices.Backward(k.Updates) {
		reply := testpeer.Dial(k, u.Network, k.proxy.Addr).Send(u.Request).Receive()
		if status := testpeer.Status(reply); status != u.Status {
			k.Errorf("%s: got %s, and the first time %s", u.What, status, u.Status)
		}
	}
	if !k.inRedis { // There it would wait for another replica's outcome, on a clock that stands still.
		tcp(k.T, k.proxy).Expect(k.InFlight, "SERVFAIL")
	}
	if serial := serialOf(k.T, k.server); serial != 1 {
		k.Fatalf("the repeats changed the zone to\n%s", strings.Join(contents(k.T, k.server), "\n"))
	}
}

func (k *kept) keysAreListed() {
	got := listed[control.KeyEntry](k.T, k.store, "keys")
	for _, want := range k.Keys {
		if !slices.ContainsFunc(got, func(e control.KeyEntry) bool {
			return e.Key == want.Key && e.Origin == want.Origin && e.LastUse.Equal(want.LastUse) && e.Revoked.Equal(want.Revoked)
		}) {
			k.Errorf("its writer listed\n%+v\nwhich is not among\n%+v", want, got)
		}
	}
}

func (k *kept) keysAreRevoked() {
	if k.Keys == nil {
		return
	}
	k.expect(storedThief, "NOTAUTH", "add stolen A 192.0.2.66")
	k.expect(storedFinder, "NOERROR", "delete found A 192.0.2.66") // Its revocation was taken back.
	k.awaitZoneWithout()
}

func (k *kept) namesAreOwned() {
	k.expect(storedRival, "REFUSED", "delete bench.lab A 192.0.2.50")
	k.expect(storedWriter, "NOERROR", "add bench.lab TXT mine")
	k.expect(storedWriter, "NOERROR", "delete bench.lab TXT mine")
	k.expectClaim(claimant("phone.hosts"), "REFUSED") // The quota is spent.
	k.awaitZoneWithout()
}

// endedLeases are the records that had a lease of an hour.
var endedLeases = []string{"192.0.2.21", "192.0.2.30", "\tSRV\t", "\tTXT\t", "\tPTR\t"}

func (k *kept) leasesEnd() {
	k.restart(2 * time.Hour)
	k.awaitZoneWithout(endedLeases...)
	holds(k.T, k.server, "guest.lan", dns.TypeA, "192.0.2.20")
}

func (k *kept) keyLeasesEnd() {
	k.restart(48 * time.Hour)
	k.awaitZoneWithout(append([]string{".iot."}, endedLeases...)...)
	k.expectClaim(claimant("phone.hosts"), "NOERROR")
	k.expectClaim(claimant("laptop.hosts"), "YXDOMAIN")

	// Only the store knows that the address goes with the KEY.
	k.expect(storedLaptop.Credential(), "NOERROR", strings.Replace(storedLaptop.AddKey(), "add", "delete", 1))
	holds(k.T, k.server, "laptop.hosts", dns.TypeA)
}

func decodeStored[T any](t *testing.T, path ...string) (v T) {
	t.Helper()
	testpeer.NoError(t, json.Unmarshal([]byte(testpeer.ReadFile(t, path...)), &v))
	return v
}

func restoreFile(t *testing.T, folder string) settings {
	t.Helper()
	dir, packed := t.TempDir(), strings.NewReader(testpeer.ReadFile(t, folder, "state.db.gz"))
	testpeer.NoError(t, os.WriteFile(statefile.Path(dir), testpeer.Must(io.ReadAll(testpeer.Must(gzip.NewReader(packed)))), 0o600))
	return settings{"STATE_DIR": dir}
}

func restoreRedis(t *testing.T, folder string) settings {
	t.Helper()
	server := testpeer.Redis(t)
	client := redisClient(t, server)
	for _, e := range decodeStored[[]redisEntry](t, folder, "redis.json") {
		life := time.Duration(e.Milliseconds) * time.Millisecond
		if life > 0 {
			life += time.Hour // The server's clock does not stand still.
		}
		testpeer.NoError(t, client.Restore(t.Context(), e.Key, life, string(e.Dump)).Err())
	}
	return sharing(server)
}
