package commands

import (
	"fmt"
	"net/netip"
	"regexp"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/miekg/dns"

	"github.com/sig0proxy/sig0proxy/internal/format/wire"
	"github.com/sig0proxy/sig0proxy/internal/testpeer"
	"github.com/sig0proxy/sig0proxy/internal/trust/fingerprint"
	"github.com/sig0proxy/sig0proxy/sigzero"
)

const (
	laptop = "laptop.hosts.example.test"
	// exampleFingerprint is the stolen key's in the guide.
	exampleFingerprint = "5c1f0e6a9b3d47e28a61c0f4"
	revokedLine        = "an operator has revoked a key"
)

// The blocks of commands in the guide.
const (
	nameStore = iota
	revokeByName
	findChanges
	undoChanges
	makeNewKey
	replaceAtServer
	listZone
	revokeByFingerprint
	restoreKey
	claimAgain
	releaseOwned
)

func fingerprintOf(c testpeer.Credential) string { return fingerprint.Of(c.Key.Public()).String() }

func keyOf(c testpeer.Credential) string { return c.Key.Public().String() }

// renamed returns the same key under another name, with other flags.
func renamed(c testpeer.Credential, name string, flags uint16) testpeer.Credential {
	public := testpeer.Must(sigzero.NewPublicKey(name, flags, c.Key.Public().Algorithm(), c.Key.Signer().Public()))
	c.Name, c.Key = public.Name(), testpeer.Must(sigzero.NewPrivateKey(public, c.Key.Signer()))
	return c
}

var updates atomic.Int64

// update signs changes, with a prerequisite that holds and makes it no repeat of another.
func update(by testpeer.Credential, changes ...string) []byte {
	msg := testpeer.Unpack(testpeer.Update("example.test", changes...))
	msg.NameNotUsed([]dns.RR{&dns.ANY{Hdr: dns.RR_Header{Name: fmt.Sprintf("unused%d.example.test.", updates.Add(1))}}})
	return by.Sign(testpeer.Must(msg.Pack()))
}

func expect(t *testing.T, proxy netip.AddrPort, request []byte, status string) {
	t.Helper()
	reply := testpeer.Dial(t, "tcp", proxy).Send(request).Receive()
	if got := dns.RcodeToString[testpeer.Scan(reply).Rcode()]; got != status {
		t.Fatalf("got %s (%s), want %s", got, testpeer.Why(reply), status)
	}
}

// A theft is the guide, for a gateway with a state file.
type theft struct {
	guide
	bind   *testpeer.Server
	daemon *testpeer.Process
}

func stage(t *testing.T, stolen testpeer.Credential, records string, gateway settings) theft {
	t.Helper()
	bind, toBIND := primary(t, testpeer.Zone{Name: "example.test", Records: records})
	g := follow(t, "guides/stolen-key.md", exampleFingerprint, fingerprintOf(stolen), "5353", bind.Port(), "gateway.key", toBIND["UPSTREAM_TSIG_KEY"])
	return theft{g, bind, g.serve(g.step(nameStore)+"sig0proxy", toBIND, gateway)}
}

func (s theft) do(step int) string {
	s.t.Helper()
	return s.MustRun(s.step(nameStore) + s.step(step))
}

// list runs "sig0proxy keys" or "sig0proxy leases".
func (s theft) list(command string) string {
	s.t.Helper()
	return s.MustRun(s.step(nameStore) + "sig0proxy " + command)
}

// awaitUse waits until the proxy has stored a key's use.
func (s theft) awaitUse(c testpeer.Credential) {
	s.t.Helper()
	testpeer.Eventually(s.t, "the key's use", func() bool {
		return strings.Contains(s.list("keys --json "+fingerprintOf(c)), "last_use")
	})
}

// newKeyWorks sets the laptop's address with the key that the guide has made.
func (s theft) newKeyWorks() {
	s.t.Helper()
	testpeer.Eventually(s.t, "the new key", func() bool { // An unknown tag is looked up once a second.
		_, err := s.Run("printf 'zone example.test\\nadd " + laptop + " 60 A 192.0.2.99\\nsend\\n' | sig0proxy update @127.0.0.1:5300 -k new/K*.private")
		return err == nil
	})
	testpeer.Contains(s.t, testpeer.MustDig(s.t, s.bind.Addr, "+short", laptop), "192.0.2.99")
}

