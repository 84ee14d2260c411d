package auditlog

import (
	"errors"
	"net/netip"
	"time"

	"github.com/miekg/dns"

	"github.com/sig0proxy/sig0proxy/internal/base/logqueue"
	"github.com/sig0proxy/sig0proxy/internal/format/rdata"
	"github.com/sig0proxy/sig0proxy/internal/format/wire"
	"github.com/sig0proxy/sig0proxy/internal/stage/outcome"
	"github.com/sig0proxy/sig0proxy/resolverclient"
)

// An Expiry is one try at taking records out of a zone.
type Expiry struct {
	Zone, Name wire.Name
	// Records are the deletions.
	Records []wire.RR
	// Late is how long ago the first of their leases ended.
	Late time.Duration
	// Err is nil if they are gone.
	Err error
	// Released means that an operator's release of the name is now complete.
	Released bool
}

// WriteExpiry writes the audit line of records whose leases have ended, or whose name the operator
// has released. Failures, which come again and again while an upstream is away, are sampled.
func (l *Log) WriteExpiry(e Expiry) {
	if len(e.Records) > 0 || e.Err != nil {
		l.writeRemoval(e)
	}
	if e.Released {
		l.log.Info().Stringer("name", e.Name).Msg("an operator has released a name")
	}
}

func (l *Log) writeRemoval(e Expiry) {
	log := l.lossless(logqueue.Granted, netip.Prefix{})
	if len(e.Records) == 0 || errors.Is(e.Err, resolverclient.ErrNotSent) {
		log = &l.audit
	}
	line, kind := log.Info(), outcome.Forwarded
	if e.Err != nil {
		kind = outcome.Failed
		if !l.expiries.admit(line) {
			line.Discard()
		}
	}
	var changes []string
	for _, r := range e.Records[:min(len(e.Records), maxChanges)] {
		changes = append(changes, describeDeletion(r))
	}
	line.Str("operation", "EXPIRE").Stringer("zone", e.Zone).Stringer("name", e.Name).Strs("changes", changes).
		Stringer("outcome", kind).AnErr("cause", e.Err).Dur("late_ms", e.Late.Round(time.Millisecond)).Msg("audit")
}

func describeDeletion(r wire.RR) string {
	switch {
	case r.Type == dns.TypeANY:
		return "delete-all " + r.Name().String()
	case r.Data == "":
		return "delete " + r.Name().String() + " " + dns.Type(r.Type).String()
	}
	return "delete " + r.Name().String() + " " + dns.Type(r.Type).String() + " " + rdata.Summary(r)
}
