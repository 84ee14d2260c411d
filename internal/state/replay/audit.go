package replay

import (
	"context"
	"fmt"
	"strings"
)

// Volatile reports whether a store lives no longer than the process.
func Volatile(store Store) bool {
	s, ok := store.(*memory)
	return ok && s.file() == nil
}

// Audit returns a warning for each setting of a Redis server that can make it
// forget a live mark or an entry. It says nothing of the other stores, and known is false where
// the server cannot be asked.
func Audit(ctx context.Context, store Store) (warnings []string, known bool) {
	s, ok := store.(*redisStore)
	if !ok {
		return nil, true
	}
	primary, err := s.primary(ctx)
	if err != nil {
		return nil, false
	}
	// Hosted servers tend to allow INFO and forbid CONFIG.
	text, err := primary.Info(ctx).Result()
	info := map[string]string{}
	for line := range strings.Lines(text) {
		name, value, _ := strings.Cut(strings.TrimSpace(line), ":")
		info[name] = value
	}
	if policy := info["maxmemory_policy"]; policy != "" && policy != "noeviction" {
		warnings = append(warnings, fmt.Sprintf("the replay store has maxmemory-policy %q: when it is full "+
			"it forgets updates, which can then be replayed, and leases, whose records then stay; set it to noeviction", policy))
	}
	if info["aof_enabled"] == "0" {
		warnings = append(warnings, "the replay store has appendonly off: when it restarts "+
			"it forgets recent updates, which can then be replayed, and leases, whose records then stay; set appendonly yes")
	}
	return warnings, err == nil
}