func TestTheGuideToAStolenKeyThatIsLookedUp(t *testing.T) {
	t.Parallel()
	stolen, spare := testpeer.NewCredential(laptop, wire.SIG0), testpeer.NewCredential(laptop, wire.SIG0)
	s := stage(t, stolen, keyOf(stolen), settings{"KEY_ZONES": "hosts.example.test", "POLICY": "grant *.hosts.example.test self . A KEY;"})
	expect(t, s.proxy, update(stolen, "add "+keyOf(spare), "add laptop.hosts A 192.0.2.66"), "NOERROR") // The proxy has never seen the spare sign.
	s.awaitUse(stolen)

	testpeer.Contains(t, s.do(revokeByName), "revoked "+fingerprintOf(stolen)+" "+laptop+"./ED25519/", "revoked "+fingerprintOf(spare), "earlier releases")
	for _, key := range []testpeer.Credential{stolen, spare} {
		expect(t, s.proxy, update(key, "add laptop.hosts A 192.0.2.66"), "NOTAUTH")
	}
	s.daemon.AwaitLog(t, `"reason":"revoked_key","cause":"the key `+fingerprintOf(stolen))
	testpeer.WriteFile(t, s.Dir, "sig0proxy.log", s.daemon.Log())
	testpeer.Contains(t, s.list("keys"), " looked-up ")
	testpeer.Contains(t, s.do(findChanges), `"changes":["add `+laptop, revokedLine)

	testpeer.Contains(t, s.do(listZone), "192.0.2.66")
	s.do(undoChanges)
	s.do(makeNewKey)
	s.do(replaceAtServer)
	s.newKeyWorks()
	if zone := testpeer.MustDig(t, s.bind.Addr, "+short", laptop, "A", laptop, "KEY"); strings.Count(zone, "\n") != 2 {
		t.Errorf("the name has\n%s", zone)
	}
}

func TestTheGuideToAStolenKeyThatHasClaimed(t *testing.T) {
	t.Parallel()
	stolen, neighbour := testpeer.NewCredential(laptop, wire.SIG0), testpeer.NewCredential("desk.hosts.example.test", wire.SIG0)
	pinned, host := testpeer.NewCredential("admin.example.test", wire.SIG0), testpeer.NewCredential("gateway.example.test", wire.SIG0)
	s := stage(t, stolen, "", testpeer.Merged(host.AsHost(t), testpeer.Trusting(t, pinned), settings{"POLICY": "claim 127.0.0.0/8 hosts.example.test;"}))
	expect(t, s.proxy, update(neighbour, "add "+keyOf(neighbour)), "NOERROR")
	changes := []string{"add " + keyOf(stolen), "add laptop.hosts TXT thief"}
	for _, victim := range []testpeer.Credential{neighbour, pinned, host} {
		changes = append(changes, "add "+keyOf(renamed(victim, laptop, 0)))
	}
	expect(t, s.proxy, update(stolen, changes...), "NOERROR")
	s.awaitUse(stolen)

	testpeer.Contains(t, s.do(revokeByName), "revoked "+fingerprintOf(stolen),
		"has signed as desk.hosts.example.test.", "pinned for admin.example.test.", "the proxy's own key")
	expect(t, s.proxy, update(neighbour, "add desk.hosts A 192.0.2.1"), "NOERROR")
	if found := s.list("leases"); !regexp.MustCompile(laptop + `\. +claim .*` + fingerprintOf(stolen)).MatchString(found) {
		t.Errorf("leases does not show the fingerprint:\n%s", found)
	}

	s.do(makeNewKey)
	s.do(claimAgain)
	s.newKeyWorks()
	if left := testpeer.MustDig(t, s.bind.Addr, "+short", laptop, "TXT"); left != "" {
		t.Errorf("the thief's record is left: %s", left)
	}
	elsewhere := renamed(stolen, "other.hosts.example.test", 0)
	expect(t, s.proxy, update(elsewhere, "add "+keyOf(elsewhere)), "NOTAUTH")
	s.do(restoreKey)
	expect(t, s.proxy, update(elsewhere, "add "+keyOf(elsewhere)), "NOERROR")
	expect(t, s.proxy, update(stolen, "add "+keyOf(stolen)), "YXDOMAIN")

	// A thief cannot keep a key from being revoked by using it under two names, unnoticed.
	out, err := s.Run(s.step(nameStore) + "sig0proxy keys revoke other.hosts.example.test")
	if testpeer.Contains(t, out, "skipped", "sig0proxy keys revoke "+fingerprintOf(stolen)); err == nil {
		t.Error("the command succeeded")
	}
}

