//go:build unix

package replay

import (
	"context"
	"errors"
	"fmt"
	"regexp"
	"strings"
	"sync"
	"syscall"
	"testing"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/sig0proxy/sig0proxy/internal/state/redisconn"
	"github.com/sig0proxy/sig0proxy/internal/testpeer"
)

// A slotMove takes our slot from one node of a cluster to another, as redis-cli does.
type slotMove struct {
	fixture
	slot     int
	from, to *redis.Client
}

func (m slotMove) setSlot(node *redis.Client, state string, other *redis.Client) {
	m.must(node.Do(m.Context(), "cluster", "setslot", m.slot, state, other.ClusterMyID(m.Context()).Val()).Err())
}

func (m slotMove) begin() {
	// The node that takes the slot must know the epoch that it has to outdo.
	epoch := func(node *redis.Client) string {
		return regexp.MustCompile(`cluster_current_epoch:\d+`).FindString(node.ClusterInfo(m.Context()).Val())
	}
	testpeer.Eventually(m, "the nodes to agree", func() bool { return epoch(m.from) == epoch(m.to) })
	m.setSlot(m.to, "importing", m.from)
	m.setSlot(m.from, "migrating", m.to)
}

func (m slotMove) migrate(most int) {
	host, port, _ := strings.Cut(m.to.Options().Addr, ":")
	for _, key := range m.from.ClusterGetKeysInSlot(m.Context(), m.slot, most).Val() {
		m.must(m.from.Migrate(m.Context(), host, port, key, 0, time.Minute).Err())
	}
}

func (m slotMove) end() {
	m.migrate(1000)
	m.setSlot(m.to, "node", m.to)
	m.setSlot(m.from, "node", m.to)
}

// turnedAway counts the commands that the nodes have sent elsewhere, or asked for later.
func (m slotMove) turnedAway() (n int) {
	for line := range strings.Lines(m.from.Info(m.Context(), "errorstats").Val()) {
		var count int
		for _, code := range []string{"ASK", "TRYAGAIN"} {
			if _, err := fmt.Sscanf(line, "errorstat_"+code+":count=%d", &count); err == nil {
				n += count
			}
		}
	}
	return n
}

func TestUpdatesWaitWhileTheSlotMoves(t *testing.T) {
	t.Parallel()
	ctx := t.Context()
	a, bus := clusterNode(t)
	nodes := []*testpeer.Server{a}
	m := slotMove{fixture: fixture{T: t}, from: admin(t, a)}
	m.slot = int(m.from.ClusterKeySlot(ctx, markPrefix).Val())
	m.must(m.from.ClusterAddSlotsRange(ctx, 1, 16383).Err())
	// With equal epochs, the nodes would agree by themselves who has the slot.
	m.must(m.from.Do(ctx, "cluster", "set-config-epoch", 9).Err())
	for i := range 3 { // The other primary, and a replica of each.
		node, _ := clusterNode(t)
		client := admin(t, node)
		m.must(client.Do(ctx, "cluster", "set-config-epoch", 1+i).Err())
		nodes = append(nodes, node)
		if i == 0 {
			m.to = client
			m.must(client.ClusterAddSlots(ctx, 0).Err())
		}
		m.must(client.Do(ctx, "cluster", "meet", "127.0.0.1", a.Port(), bus).Err())
	}
	for i, primary := range []*redis.Client{m.from, m.to} {
		id, replica := primary.ClusterMyID(ctx).Val(), admin(t, nodes[2+i])
		testpeer.Eventually(t, "the nodes to meet", func() bool { return replica.ClusterReplicate(ctx, id).Err() == nil })
	}
	for i, node := range nodes {
		node.AwaitLog(t, "Cluster state changed: ok")
		if i >= 2 {
			node.AwaitLog(t, "Finished with success")
		}
	}

	for replicas := range 2 {
		m.fixture = openWith(t, "redis+cluster://"+a.Addr.String()+longTimeouts+"&wait_timeout=60s", 0, redisconn.Options{Replicas: replicas})
		mark := func(n int) []Mark { return numbered(10*replicas+n, endOfWindow) }
		m.apply(mark(0), "first")
		inFlight := m.beginNew(mark(1))
		m.begin()
		m.migrate(2)

		m.conn.MoveWait = 0
		m.takesNoWrites("is moving our slot")
		m.fails(mark(2), ErrUnavailable)
		m.conn.MoveWait = time.Minute
		_ = inFlight.Finish(ctx, []byte("second")) // It must not wait, and is tried again.

		var waiting sync.WaitGroup
		before := m.turnedAway()
		waiting.Go(func() { m.repeats(mark(0), "first") })
		waiting.Go(func() { m.repeats(mark(1), "second") })
		waiting.Go(func() { m.touches(fmt.Sprint(replicas), trace(1, 1), Trace{}) })
		waiting.Go(func() {
			pending, _, err := m.store.Begin(ctx, mark(2))
			if err == nil {
				err = errors.Join(pending.Finish(ctx, []byte("third")), m.saveEntry(fmt.Sprint(replicas)))
			}
			if err != nil {
				t.Errorf("a new update: %v", err)
			}
		})
		testpeer.Eventually(t, "them to be turned away", func() bool { return m.turnedAway() > before+20 })
		m.end()
		waiting.Wait()
		m.repeats(mark(2), "third")
		m.from, m.to = m.to, m.from
	}
}

func TestAFrozenSentinelDelaysNoFailover(t *testing.T) {
	t.Parallel()
	primary := testpeer.Redis(t, quickSync...)
	replicaOf(t, primary)
	const calm = "sentinel down-after-milliseconds main 600000"
	first, firstAddr := testpeer.Sentinel(t, primary.Addr, calm)
	second, secondAddr := testpeer.Sentinel(t, primary.Addr, calm)
	first.AwaitLog(t, "+sentinel")
	second.AwaitLog(t, "+slave")

	// A store that waited for the first would outlast the test's timeout. It learns of the second by itself.
	f := open(t, "redis+sentinel://"+firstAddr.String()+"/main?dial_timeout=1h&read_timeout=1h&pool_timeout=1h", 0)
	f.apply(marks("a"), "first")
	first.Signal(syscall.SIGSTOP)
	operator := redis.NewSentinelClient(&redis.Options{Addr: secondAddr.String(), ReadTimeout: -1, Protocol: 2})
	defer operator.Close()
	testpeer.Eventually(t, "a failover", func() bool { return operator.Failover(t.Context(), "main").Err() == nil })
	second.AwaitLog(t, "+switch-master")
	primary.Kill()
	testpeer.Eventually(t, "the new primary", func() bool {
		ctx, cancel := context.WithTimeout(t.Context(), 10*time.Second)
		defer cancel()
		return f.store.Ping(ctx) == nil
	})
	f.repeats(marks("a"), "first")
}
