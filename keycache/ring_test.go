package keycache_test

import (
	"os/exec"
	"slices"
	"strings"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/miekg/dns"

	"github.com/sig0proxy/sig0proxy/keycache"
	"github.com/sig0proxy/sig0proxy/sigzero"
)

// anchorAt returns an anchor that matches no key.
func anchorAt(t testing.TB, name, digestByte string) []dns.RR {
	t.Helper()
	return []dns.RR{record(t, name+" DS 1 15 2 "+strings.Repeat(digestByte, 32))}
}

func TestScope(t *testing.T) {
	f := newFixture(t, keycache.Options{})
	pinned := newKey(t, host, 2)
	f.reload(keycache.Trust{
		Pinned: []*sigzero.PublicKey{pinned, pinned}, Reserved: []string{"TSIG.Example.Test"},
		Signers: []string{"Signer.Other.Test", host}, Zones: []string{"Example.TEST"},
	})
	for _, spelling := range []string{host, "HOST.example.test", `\104ost.example.test.`} {
		f.expectFor(keycache.Request{Name: spelling, Want: wantNone}, pinned)
		if want := []*sigzero.PublicKey{pinned}; !sameKeys(f.ring.Pinned(spelling), want) || !sameKeys(f.ring.Peek(spelling), want) {
			t.Errorf("%s is not pinned to one key", spelling)
		}
	}
	for _, name := range []string{
		"tsig.example.test.", "test.", ".", "", "notexample.test.", `a\.example.test.`,
		"below.signer.other.test.", "empty..example.test.",
	} {
		f.expect(name)
	}
	if len(f.queries) > 0 {
		t.Fatalf("looked up %v", f.queries)
	}
	for i, name := range []string{zone, "a.b." + zone, `dot\.ted.` + zone, "signer.other.test."} {
		key := newKey(t, name, 10+i)
		f.publish(100, key)
		f.expect(name, key)
		if f.ring.Pinned(name) != nil || len(f.ring.Peek(name)) != 1 {
			t.Errorf("%s: Pinned = %v, Peek = %v", name, f.ring.Pinned(name), f.ring.Peek(name))
		}
	}
	f.reload(keycache.Trust{Zones: []string{"."}})
	f.expect(host, f.key)
}

func TestBadTrust(t *testing.T) {
	f := newFixture(t, keycache.Options{})
	for want, trust := range map[string]keycache.Trust{
		`key zone: "a..b" is not`:  {Zones: []string{"a..b"}, Lookup: f.lookup},
		`signer: "" is not`:        {Signers: []string{""}, Lookup: f.lookup},
		`reserved name: ".." is`:   {Reserved: []string{".."}},
		"no Lookup":                {Zones: []string{zone}},
		"there is no trust anchor": {Anchors: []dns.RR{}},
		"not a DS or DNSKEY":       {Anchors: []dns.RR{record(t, f.key.String())}},
	} {
		if _, err := f.cache.Ring(trust); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want an error with %q", err, want)
		}
	}
	if _, err := f.cache.Ring(keycache.Trust{Pinned: []*sigzero.PublicKey{f.key}, Signers: []string{host}}); err != nil {
		t.Errorf("a pinned signer needs no Lookup, but: %v", err)
	}
}

func TestReload(t *testing.T) {
	f := newFixture(t, keycache.Options{})
	zones, pinned := []string{zone}, newKey(t, host, 2)
	f.expect(host, f.key)

	f.reload(keycache.Trust{Zones: zones, Pinned: []*sigzero.PublicKey{pinned}})
	f.expect(host, pinned)
	for _, trust := range []keycache.Trust{{Zones: zones, Reserved: []string{host}}, {Zones: []string{"other.test"}}} {
		f.reload(trust)
		f.expect(host)
		if keys := f.ring.Peek(host); keys != nil {
			t.Errorf("Peek gives %v under %+v", keys, trust)
		}
	}
	f.reload(keycache.Trust{Zones: []string{"test"}})
	f.expect(host, f.key)
	f.expectAsked(1)

	for i, digest := range []string{"aa", "AA", "bb"} {
		f.reload(keycache.Trust{Zones: zones, Anchors: anchorAt(t, "elsewhere.", digest)})
		f.expect(host, f.key)
		f.expectAsked([]int{2, 2, 3}[i])
	}
}

func TestNewAnchorsIgnoreALookupUnderTheOld(t *testing.T) {
	simulate(t, keycache.Options{}, func(t *testing.T, f *fixture) {
		f.behave(100*time.Millisecond, nil)
		old := *f
		var wg sync.WaitGroup
		wg.Go(func() { old.expect(host, f.key) })
		synctest.Wait()
		f.reload(keycache.Trust{Zones: []string{zone}, Anchors: anchorAt(t, zone, "00")})
		f.expectError(keycache.Request{Name: host}, "no DNSKEY")
		wg.Wait()
	})
}

func TestHitsDoNotAllocate(t *testing.T) {
	f := newFixture(t, keycache.Options{})
	f.expect(host, f.key)
	ctx, req := t.Context(), keycache.Request{Name: host, Want: f.key.Equal}
	if n := testing.AllocsPerRun(100, func() { _, _ = f.ring.Keys(ctx, req); f.ring.Peek(host) }); n != 0 {
		t.Errorf("a hit makes %v allocations", n)
	}
}

// A lookup that could reach the proxy or its upstream client could come to need
// another lookup.
func TestImportGraph(t *testing.T) {
	const module = "github.com/sig0proxy/sig0proxy/"
	out, err := exec.CommandContext(t.Context(), "go", "list", "-deps", ".").Output()
	deps := strings.Fields(string(out))
	if err != nil || !slices.Contains(deps, module+"sigzero") {
		t.Fatalf("go list gave %v, %v", deps, err)
	}
	for _, banned := range []string{"proxy", "resolverclient"} {
		if slices.Contains(deps, module+banned) {
			t.Errorf("keycache depends on %s", banned)
		}
	}
}