func TestTheGuideToAStolenKeyThatOwnsNames(t *testing.T) {
	t.Parallel()
	const general = sigzero.FlagsHost | 1
	stolen := renamed(testpeer.NewCredential("a.test", wire.SIG0), "*.lab.example.test", general)
	replacement := renamed(testpeer.NewCredential("a.test", wire.SIG0), "*.lab.example.test", general)
	s := stage(t, stolen, "", testpeer.Merged(testpeer.Trusting(t, stolen, replacement), settings{"POLICY": "grant *.lab.example.test keyowner;"}))
	expect(t, s.proxy, update(stolen, "add bench.lab A 192.0.2.66"), "NOERROR")
	s.awaitUse(stolen)
	s.do(revokeByFingerprint)
	testpeer.Contains(t, s.list("keys"), " pinned ")
	testpeer.Contains(t, s.list("leases"), "bench.lab.example.test.  records")

	expect(t, s.proxy, update(replacement, "add bench.lab A 192.0.2.9"), "REFUSED")
	s.do(releaseOwned)
	expect(t, s.proxy, update(replacement, "add bench.lab A 192.0.2.9"), "NOERROR")
	expect(t, s.proxy, update(stolen, "add other.lab A 192.0.2.66"), "NOTAUTH")
	if got := testpeer.MustDig(t, s.bind.Addr, "+short", "bench.lab.example.test"); got != "192.0.2.9\n" {
		t.Errorf("the name has %q", got)
	}
}

// A load sends one kind of request to one replica, again and again.
type load struct {
	what    string
	replica int
	stolen  bool
	request func(n int) []byte
	// accepted counts the answers NOERROR, and refused those NOTAUTH once the replica has the revocation.
	accepted, refused atomic.Int64
}

func (l *load) run(t *testing.T, to netip.AddrPort, inForce, stop *atomic.Bool) {
	for n := 0; !stop.Load(); n++ {
		mustRefuse := l.stolen && inForce.Load()
		reply, err := testpeer.Exchange("tcp", to, l.request(n))
		if err != nil {
			t.Errorf("%s: %v", l.what, err)
			return
		}
		switch status, _, _ := strings.Cut(testpeer.Status(reply), " "); {
		case status == "NOERROR" && !mustRefuse:
			l.accepted.Add(1)
		case status == "NOTAUTH" && mustRefuse:
			l.refused.Add(1)
		case mustRefuse || !l.stolen:
			t.Errorf("%s on replica %d: %s (%s)", l.what, l.replica, status, testpeer.Why(reply))
			return
		}
		time.Sleep(20 * time.Millisecond) // It stays within the budgets and quotas of one source.
	}
}

