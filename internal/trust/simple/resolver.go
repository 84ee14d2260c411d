package simple

import (
	"context"
	"fmt"
	"time"

	lru "github.com/hashicorp/golang-lru/v2"

	"github.com/sig0proxy/sig0proxy/internal/format/wire"
)

// The limits of one lookup, with all its aliases and chains.
const (
	// MaxAliases is for the caller, who follows them.
	MaxAliases    = 12
	maxQueries    = 48
	maxSignatures = 96
	// maxLists is the most ZLs in one proof.
	maxLists = 3
)

const (
	// maxCached is the number of key sets, and of other RRsets, that a Resolver keeps.
	maxCached = 1024
	// maxCachedSize is the bytes of data in an RRset that is kept.
	maxCachedSize = 4096
	// absenceTTL is for a zone that has no XSIG. It is short, since that fails every answer that needs one.
	absenceTTL = 2
)

// A Resolver proves answers from its anchors (5). It keeps the keys of zones, and leaves the caching
// of answers to its caller.
type Resolver struct {
	*Anchors
	clockError time.Duration
	now        func() time.Time
	keys       *lru.Cache[cacheKey, provenKeys]
	// apexes has SOA and XSIG records.
	apexes *lru.Cache[cacheKey, provenSet]
}

// A cacheKey has the anchor too, since one zone may be reached from several.
type cacheKey struct {
	anchor string
	wire.RRset
}

// NewResolver takes the most that this machine's clock may be off.
func NewResolver(anchors *Anchors, clockError time.Duration, now func() time.Time) *Resolver {
	r := &Resolver{Anchors: anchors, clockError: clockError, now: now}
	r.keys, _ = lru.New[cacheKey, provenKeys](maxCached) // It fails only for a size below 1.
	r.apexes, _ = lru.New[cacheKey, provenSet](maxCached)
	return r
}

// A Question is what a lookup asks of a name server.
type Question struct {
	Name wire.Name
	Type uint16
	// OfParent sends it to the server of the zone above Name.
	OfParent bool
}

// A Source is what a lookup needs of its caller.
type Source struct {
	// Fetch asks a question, and gives judge what [Records] makes of the reply. After a [Failure] it
	// may try another server.
	Fetch func(ctx context.Context, q Question, judge func([]wire.RR) error) error
	// Work, if set, charges for units of one signature check, and calls do. It may refuse.
	Work func(units int, do func()) error
	// Trace, if set, is told of each link that holds.
	Trace func(text string)
}

// A Lookup is the work for one answer. Its errors are a [Failure], or else those of its Source.
type Lookup struct {
	*Resolver
	source              Source
	queries, signatures int
}

// Begin starts a lookup.
func (r *Resolver) Begin(source Source) *Lookup { return &Lookup{Resolver: r, source: source} }

func (l *Lookup) fetch(ctx context.Context, q Question, judge func([]wire.RR) error) error {
	if l.queries++; l.queries > maxQueries {
		return TooCostly.Errorf("the proof needs more than %d queries", maxQueries)
	}
	return l.source.Fetch(ctx, q, judge)
}

// check does one signature check.
func (l *Lookup) check(verify func() bool) (valid bool, err error) {
	if l.signatures++; l.signatures > maxSignatures {
		return false, TooCostly.Errorf("the proof needs more than %d signature checks", maxSignatures)
	}
	if l.source.Work == nil {
		return verify(), nil
	}
	err = l.source.Work(1, func() { valid = verify() })
	return valid, err
}

func (l *Lookup) trace(format string, args ...any) {
	if l.source.Trace != nil {
		l.source.Trace(fmt.Sprintf(format, args...))
	}
}
