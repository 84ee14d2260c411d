package names

import (
	"sync"
	"time"

	"github.com/sig0proxy/sig0proxy/internal/names/internal/plan"
	"github.com/sig0proxy/sig0proxy/internal/stage/auditlog"
)

// Stats is how expiry is doing in this process.
type Stats struct {
	// Expired counts records, and Failures tries.
	Expired, Failures uint64
	// Lag is the longest that a record has lately been seen to outlive its lease.
	Lag time.Duration
}

// progress keeps the worst lag for as long as a retry can take to show it again.
type progress struct {
	mu       sync.Mutex
	stats    Stats
	laggedAt time.Time
}

const lagMemory = 2 * plan.LastRetry

func (p *progress) note(e auditlog.Expiry) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if e.Err == nil {
		p.stats.Expired += uint64(len(e.Records))
	} else {
		p.stats.Failures++
	}
	if e.Late >= p.stats.Lag || time.Since(p.laggedAt) > lagMemory {
		p.stats.Lag, p.laggedAt = e.Late, time.Now()
	}
}

// Stats returns the counts so far.
func (r *Registrar) Stats() Stats {
	p := &r.progress
	p.mu.Lock()
	defer p.mu.Unlock()
	if time.Since(p.laggedAt) > lagMemory {
		p.stats.Lag = 0
	}
	return p.stats
}
