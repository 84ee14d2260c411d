package redisconn

import (
	"context"
	"fmt"
	"strings"
)

// Audit returns a warning for each setting of the server that can make it forget a live mark
// or an entry. known is false where the server cannot be asked.
func (c *Conn) Audit(ctx context.Context) (warnings []string, known bool) {
	primary, err := c.primary(ctx)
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
		warnings = append(warnings, fmt.Sprintf("the replay store has maxmemory-policy %q, so it forgets data when it is full. "+
			"Updates can then be replayed, and leased records never expire; set it to noeviction", policy))
	}
	if info["aof_enabled"] == "0" {
		warnings = append(warnings, "the replay store has appendonly off, so it forgets recent data when it restarts. "+
			"Updates can then be replayed, and leased records never expire; set appendonly yes")
	}
	return warnings, err == nil
}
