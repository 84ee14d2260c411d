package soak

import (
	"fmt"
	"net/netip"
	"strings"
	"testing"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/sig0proxy/sig0proxy/internal/testpeer"
)

// A store is a Redis primary, its one replica and their Sentinel. The gateways wait for the
// replica, so no failover may lose a mark or a lease.
type store struct {
	primary, replica *testpeer.Server
	sentinel         netip.AddrPort
}

func newStore(t *testing.T) *store {
	args := []string{"--appendonly", "yes", "--appendfsync", "always", "--repl-diskless-sync-delay", "0", "--hz", "50"}
	s := &store{primary: testpeer.Redis(t, args...), replica: testpeer.Redis(t, args...)}
	s.follow(t)
	// It acts only when it is told to, or a busy machine would bring failovers of its own.
	_, s.sentinel = testpeer.Sentinel(t, s.primary.Addr, "sentinel down-after-milliseconds main 600000")
	return s
}

func (s *store) settings() testpeer.Settings {
	return testpeer.Settings{
		"REPLAY_STORE": fmt.Sprintf("redis+sentinel://%s/main?pool_size=%d", s.sentinel, redisPool), "REPLAY_STORE_REPLICAS": "1",
	}
}

// forCommands is patient, since a command that fails ends the run.
func (s *store) forCommands() testpeer.Settings {
	settings := s.settings()
	settings["REPLAY_STORE"] += "&dial_timeout=30s&read_timeout=30s&wait_timeout=20s"
	return settings
}

// command returns a server's reply as text, or its error.
func command(t *testing.T, server netip.AddrPort, args ...any) string {
	client := redis.NewClient(&redis.Options{Addr: server.String(), Protocol: 2, ReadTimeout: time.Minute})
	defer client.Close()
	reply, err := client.Do(t.Context(), args...).Result()
	if err != nil {
		return err.Error()
	}
	return fmt.Sprint(reply)
}

// follow returns once the replica has all that the primary has.
func (s *store) follow(t *testing.T) {
	// Being told anew, it does not wait for its next try.
	order := func(args ...any) {
		s.replica.Await(t, "the replica to obey", func() bool { return strings.HasPrefix(command(t, s.replica.Addr, args...), "OK") })
	}
	s.primary.Await(t, "Redis to load", func() bool { return command(t, s.primary.Addr, "ping") == "PONG" })
	order("replicaof", "no", "one")
	order("replicaof", "127.0.0.1", s.primary.Port())
	s.replica.Await(t, "the replica to catch up", func() bool {
		return strings.Contains(command(t, s.replica.Addr, "info", "replication"), "master_link_status:up")
	})
}

func (s *store) crash(t *testing.T) {
	crash(t, s.primary)
	s.follow(t)
}

// failOver kills the primary, has Sentinel promote the replica, and makes a replica of the old one.
func (s *store) failOver(t *testing.T) {
	// Sentinel's news of the replica must be recent.
	testpeer.Eventually(t, "Sentinel to know the replica", func() bool {
		known := command(t, s.sentinel, "sentinel", "replicas", "main")
		return strings.Contains(known, "port "+s.replica.Port()) && strings.Contains(known, "flags slave ")
	})
	s.primary.Kill()
	testpeer.Eventually(t, "a failover to begin", func() bool { return command(t, s.sentinel, "sentinel", "failover", "main") == "OK" })
	testpeer.Eventually(t, "the failover to end", func() bool {
		return strings.Contains(command(t, s.sentinel, "sentinel", "master", "main"), " port "+s.replica.Port()+" ")
	})
	s.primary, s.replica = s.replica, s.primary
	s.replica.Restart(t)
	s.follow(t)
}
