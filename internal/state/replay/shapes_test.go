package replay

import (
	"context"
	"errors"
	"fmt"
	"iter"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/sig0proxy/sig0proxy/internal/state/ledger"
	"github.com/sig0proxy/sig0proxy/internal/state/redisconn"
	"github.com/sig0proxy/sig0proxy/internal/state/redistest"
	"github.com/sig0proxy/sig0proxy/internal/testpeer"
)

// The tests here run Redis in the shapes that people run it in. The ledger shares the
// connection with the marks, and so takes part.

func admin(t *testing.T, server *testpeer.Server) *redis.Client {
	client := redis.NewClient(&redis.Options{Addr: server.Addr.String(), ReadTimeout: -1, Protocol: 2})
	t.Cleanup(func() { _ = client.Close() })
	return client
}

var quickSync = []string{"--repl-diskless-sync-delay", "0"}

func replicaOf(t *testing.T, primary *testpeer.Server, args ...string) *testpeer.Server {
	replica := testpeer.Redis(t, append(args, "--replicaof", "127.0.0.1", primary.Port())...)
	replica.AwaitLog(t, "Finished with success")
	return replica
}

func clusterNode(t *testing.T, args ...string) (server *testpeer.Server, busPort string) {
	busPort = fmt.Sprint(testpeer.FreeAddr(t).Port())
	return testpeer.Redis(t, append(args, "--cluster-enabled", "yes", "--cluster-port", busPort, "--repl-diskless-sync-delay", "0")...), busPort
}

func (f fixture) saveEntry(name string) error {
	e := ledger.Entry{Name: name, Due: epoch, Accounts: map[string]int{"x": 1}, Value: []byte("value")}
	return ledger.InRedis(f.conn, "").Save(f.Context(), []ledger.Entry{e}, ledger.Limits{})
}

// ledgerSummary is the ledger's counts, its entries, and those that are due.
func (f fixture) ledgerSummary() string {
	l := ledger.InRedis(f.conn, "")
	text := fmt.Sprint(l.Count(f.Context()))
	for _, entries := range []iter.Seq2[ledger.Entry, error]{l.Entries(f.Context()), l.Due(f.Context(), time.Time{}, epoch)} {
		for e, err := range entries {
			text += fmt.Sprint(" ", e, err)
		}
	}
	return text
}

func (f fixture) awaitWrites() {
	f.Helper()
	testpeer.Eventually(f, "the store to take writes", func() bool { return f.store.Ping(f.Context()) == nil })
}

func (f fixture) takesNoWrites(want string) {
	f.Helper()
	if err := f.store.Ping(f.Context()); !errors.Is(err, ErrUnavailable) || !strings.Contains(err.Error(), want) {
		f.Errorf("got %v, want %q", err, want)
	}
}

func TestPingNeedsAWrite(t *testing.T) {
	t.Parallel()
	primary := testpeer.Redis(t, quickSync...)
	openServer(t, replicaOf(t, primary)).takesNoWrites("this is a replica")
	_, sentinel := testpeer.Sentinel(t, primary.Addr, "")
	open(t, "redis://"+sentinel.String()+longTimeouts, 0).takesNoWrites("if this is a Sentinel")
	for _, rights := range []string{"~* +@all -evalsha", "~* +@all -eval", "~* +@all -set", "~* +@all -del", "~other:* +@all", "%R~* +@all"} {
		server := testpeer.Redis(t, strings.Fields("--user default on nopass "+rights)...)
		openServer(t, server).takesNoWrites("access list")
	}

	f := openServer(t, primary)
	f.must(f.store.Ping(t.Context()))
	if keys := f.redis().DBSize(t.Context()).Val(); keys != 0 {
		t.Errorf("Ping left %d keys", keys)
	}
	f.must(f.redis().ConfigSet(t.Context(), "maxmemory", "1").Err())
	if err := f.store.Ping(t.Context()); !errors.Is(err, ErrFull) {
		t.Errorf("a full server: got %v", err)
	}
}

