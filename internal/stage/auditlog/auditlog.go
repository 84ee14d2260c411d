// Package auditlog is the stage that writes at most one line for each request that has
// ended. A Log is safe for concurrent use.
package auditlog

import (
	"cmp"
	"net/netip"
	"sync/atomic"
	"time"

	"github.com/miekg/dns"
	"github.com/rs/zerolog"

	"github.com/sig0proxy/sig0proxy/internal/base/budget"
	"github.com/sig0proxy/sig0proxy/internal/base/logqueue"
	"github.com/sig0proxy/sig0proxy/internal/base/panics"
	"github.com/sig0proxy/sig0proxy/internal/stage/auth"
	"github.com/sig0proxy/sig0proxy/internal/stage/hop"
	"github.com/sig0proxy/sig0proxy/internal/stage/outcome"
	"github.com/sig0proxy/sig0proxy/internal/stage/refusal"
	"github.com/sig0proxy/sig0proxy/internal/trust/fingerprint"
	"github.com/sig0proxy/sig0proxy/sigzero"
)

// Lines that a stranger can cause are limited, for each reason, to this rate.
const (
	linesPerSecond = 5
	linesAtOnce    = 100
)

// An Entry is a request that has ended.
type Entry struct {
	Client    netip.AddrPort
	Transport string
	Request   *auth.Request
	Outcome   outcome.Kind
	// Refusal is why it got an answer of our own, if it did.
	Refusal error
	Hop     hop.Summary
	// Audit is for privileged requests.
	Audit Audit
	// Reservation is for an update that was allowed to leave.
	Reservation Reservation
}

// A Log is the log of requests.
type Log struct {
	log, audit zerolog.Logger
	queue      *logqueue.Queue
	reserved   *budget.Shares
	// samplers has one for each reason. That of None is for repeated updates.
	samplers [refusal.Count]sampler
	expiries sampler
	guard    panics.Guard
}

type sampler struct {
	lines      *budget.Bucket
	suppressed atomic.Uint64
}

// New returns a Log that writes to log. queue is what log writes to, or else nil.
func New(log zerolog.Logger, queue *logqueue.Queue, guard panics.Guard) *Log {
	l := &Log{log: log, audit: log, queue: queue, reserved: budget.NewShares(maxReserved, maxReserved), guard: guard}
	if level := log.GetLevel(); level > zerolog.InfoLevel && level != zerolog.Disabled {
		l.audit = log.Level(zerolog.InfoLevel) // A quiet log must not lose the record of who did what.
	}
	for i := range l.samplers {
		l.samplers[i].lines = budget.NewBucket(linesPerSecond, linesAtOnce, time.Now())
	}
	l.expiries.lines = budget.NewBucket(linesPerSecond, linesAtOnce, time.Now())
	return l
}

// Write logs a request, unless its level or the sampling leaves it out.
func (l *Log) Write(e *Entry) {
	var (
		line    *zerolog.Event
		message string
		sampled = e.Refusal != nil
	)
	switch {
	case e.Request.Privileged():
		line, message = l.loggerFor(e).Info(), "audit"
		// Whatever reached the upstream, or came from a known signer, is not sampled.
		strangers := e.Request.Class() != auth.Verified && !e.Hop.Begun || e.Audit.Name != "" && e.Outcome == outcome.Rejected
		sampled = strangers || e.Outcome == outcome.Repeated
	case e.Outcome == outcome.Failed:
		line, message = l.log.Warn(), "query failed"
	case e.Refusal != nil:
		line, message = l.log.Info(), "request refused"
	default:
		line, message = l.log.Debug(), "query"
	}
	if line == nil {
		return
	}
	why, _ := refusal.Of(e.Refusal)
	if sampled && !l.samplers[why].admit(line) {
		line.Discard()
	} else if err := l.guard.Do(func() { e.describe(line) }); err != nil {
		line.Stringer("outcome", e.Outcome).AnErr("incomplete", err) // Who asked is in it already.
	}
	line.Msg(message) // This also frees a discarded line for reuse.
}

// loggerFor uses a reservation only for an update that may have changed the zone, or that went
// upstream untouched. Anyone can be refused, also under a rule that is open to strangers.
func (l *Log) loggerFor(e *Entry) *zerolog.Logger {
	why, _ := refusal.Of(e.Refusal)
	if e.Reservation.class == logqueue.Ordinary || e.Outcome == outcome.Rejected || !e.Hop.Begun && why != refusal.OutcomeUnknown {
		return &l.audit
	}
	return l.lossless(e.Reservation.class, e.Reservation.source)
}

// lossless returns the logger for lines that must not be dropped.
func (l *Log) lossless(class logqueue.Class, source netip.Prefix) *zerolog.Logger {
	log := l.audit
	if l.queue != nil {
		log = log.Output(l.queue.Writer(class, source))
	}
	return &log
}

// admit reports whether a line is to be written, and notes in it how many were not.
func (s *sampler) admit(line *zerolog.Event) bool {
	if !s.lines.Take(time.Now()) {
		s.suppressed.Add(1)
		return false
	}
	if n := s.suppressed.Swap(0); n > 0 {
		line.Uint64("suppressed", n)
	}
	return true
}

// describeKeys gives the fingerprints in the order of the signers. A TSIG key has none.
func describeKeys(line *zerolog.Event, proofs []sigzero.Proof) {
	var keys []string
	for _, proof := range proofs {
		keys = append(keys, fingerprint.Of(proof.Key).String())
	}
	if len(keys) > 0 {
		line.Strs("fingerprints", keys)
	}
}

func (e *Entry) describe(line *zerolog.Event) {
	r, m, ids := e.Request, e.Request.Message(), e.Request.IDs()
	line.Stringer("client", e.Client).Str("transport", e.Transport).
		Stringer("class", r.Class()).Stringer("scheme", m.Scheme).Uint16("id", ids.Client)
	if ids.Original != ids.Client {
		line.Uint16("original_id", ids.Original)
	}
	signers := r.NamedSigners()
	if r.Class() == auth.Verified {
		line.Strs("signers", signers)
		describeKeys(line, r.Proofs())
		if id := r.Identity(); id != nil {
			line.Str("issuer", id.Issuer).Str("sub", id.Subject)
		}
	} else if len(signers) > 0 {
		line.Strs("claimed_signers", signers)
	}
	if r.Privileged() {
		e.describePrivileged(line)
	} else if name := m.QName(); name != "" {
		line.Stringer("name", name).Stringer("type", dns.Type(m.QType))
	}
	if e.Hop.Upstream != "" {
		line.Str("upstream", e.Hop.Upstream).Stringer("upstream_scheme", e.Hop.Scheme).Bool("protected", e.Hop.Protected)
	}
	line.Stringer("outcome", e.Outcome)
	if why, cause := refusal.Of(e.Refusal); why != refusal.None {
		line.Str("reason", why.Label()).AnErr("cause", cmp.Or(cause, r.Doubt()))
	}
	line.Dur("ms", time.Since(r.Arrived()).Round(time.Microsecond))
}
