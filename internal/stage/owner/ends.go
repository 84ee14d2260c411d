package owner

import (
	"context"
	"time"

	lru "github.com/hashicorp/golang-lru/v2"

	"github.com/sig0proxy/sig0proxy/internal/format/wire"
	"github.com/sig0proxy/sig0proxy/internal/stage/prove"
	"github.com/sig0proxy/sig0proxy/internal/trust/datasig"
)

const (
	// maxWatched bounds the names whose signatures are watched.
	maxWatched = 10_000
	// maxRefreshed bounds the queries of one call of [Stage.Refresh].
	maxRefreshed = 64
	// RefreshInterval is how often that is to be called.
	RefreshInterval = time.Minute
)

// ends has, for the names that were last read or written, when their first RRset loses its last signature.
// It is for the metric only, and takes the server's word.
type ends struct {
	names *lru.Cache[wire.Name, watched]
}

// An End says when the first of some RRsets loses its last signature, and by when the first should be signed again.
type End struct{ At, RenewBy time.Time }

// and returns the End of the RRsets of both. e may be zero.
func (e End) and(other End) End {
	if e.At.IsZero() {
		return other
	}
	return End{earlier(e.At, other.At), earlier(e.RenewBy, other.RenewBy)}
}

func earlier(a, b time.Time) time.Time {
	if b.Before(a) {
		return b
	}
	return a
}

type watched struct {
	End
	seen time.Time
}

// isDue reports whether half of what was left has gone by, or the name is about to be reported as expiring.
func (w watched) isDue(now time.Time) bool {
	return now.Sub(w.seen) >= w.At.Sub(now) || w.seen.Before(w.RenewBy) && !now.Before(w.RenewBy)
}

func newEnds() *ends {
	names, _ := lru.New[wire.Name, watched](maxWatched) // It fails only for a size below 1.
	return &ends{names}
}

func (e *ends) note(name wire.Name, signatures []datasig.Signature) {
	now, last := time.Now(), map[uint16]End{}
	for _, s := range signatures {
		if s.Ends(now).After(last[s.Covered].At) {
			last[s.Covered] = End{s.Ends(now), s.RenewBy(now)}
		}
	}
	var first End
	for _, end := range last {
		first = first.and(end)
	}
	if len(last) == 0 {
		e.names.Remove(name)
	} else {
		e.names.Add(name, watched{first, now})
	}
}

// FirstEnds returns the End of each domain that has a watched name.
func (s *Stage) FirstEnds() map[wire.Name]End {
	first := map[wire.Name]End{}
	for _, name := range s.ends.names.Keys() {
		if w, ok := s.ends.names.Peek(name); ok {
			domain := s.Domains.Of(name)
			first[domain] = first[domain].and(w.End)
		}
	}
	return first
}

// Refresh asks again about the names that are due. Their owners may have signed them again, or removed
// them, through another replica.
func (s *Stage) Refresh(ctx context.Context, req prove.Request, now time.Time) {
	var due []wire.Name
	for _, name := range s.ends.names.Keys() { // Those that were seen longest ago come first.
		if w, ok := s.ends.names.Peek(name); ok && w.isDue(now) {
			due = append(due, name)
		}
	}
	for _, name := range due[:min(len(due), maxRefreshed)] {
		ctx, cancel := context.WithTimeout(ctx, s.Timeout)
		if err := s.Reader(req).Refresh(ctx, name); err != nil {
			s.ends.names.Get(name) // It goes to the back, so that it holds up no other.
		}
		cancel()
	}
}