func TestAnUpdateWaitsForReplicas(t *testing.T) {
	t.Parallel()
	primary := testpeer.Redis(t, quickSync...)
	url := "redis://" + primary.Addr.String() + longTimeouts
	hasty := openWith(t, url+"&wait_timeout=10ms", 0, redisconn.Options{Replicas: 1})
	hasty.takesNoWrites("0 of the 1 replicas")
	hasty.fails(marks("a"), ErrUnavailable)
	if err := hasty.saveEntry("a"); !errors.Is(err, ErrUnavailable) {
		t.Errorf("an entry that no replica has: got %v", err)
	}

	replica := admin(t, replicaOf(t, primary))
	f := openWith(t, url+"&wait_timeout=60s", 0, redisconn.Options{Replicas: 1})
	f.must(f.saveEntry("b"))
	if !replica.HExists(t.Context(), "{sig0proxy}:update:ledger", "eb").Val() {
		t.Error("the replica lacks the entry")
	}
	f.apply(marks("a"), "first")
	if replica.Get(t.Context(), keyOfA).Val() == "" {
		t.Error("the replica lacks the mark")
	}
	openWith(t, url+"&wait_timeout=10ms", 0, redisconn.Options{Replicas: 2}).repeats(marks("a"), "first")
}

func TestSentinelFailover(t *testing.T) {
	t.Parallel()
	primary := testpeer.Redis(t, append(quickSync, "--requirepass", "one", "--masterauth", "one")...)
	replicaOf(t, primary, "--requirepass", "one", "--masterauth", "one")
	sentinel, addr := testpeer.Sentinel(t, primary.Addr,
		"requirepass two\nsentinel auth-pass main one\nsentinel down-after-milliseconds main 2000\nsentinel failover-timeout main 5000")
	sentinel.AwaitLog(t, "+slave")
	url := "redis+sentinel://:one@" + testpeer.FreeAddr(t).String() + "," + addr.String() + "/main/1" + longTimeouts + "&sentinel_password="
	open(t, url+"wrong", 0).takesNoWrites("WRONGPASS")

	f, careful := open(t, url+"two", 0), openWith(t, url+"two&wait_timeout=60s", 0, redisconn.Options{Replicas: 1})
	f.apply(marks("a"), "first")
	pending := careful.beginNew(marks("b"))
	primary.Kill()
	_ = pending.Finish(t.Context(), []byte("second")) // If there is no primary yet, it is tried again.
	sentinel.AwaitLog(t, "+switch-master")
	f.awaitWrites()
	f.repeats(marks("a"), "first")
	f.repeats(marks("b"), "second")
	f.apply(marks("c"), "third")
}

func TestClusterFailover(t *testing.T) {
	t.Parallel()
	ctx := t.Context()
	other, _ := clusterNode(t)
	primary, primaryBus := clusterNode(t)
	replica, _ := clusterNode(t)
	slot := int(admin(t, other).ClusterKeySlot(ctx, markPrefix).Val())
	url := "redis+cluster://" + testpeer.FreeAddr(t).String() + "," + other.Addr.String() + longTimeouts
	f := open(t, url, 0)
	f.must(admin(t, other).Do(ctx, "cluster", "addslotsrange", 0, slot-1, slot+1, 16383).Err())
	f.must(admin(t, primary).ClusterAddSlots(ctx, slot).Err())
	for _, node := range []*testpeer.Server{other, replica} {
		f.must(admin(t, node).Do(ctx, "cluster", "meet", "127.0.0.1", primary.Port(), primaryBus).Err())
	}
	id, follower := admin(t, primary).ClusterMyID(ctx).Val(), admin(t, replica)
	testpeer.Eventually(t, "the nodes to meet", func() bool { return follower.ClusterReplicate(ctx, id).Err() == nil })
	replica.AwaitLog(t, "Finished with success")
	for _, node := range []*testpeer.Server{other, primary, replica} {
		node.AwaitLog(t, "Cluster state changed: ok")
	}
	seed := admin(t, other)
	testpeer.Eventually(t, "the replica to be known", func() bool { return strings.Contains(seed.ClusterNodes(ctx).Val(), "slave") })

	openServer(t, other).takesNoWrites("use redis+cluster://")
	for _, node := range []*testpeer.Server{other, primary} {
		const rights = "acl setuser proxy on >secret ~{sig0proxy}:* +eval +evalsha +get +set +del +pttl +pexpire +ping +info +wait +cluster|slots +cluster|shards +asking"
		testpeer.MustRun(t, rights, "redis-cli", "-h", "127.0.0.1", "-p", node.Port())
	}
	documented := strings.Replace(url, "//", "//proxy:secret@", 1)
	open(t, documented, 0).apply(marks("a"), "first")
	f.touches("xy", trace(1, 1), Trace{})
	f.must(f.saveEntry("a"))
	before := f.ledgerSummary()
	openWith(t, documented+"&wait_timeout=60s", 0, redisconn.Options{Replicas: 1}).apply(marks("b"), "second")
	if warnings, _ := f.conn.Audit(ctx); len(warnings) != 1 {
		t.Errorf("the audit found %q", warnings)
	}

	primary.Kill()
	f.must(follower.Do(ctx, "cluster", "failover", "takeover").Err())
	f.awaitWrites()
	if got := f.ledgerSummary(); got != before || !strings.HasPrefix(got, "1 1 ") || strings.Count(got, "map[x:1]") != 2 {
		t.Errorf("the ledger was %s, and is %s", before, got)
	}
	f.repeats(marks("a"), "first")
	f.touches("xy", Trace{}, trace(1, 1))
	f.apply(marks("c"), "third")
}