func loadsFor(replica int, stolen, replacement testpeer.Credential) (loads []*load) {
	query := testpeer.Query("example.test", dns.TypeSOA)
	claimer := renamed(stolen, fmt.Sprintf("thief%d.dyn.example.test", replica), 0)
	device := testpeer.Device{Host: fmt.Sprint("lamp", replica), Key: stolen.Key}
	add := func(what string, isStolen bool, request func(int) []byte) {
		loads = append(loads, &load{what: what, replica: replica, stolen: isStolen, request: request})
	}
	add("update", true, func(int) []byte { return update(stolen, "add laptop.hosts A 192.0.2.66") })
	add("query", true, func(int) []byte { return stolen.In(wire.SIGZERO).Sign(query) })
	add("claim", true, func(int) []byte { return update(claimer, "add "+keyOf(claimer)) })
	add("registration", true, func(n int) []byte {
		return device.Register(uint32(3600+n), 86400, "add "+device.Host+" AAAA 2001:db8::1")
	})
	add("new key's update", false, func(int) []byte { return update(replacement, "add laptop.hosts A 192.0.2.99") })
	add("new key's query", false, func(int) []byte { return replacement.Sign(query) })
	return loads
}

// How soon a replica has a revocation is a matter of its poll, and of BenchmarkRevocations. From then
// on it must take nothing.
func TestAKeyIsRevokedUnderLoadOnTwoReplicas(t *testing.T) {
	t.Parallel()
	stolen, replacement := testpeer.NewCredential(laptop, wire.SIG0), testpeer.NewCredential(laptop, wire.SIG0)
	_, toBIND := primary(t, testpeer.Zone{Name: "example.test", Records: keyOf(stolen) + "\n" + keyOf(replacement)})
	redis := testpeer.Redis(t)
	gateway := testpeer.Merged(toBIND, settings{
		"REPLAY_STORE": "redis://" + redis.Addr.String() + "?dial_timeout=30s&read_timeout=30s", "UPSTREAM_TIMEOUT": "30s", "UPDATE_TIMEOUT": "30s",
		"KEY_ZONES": "hosts.example.test",
		"POLICY":    "grant *.hosts.example.test self . A; claim 127.0.0.0/8 dyn.example.test; register 127.0.0.0/8 iot.example.test;",
	})
	g := follow(t, "guides/stolen-key.md", exampleFingerprint, fingerprintOf(stolen))
	var (
		replicas [2]*testpeer.Server
		inForce  [2]atomic.Bool
		loads    []*load
		stop     atomic.Bool
		running  sync.WaitGroup
	)
	end := func() { stop.Store(true); running.Wait() }
	defer end()
	for i := range replicas {
		replicas[i] = testpeer.Proxy(t, gateway)
		for _, l := range loadsFor(i, stolen, replacement) {
			loads = append(loads, l)
			running.Go(func() { l.run(t, replicas[i].Addr, &inForce[i], &stop) })
		}
	}
	awaitAll := func(what string, done func(*load) bool) {
		testpeer.Eventually(t, what, func() bool { return t.Failed() || !slices.ContainsFunc(loads, func(l *load) bool { return !done(l) }) })
	}
	awaitAll("every request to work", func(l *load) bool { return l.accepted.Load() > 1 })

	wantReport(t, g.Command(g.step(revokeByFingerprint), gateway), 0, "revoked "+fingerprintOf(stolen))
	revoked := time.Now()
	for i, replica := range replicas {
		replica.AwaitLog(t, revokedLine)
		inForce[i].Store(true)
	}
	t.Log("both replicas had the revocation after", time.Since(revoked))
	for _, l := range loads {
		l.accepted.Store(0)
	}
	awaitAll("refusals", func(l *load) bool { return l.refused.Load() > 2 || !l.stolen && l.accepted.Load() > 2 })
	end()

	for i := range replicas {
		replicas[i].Kill()
		replicas[i] = testpeer.Proxy(t, gateway)
	}
	for _, l := range loads {
		expect(t, replicas[l.replica].Addr, l.request(1000), map[bool]string{true: "NOTAUTH", false: "NOERROR"}[l.stolen])
	}
	redis.Kill()
	expect(t, replicas[0].Addr, stolen.Sign(testpeer.Query("example.test", dns.TypeSOA)), "NOTAUTH")
	redis.Restart(t) // It has lost everything.
	testpeer.Eventually(t, "the revocation to be back in Redis", func() bool {
		out, _ := gateway.Command(t, "keys", "--json", fingerprintOf(stolen)).Output()
		return strings.Contains(string(out), `"revoked"`)
	})
}
