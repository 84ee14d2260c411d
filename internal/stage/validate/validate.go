// Package validate is the [prove.Prover] for DNSSEC. It takes the place
// of a plain hop: it asks for signatures, asks again if a reply is bogus,
// and makes a new reply of what has been proven.
//
// A Stage is safe for concurrent use. Its errors are refusals.
package validate

import (
	"context"
	"errors"
	"sync/atomic"
	"time"

	lru "github.com/hashicorp/golang-lru/v2"
	"github.com/miekg/dns"

	"github.com/sig0proxy/sig0proxy/internal/format/wire"
	"github.com/sig0proxy/sig0proxy/internal/stage/hop"
	"github.com/sig0proxy/sig0proxy/internal/stage/prove"
	"github.com/sig0proxy/sig0proxy/internal/state/answercache"
	"github.com/sig0proxy/sig0proxy/internal/trust/dnssec"
)

// A failure is remembered long enough to absorb a stub's retries (RFC 9520, 3.2), and
// no longer, since anyone on the path can cause one.
const (
	failureLifetime = 5 * time.Second
	maxFailures     = 4096
)

// Options say what is validated.
type Options struct {
	Validator *dnssec.Validator
	Insecure  []wire.Name
	// Timeout is for one answer and all the queries that its chains need.
	Timeout time.Duration
	Counts  *Counts
}

// Counts are of the answers that have passed.
type Counts struct{ Secure, Insecure atomic.Uint64 }

// A Stage validates under one set of keys and routes.
type Stage struct {
	Options
	failures *lru.Cache[failureKey, failure]
}

// A failureKey is all that the reply to a plain query depends on.
type failureKey struct {
	dnssec.Question
	recursive, verified bool
}

type failure struct {
	err  error
	ends time.Time
}

// New returns a Stage.
func New(o Options) *Stage {
	failures, _ := lru.New[failureKey, failure](maxFailures) // It fails only for a size below 1.
	return &Stage{Options: o, failures: failures}
}

// Takes reports whether the answer to an ordinary query is to be validated.
func (s *Stage) Takes(query *wire.Message) bool {
	return !wire.Has(query.Bytes, wire.FlagCD) && (query.QClass == dns.ClassINET || query.QClass == dns.ClassANY)
}

// Answer takes a query upstream on h, and returns the reply that its client may have.
func (s *Stage) Answer(ctx context.Context, req prove.Request, h *hop.Hop, query *wire.Message) (hop.Reply, error) {
	key := failureKey{dnssec.Question{Name: query.QName(), Type: query.QType}, wire.Has(query.Bytes, wire.FlagRD), req.Verified}
	// A client's unusual flags or options must not get a failure cached for other clients.
	plain := answercache.Cacheable(query) && query.QClass == dns.ClassINET
	if f, ok := s.failures.Get(key); ok && plain && time.Now().Before(f.ends) {
		return hop.Reply{}, f.err
	}
	ctx, cancel := context.WithTimeout(ctx, s.Timeout)
	defer cancel()
	reply, err := s.newAnswer(req, query, key.Question).resolve(ctx, h)
	if err == nil {
		return reply, nil
	}
	_, judged := errors.AsType[*dnssec.Failure](err)
	err = refusalFor(err)
	if judged && plain {
		s.failures.Add(key, failure{err, time.Now().Add(failureLifetime)})
	}
	return hop.Reply{}, err
}