func TestTLSWithClientCertificates(t *testing.T) {
	t.Parallel()
	ca := testpeer.NewCA(t)
	own, client := ca.Issue(t, "127.0.0.1"), testpeer.SelfSignedClient(t)
	files := []string{"tls-cert-file", own.File, "tls-key-file", own.KeyFile, "tls-ca-cert-file", client.File}
	secure := func(port string, more ...string) []string {
		for i := 0; i < len(files); i += 2 {
			more = append(more, "--"+files[i], files[i+1])
		}
		return append(more, "--tls-port", port)
	}
	alone, node := testpeer.FreeAddr(t), testpeer.FreeAddr(t)
	testpeer.Redis(t, secure(fmt.Sprint(alone.Port()))...)
	member, _ := clusterNode(t, secure(fmt.Sprint(node.Port()), "--tls-cluster", "yes", "--cluster-announce-ip", "127.0.0.1")...)
	if err := admin(t, member).ClusterAddSlotsRange(t.Context(), 0, 16383).Err(); err != nil {
		t.Fatal(err)
	}
	member.AwaitLog(t, "Cluster state changed: ok")
	_, sentinel := testpeer.Sentinel(t, alone, fmt.Sprintf(
		"port 0\ntls-port PORT\ntls-cert-file %q\ntls-key-file %q\ntls-ca-cert-file %q\nsentinel down-after-milliseconds main 600000",
		own.File, own.KeyFile, client.File))

	for i, url := range []string{"rediss://" + alone.String(), "rediss+sentinel://" + sentinel.String() + "/main", "rediss+cluster://" + node.String()} {
		var current atomic.Pointer[redisconn.Credentials]
		f := openWith(t, url+longTimeouts, 0, redisconn.Options{Credentials: func() redisconn.Credentials { return *current.Load() }})
		current.Store(&redisconn.Credentials{Certificate: &client.TLS})
		f.takesNoWrites("certificate")
		current.Store(&redisconn.Credentials{Roots: ca.Pool})
		f.takesNoWrites("")
		current.Store(&redisconn.Credentials{Roots: ca.Pool, Certificate: &client.TLS})
		f.awaitWrites()
		f.apply(numbered(i, endOfWindow), "first")
	}
}

// stalling keeps Begin's script from the server, and fails it as a timeout would.
type stalling struct {
	redistest.Lossy
	stalled chan []any
}

func (stalling) DialHook(next redis.DialHook) redis.DialHook { return next }

func (s stalling) ProcessHook(next redis.ProcessHook) redis.ProcessHook {
	return func(ctx context.Context, cmd redis.Cmder) error {
		if args := cmd.Args(); len(args) > 1 && args[1] == beginScript.Hash() {
			s.stalled <- args
			return context.DeadlineExceeded
		}
		return next(ctx, cmd)
	}
}

func TestAScriptThatRunsAfterItsReleaseMarksNothing(t *testing.T) {
	server := testpeer.Redis(t)
	f, other := openServer(t, server), openServer(t, server)
	other.apply(marks("z"), "the script is loaded")
	stalled := make(chan []any, 1)
	f.redis().AddHook(stalling{stalled: stalled})
	f.fails(marks("a"), ErrUnavailable)
	f.must(f.close()) // It has sent its release.
	if err := other.redis().Do(t.Context(), <-stalled...).Err(); !redis.HasErrorPrefix(err, "VOID") {
		t.Errorf("the late script: got %v", err)
	}
	other.beginNew(marks("a"))
}

func TestTheBacklogIsCapped(t *testing.T) {
	f := open(t, "redis://"+testpeer.FreeAddr(t).String(), 0)
	s := f.store.(*Redis)
	for range maxBacklog {
		s.backlog.add(&redisUpdate{store: s, deadline: time.Minute.Milliseconds()}, nil)
	}
	f.step(time.Hour)
	if s.backlog.drain(t.Context()) {
		t.Error("a step of the clock has emptied the backlog")
	}
	f.step(-time.Hour)
	f.fails(marks("a"), errBacklog)
	f.elapsed.Add(int64(time.Minute))
	testpeer.Eventually(t, "what has expired to be dropped", func() bool { return !s.backlog.full() })
}
