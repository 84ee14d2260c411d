package keycache_test

import (
	"context"
	"crypto/ed25519"
	"crypto/sha256"
	"fmt"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/miekg/dns"
	"go.uber.org/goleak"

	"github.com/sig0proxy/sig0proxy/keycache"
	"github.com/sig0proxy/sig0proxy/sigzero"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

const (
	zone = "example.test."
	host = "host.example.test."
	// testTimeout only matters on failure, or on a very busy machine.
	testTimeout = time.Minute
)

// newKey returns the same key material for the same seed, under any name.
func newKey(t testing.TB, name string, seed int) *sigzero.PublicKey {
	t.Helper()
	material := sha256.Sum256(fmt.Append(nil, seed))
	key, err := sigzero.NewPublicKey(name, sigzero.FlagsHost, sigzero.ED25519, ed25519.PublicKey(material[:]))
	if err != nil {
		t.Fatal(err)
	}
	return key
}

func record(t testing.TB, text string) dns.RR {
	t.Helper()
	rr, err := dns.NewRR(text)
	if err != nil {
		t.Fatal(err)
	}
	return rr
}

// An upstream is an authoritative server behind a protected hop, without sockets.
type upstream struct {
	t testing.TB

	mu      sync.Mutex
	records map[string][]dns.RR
	queries []keycache.Query
	delay   time.Duration
	// alter may change each reply, and returns whether it is protected.
	alter func(*dns.Msg) bool
}

func newUpstream(t testing.TB) *upstream { return &upstream{t: t, records: map[string][]dns.RR{}} }

// publish replaces the records of the keys' name.
func (u *upstream) publish(ttl uint32, keys ...*sigzero.PublicKey) {
	var records []dns.RR
	for _, key := range keys {
		rr := record(u.t, key.String())
		rr.Header().Ttl = ttl
		records = append(records, rr)
	}
	u.set(keys[0].Name(), records...)
}

func (u *upstream) set(name string, records ...dns.RR) {
	u.mu.Lock()
	defer u.mu.Unlock()
	u.records[name] = records
}

func (u *upstream) behave(delay time.Duration, alter func(*dns.Msg) bool) {
	u.mu.Lock()
	defer u.mu.Unlock()
	u.delay, u.alter = delay, alter
}

func refuse(m *dns.Msg) bool {
	m.Rcode, m.Answer, m.Ns = dns.RcodeRefused, nil, nil
	return true
}

func (u *upstream) lookup(ctx context.Context, q keycache.Query) (keycache.Answer, error) {
	u.mu.Lock()
	u.queries = append(u.queries, q)
	m := new(dns.Msg).SetQuestion(q.Name, q.Type)
	m.Response, m.Authoritative = true, true
	if m.Answer = slices.Clone(u.records[q.Name]); len(m.Answer) == 0 {
		m.Rcode = dns.RcodeNameError
		m.Ns = []dns.RR{&dns.SOA{
			Hdr: dns.RR_Header{Name: zone, Rrtype: dns.TypeSOA, Class: dns.ClassINET, Ttl: 3600},
			Ns:  zone, Mbox: zone, Minttl: 3600,
		}}
	}
	if !strings.HasSuffix(q.Name, ".test.") {
		refuse(m)
	}
	protected := u.alter == nil || u.alter(m)
	message, err := m.Pack()
	delay := u.delay
	u.mu.Unlock()
	if delay > 0 {
		select {
		case <-time.After(delay):
		case <-ctx.Done():
			return keycache.Answer{}, ctx.Err()
		}
	}
	return keycache.Answer{Message: message, Protected: protected}, err
}

func (u *upstream) count(match func(keycache.Query) bool) int {
	u.mu.Lock()
	defer u.mu.Unlock()
	n := 0
	for _, q := range u.queries {
		if match(q) {
			n++
		}
	}
	return n
}

// A fixture is a Ring for one zone, before an upstream that has one key for host.
type fixture struct {
	*upstream
	cache *keycache.Cache
	ring  *keycache.Ring
	key   *sigzero.PublicKey
}

func newFixture(t testing.TB, o keycache.Options) *fixture {
	t.Helper()
	f := &fixture{upstream: newUpstream(t), cache: keycache.New(o), key: newKey(t, host, 1)}
	t.Cleanup(f.cache.Close)
	f.publish(100, f.key)
	f.reload(keycache.Trust{Zones: []string{zone}})
	return f
}

func (f *fixture) reload(trust keycache.Trust) {
	f.t.Helper()
	if trust.Lookup == nil {
		trust.Lookup = f.lookup
	}
	var err error
	if f.ring, err = f.cache.Ring(trust); err != nil {
		f.t.Fatal(err)
	}
}

func (f *fixture) keys(req keycache.Request) ([]*sigzero.PublicKey, error) {
	return f.ring.Keys(f.t.Context(), req)
}

// expect checks that a name has just these keys.
func (f *fixture) expect(name string, want ...*sigzero.PublicKey) {
	f.t.Helper()
	f.expectFor(keycache.Request{Name: name}, want...)
}

func (f *fixture) expectFor(req keycache.Request, want ...*sigzero.PublicKey) {
	f.t.Helper()
	got, err := f.keys(req)
	if err != nil || !sameKeys(got, want) {
		f.t.Errorf("Keys(%s) = %v, %v; want %v", req.Name, got, err, want)
	}
}

// expectError checks for a temporary failure that mentions cause.
func (f *fixture) expectError(req keycache.Request, cause string) {
	f.t.Helper()
	if got, err := f.keys(req); got != nil || err == nil || !strings.Contains(err.Error(), cause) {
		f.t.Errorf("Keys(%s) = %v, %v; want an error with %q", req.Name, got, err, cause)
	}
}

// expectAsked checks how many KEY queries there have been for host.
func (f *fixture) expectAsked(want int) {
	f.t.Helper()
	if got := f.count(func(q keycache.Query) bool { return q.Name == host && q.Type == dns.TypeKEY }); got != want {
		f.t.Errorf("%d KEY queries for %s, want %d", got, host, want)
	}
}

func sameKeys(a, b []*sigzero.PublicKey) bool {
	return len(a) == len(b) && !slices.ContainsFunc(b, func(k *sigzero.PublicKey) bool { return !slices.ContainsFunc(a, k.Equal) })
}

func wantNone(*sigzero.PublicKey) bool { return false }

func deny() bool { return false }
