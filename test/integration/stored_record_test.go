package integration

import (
	"bytes"
	"compress/gzip"
	"crypto/ed25519"
	"crypto/sha256"
	"encoding/base64"
	"encoding/json"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/miekg/dns"
	"github.com/redis/go-redis/v9"

	"github.com/sig0proxy/sig0proxy/internal/daemon/control"
	"github.com/sig0proxy/sig0proxy/internal/format/wire"
	"github.com/sig0proxy/sig0proxy/internal/state/statefile"
	"github.com/sig0proxy/sig0proxy/internal/testpeer"
	"github.com/sig0proxy/sig0proxy/sigzero"
)

// This file writes the folders of testdata/stored, whose README describes them.

// The folders depend on these keys, so they must stay as they are.
var (
	storedAlice, storedBob = lastingKey("alice."+zone, "alice"), lastingKey("bob."+zone, "bob")
	storedWriter           = withFlags(lastingKey("*.lab."+zone, "writer"), 513)
	storedRival            = withFlags(lastingKey("*.lab."+zone, "rival"), 513)
	storedThief            = lastingKey("stolen."+zone, "stolen")
	storedFinder           = lastingKey("found."+zone, "found")
	storedLamp             = testpeer.Device{Host: "lamp", Key: lastingKey(zone, "lamp").Key}
	storedLaptop           = testpeer.Device{Host: "laptop.hosts", Domain: zone, Key: lastingKey(zone, "laptop").Key}
)

// lastingKey returns the same keys in every run.
func lastingKey(name, seed string) credential {
	secret := sha256.Sum256([]byte(seed))
	private := ed25519.NewKeyFromSeed(secret[:])
	public := testpeer.Must(sigzero.NewPublicKey(name, 512, sigzero.ED25519, private.Public()))
	return credential{
		Scheme: wire.SIG0, Name: name, Key: testpeer.Must(sigzero.NewPrivateKey(public, private)),
		TSIG: testpeer.TSIGKey{Name: name, Algorithm: "hmac-sha256", Secret: base64.StdEncoding.EncodeToString(secret[:])},
	}
}

// storedSite starts BIND with records, and returns the settings of a gateway in front of it.
// That hop is unsigned, because BIND's clock is not the gateway's.
func storedSite(t *testing.T, records []string) (*testpeer.Server, settings) {
	t.Helper()
	server := testpeer.BIND(t, testpeer.Authority{Keys: []testpeer.TSIGKey{gateway.TSIG}, Zones: []testpeer.Zone{{
		Name: zone, Records: strings.Join(records, "\n"), Options: "allow-update { 127.0.0.1; }; allow-transfer { 127.0.0.1; };",
	}}})
	return server, testpeer.Merged(testpeer.Trusting(t, storedAlice, storedAlice.In(wire.TSIG), storedBob, storedWriter, storedRival, storedThief, storedFinder), settings{
		"UPSTREAM": server.Addr.String(), "UPSTREAM_TIMEOUT": waitLimit.String(), "UPDATE_TIMEOUT": waitLimit.String(), "LEASES": "true",
		"POLICY": `register 127.0.0.0/8 iot.example.test; claim 127.0.0.0/8 hosts.example.test A AAAA; grant *.lab.example.test keyowner;
			grant alice.example.test subdomain lan.example.test; grant bob.example.test subdomain lan.example.test;
			grant stolen.example.test self . A; grant found.example.test self . A;
			grant 127.0.0.0/8 subdomain lan.example.test;`,
	})
}

// A story is what happened to a store, and what the daemon that wrote it made of that.
type story struct {
	Ended   time.Time
	Updates []storedUpdate
	// InFlight had left when the daemon was killed, and got no reply.
	InFlight []byte
	Zone     []string
	Holdings []control.Entry
	// Keys is what "sig0proxy keys" listed. The first folder is older than that command.
	Keys []control.KeyEntry
}

type storedUpdate struct {
	What, Network, Status string
	Request               []byte
}

type redisEntry struct {
	Key string
	// Milliseconds is its time to live, or 0 if it has none.
	Milliseconds int64
	Dump         []byte
}

func recordStoredState(t *testing.T, folder string) {
	t.Helper()
	state, server := t.TempDir(), testpeer.Redis(t)
	files := map[string][]byte{}
	asJSON := func(v any) []byte { return append(testpeer.Must(json.MarshalIndent(v, "", "\t")), '\n') }

	files["file.story.json"] = asJSON(tellStory(t, settings{"STATE_DIR": state}))
	var packed bytes.Buffer
	packer := gzip.NewWriter(&packed)
	testpeer.Must(packer.Write(testpeer.Must(os.ReadFile(statefile.Path(state)))))
	testpeer.NoError(t, packer.Close())
	files["state.db.gz"] = packed.Bytes()

	files["redis.story.json"] = asJSON(tellStory(t, sharing(server)))
	files["redis.json"] = asJSON(dumpRedis(t, server))

	testpeer.NoError(t, os.Mkdir(folder, 0o755)) // It fails for a folder that exists.
	for name, data := range files {
		testpeer.NoError(t, os.WriteFile(filepath.Join(folder, name), data, 0o644))
	}
}

