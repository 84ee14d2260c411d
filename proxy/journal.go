package proxy

import (
	"strconv"
	"strings"
	"sync/atomic"
	"time"

	"github.com/miekg/dns"
	"github.com/rs/zerolog"
	"golang.org/x/time/rate"

	"github.com/sig0proxy/sig0proxy/internal/policy"
	"github.com/sig0proxy/sig0proxy/internal/wire"
)

const (
	// Lines that a stranger can cause are limited, for each reason, to this rate.
	linesPerSecond = 5
	linesAtOnce    = 100

	// An audit line lists this many changes, each with this much of its data.
	maxChanges        = 1000
	maxRefusedChanges = 10
	maxDataText       = 256
)

// A trail is what the audit line of a privileged request needs besides the request.
type trail struct {
	rule     *policy.Rule
	changes  []policy.Change
	rcode    int
	records  int
	storeErr error
}

// A journal writes at most one line for each request.
type journal struct {
	log, audit zerolog.Logger
	// samplers has one for each reason. That of none is for repeated updates.
	samplers [reasonCount]sampler
}

type sampler struct {
	limiter    *rate.Limiter
	suppressed atomic.Uint64
}

func (j *journal) init(log zerolog.Logger) {
	j.log, j.audit = log, log
	if level := log.GetLevel(); level > zerolog.InfoLevel && level != zerolog.Disabled {
		j.audit = log.Level(zerolog.InfoLevel) // A quiet log must not lose the record of who did what.
	}
	for i := range j.samplers {
		j.samplers[i].limiter = rate.NewLimiter(linesPerSecond, linesAtOnce)
	}
}

func (j *journal) write(r *request) {
	var (
		line    *zerolog.Event
		message string
		sampled = r.reason != none
	)
	switch {
	case r.trail != nil:
		line, message = j.audit.Info(), "audit"
		// Whatever reached the upstream, or came from a known signer, is always recorded.
		strangers := r.class != verified && r.hop.p == nil
		sampled = strangers || r.outcome == repeated
	case r.outcome == unanswered:
		line, message = j.log.Warn(), "query failed"
	case r.reason != none:
		line, message = j.log.Info(), "request refused"
	default:
		line, message = j.log.Debug(), "query"
	}
	if line == nil {
		return
	}
	if sampled && !j.samplers[r.reason].admit(line) {
		line.Discard()
	} else {
		r.describe(line)
	}
	line.Msg(message) // This also frees a discarded line for reuse.
}

// admit reports whether a line is to be written, and notes in it how many were not.
func (s *sampler) admit(line *zerolog.Event) bool {
	if !s.limiter.Allow() {
		s.suppressed.Add(1)
		return false
	}
	if n := s.suppressed.Swap(0); n > 0 {
		line.Uint64("suppressed", n)
	}
	return true
}

func (r *request) describe(line *zerolog.Event) {
	line.Stringer("client", r.source.Addr).Stringer("transport", r.source.Transport).
		Stringer("class", r.class).Stringer("scheme", r.msg.Scheme).Uint16("id", r.ids.Client)
	if r.ids.Original != r.ids.Client {
		line.Uint16("original_id", r.ids.Original)
	}
	if signers := r.describeSigners(); r.class == verified {
		line.Strs("signers", signers)
	} else if len(signers) > 0 {
		line.Strs("claimed_signers", signers)
	}
	if r.trail != nil {
		r.describePrivileged(line)
	} else if name := r.msg.QName(); name != "" {
		line.Stringer("name", name).Stringer("type", dns.Type(r.msg.QType))
	}
	if r.hop.upstream != "" {
		line.Str("upstream", r.hop.upstream).Stringer("upstream_scheme", r.hop.sign).Bool("protected", r.hop.protected)
	}
	line.Stringer("outcome", r.outcome)
	if r.reason != none {
		line.Str("reason", refusals[r.reason].label).AnErr("cause", r.cause)
	}
	line.Dur("ms", time.Since(r.arrived).Round(time.Microsecond))
}

// describeSigners gives each as its name and, for a SIG Zero, its algorithm and key tag.
func (r *request) describeSigners() (signers []string) {
	switch {
	case r.signed != nil:
		for _, s := range r.signed.Signatures {
			signers = append(signers, s.Signer+"/"+s.Algorithm.String()+"/"+strconv.Itoa(int(s.KeyTag)))
		}
	case r.msg.Scheme == wire.TSIG && r.reason != malformed:
		signers = append(signers, r.tsigRecord.KeyName().String())
	}
	return signers
}

func (r *request) describePrivileged(line *zerolog.Event) {
	line.Str("operation", r.operation()).Stringer("zone", r.msg.QName())
	if r.isUpdate() {
		r.describeChanges(line)
	}
	if r.trail.rule != nil {
		line.Stringer("rule", r.trail.rule)
	}
	if r.trail.records > 0 {
		line.Int("records", r.trail.records)
	}
	line.Str("rcode", wire.RcodeName(r.trail.rcode)).AnErr("replay_store", r.trail.storeErr)
}

func (r *request) operation() string {
	opcode := wire.Opcode(r.msg.Bytes)
	if opcode == dns.OpcodeQuery {
		return dns.Type(r.msg.QType).String()
	}
	if name, ok := dns.OpcodeToString[opcode]; ok {
		return name
	}
	return "OPCODE" + strconv.Itoa(opcode)
}

func (r *request) describeChanges(line *zerolog.Event) {
	limit := maxChanges
	if r.hop.p == nil {
		limit = maxRefusedChanges
	}
	var changes []string
	for record := range r.msg.Records() {
		if record.Section == wire.Update && len(changes) < limit {
			changes = append(changes, describeChange(&r.msg, record))
		}
	}
	line.Strs("changes", changes)
	if more := wire.Count(r.msg.Bytes, wire.Update) - len(changes); more > 0 {
		line.Int("more_changes", more)
	}
	// Different records may have been granted by different rules.
	var others []string
	seen := map[*policy.Rule]bool{r.trail.rule: true, nil: true}
	for _, change := range r.trail.changes {
		if !seen[change.Rule] && r.outcome != passed && r.reason == none {
			seen[change.Rule], others = true, append(others, change.Rule.String())
		}
	}
	if len(others) > 0 {
		line.Strs("other_rules", others)
	}
}

// describeChange writes a record of the update section as nsupdate would take it.
func describeChange(m *wire.Message, record wire.Record) string {
	words := []string{"delete", m.Owner(record).String()}
	if record.Class != dns.ClassANY && record.Class != dns.ClassNONE {
		words = []string{"add", words[1], strconv.Itoa(int(record.TTL))}
	}
	words = append(words, dns.Type(record.Type).String())
	if rr, _, err := dns.UnpackRR(m.Bytes, record.Start); err == nil && record.End > record.Data {
		text := rr.String()
		for range 4 { // name, TTL, class, type
			_, text, _ = strings.Cut(text, "\t")
		}
		if len(text) > maxDataText {
			text = text[:maxDataText] + "..."
		}
		words = append(words, text)
	}
	return strings.Join(words, " ")
}
