package replay

import (
	"context"
	"fmt"
)

// Audit returns a warning for each setting of a Redis server that can make it
// forget a live mark. It says nothing where the server cannot be asked, and
// nothing of the memory store.
func Audit(ctx context.Context, store Store) (warnings []string) {
	s, ok := store.(*redisStore)
	if !ok {
		return nil
	}
	// Hosted servers tend to allow INFO and forbid CONFIG.
	info := s.client.InfoMap(ctx)
	if policy := info.Item("Memory", "maxmemory_policy"); policy != "" && policy != "noeviction" {
		warnings = append(warnings, fmt.Sprintf("the replay store has maxmemory-policy %q: when it is full "+
			"it forgets updates, which can then be replayed; set it to noeviction", policy))
	}
	if info.Item("Persistence", "aof_enabled") == "0" {
		warnings = append(warnings, "the replay store has appendonly off: when it restarts "+
			"it forgets recent updates, which can then be replayed; set appendonly yes")
	}
	return warnings
}