// tellStory puts one of everything in a store, through the built daemon, and kills that.
func tellStory(t *testing.T, store settings) (s story) {
	t.Helper()
	server, site := storedSite(t, []string{"guest.lan A 192.0.2.20"})
	relay := testpeer.NewRelay(t, server.Addr)
	proxy := testpeer.Proxy(t, testpeer.Merged(site, store, settings{"UPSTREAM": relay.Addr.String()}))
	send := func(what, network string, request []byte, status string) {
		t.Helper()
		testpeer.Dial(t, network, proxy.Addr).Expect(request, status)
		s.Updates = append(s.Updates, storedUpdate{what, network, status, request})
	}
	// undo is for the server alone, so that an update which is applied again shows in the zone.
	undo := func(name string) { tcp(t, server).Expect(testpeer.Update(zone, "delete "+name), "NOERROR") }

	for _, scheme := range testpeer.Schemes {
		send("an update with "+scheme.String(), "tcp", storedAlice.In(scheme).Sign(testpeer.Update(zone, "add www.lan A 192.0.2.1")), "NOERROR")
	}
	send("a failed prerequisite", "tcp", storedAlice.Sign(lock("www.lan")), "YXDOMAIN")
	now, shared := time.Now(), testpeer.Update(zone, "add www.lan A 192.0.2.2")
	inOneSecond := func(c credential) []byte {
		return testpeer.Must(sigzero.Signer{Key: c.Key, Now: func() time.Time { return now }}.SignRequest(shared))
	}
	send("one half of a co-signed update", "tcp", inOneSecond(storedAlice), "NOERROR")
	send("the other half", "tcp", inOneSecond(storedBob), "REFUSED")
	undo("www.lan")

	const hour, day = 3600, 24 * 3600
	guest := testpeer.Update(zone, "add guest.lan A 192.0.2.20", "add guest.lan A 192.0.2.21")
	send("a lease, beside a record that has none", "tcp", storedAlice.Sign(testpeer.WithLease(guest, hour)), "NOERROR")
	send("a registration", "tcp", storedLamp.Register(hour, day, append(storedLamp.Service("Lamp._hap._udp"), "add lamp A 192.0.2.30")...), "NOERROR")
	send("a claim", "tcp", signedBy(storedLaptop, storedLaptop.AddKey(), "add laptop.hosts A 192.0.2.40"), "NOERROR")
	send("a weak key's name", "tcp", storedWriter.Sign(testpeer.Update(zone, "add bench.lab A 192.0.2.50")), "NOERROR")
	s.Holdings = holdings(t, store)

	listed[control.KeyEntry](t, store, "keys", "revoke", storedThief.Name)
	listed[control.KeyEntry](t, store, "keys", "revoke", storedFinder.Name)
	listed[control.KeyEntry](t, store, "keys", "restore", storedFinder.Name)
	proxy.Await(t, "the last key's use to be stored", func() bool {
		s.Keys = listed[control.KeyEntry](t, store, "keys")
		return slices.ContainsFunc(s.Keys, func(k control.KeyEntry) bool { return k.Name == storedWriter.Name && !k.LastUse.IsZero() })
	})

	s.InFlight, s.Ended = storedAlice.Sign(testpeer.Update(zone, "add late.lan A 192.0.2.4")), time.Now().UTC()
	send("an unsigned datagram", "udp", testpeer.Update(zone, "add plain.lan A 192.0.2.3"), "NOERROR")
	undo("plain.lan")
	relay.OnRequest(testpeer.Drop)
	relay.TakeRequests()
	tcp(t, proxy).Send(s.InFlight)
	proxy.Await(t, "the last update to leave", func() bool { return len(updatesAt(relay)) > 0 })
	proxy.Kill()

	s.Zone = contents(t, server)
	holds(t, server, "guest.lan", dns.TypeA, "192.0.2.20", "192.0.2.21")
	return s
}

// listed runs a command with --json, and returns its lines.
func listed[T control.Entry | control.KeyEntry](t *testing.T, store settings, args ...string) (all []T) {
	t.Helper()
	var errs strings.Builder
	cmd := store.Command(t, append(args, "--json")...)
	cmd.Stderr = &errs
	out, err := cmd.Output()
	if err != nil {
		t.Fatalf("%s: %v\n%s%s", args, err, out, &errs)
	}
	for line := range bytes.Lines(out) {
		var row T
		testpeer.NoError(t, json.Unmarshal(line, &row))
		all = append(all, row)
	}
	return all
}

// holdings returns what "sig0proxy leases" lists, by name.
func holdings(t *testing.T, store settings) []control.Entry {
	t.Helper()
	all := listed[control.Entry](t, store, "leases")
	for _, h := range all {
		for i, r := range h.Records {
			h.Records[i].Expires = r.Expires.UTC()
		}
	}
	slices.SortFunc(all, func(a, b control.Entry) int { return strings.Compare(a.Name, b.Name) })
	return all
}

func redisClient(t *testing.T, server *testpeer.Server) *redis.Client {
	t.Helper()
	client := redis.NewClient(&redis.Options{Addr: server.Addr.String(), DialTimeout: waitLimit, ReadTimeout: waitLimit})
	t.Cleanup(func() { _ = client.Close() })
	return client
}

func dumpRedis(t *testing.T, server *testpeer.Server) (entries []redisEntry) {
	t.Helper()
	client, ctx := redisClient(t, server), t.Context()
	keys := testpeer.Must(client.Keys(ctx, "*").Result())
	slices.Sort(keys)
	for _, key := range keys {
		life := max(0, testpeer.Must(client.PTTL(ctx, key).Result()))
		entries = append(entries, redisEntry{key, life.Milliseconds(), testpeer.Must(client.Dump(ctx, key).Bytes())})
	}
	return entries
}
