package auditlog

import (
	"strconv"
	"strings"

	"github.com/miekg/dns"
	"github.com/rs/zerolog"

	"github.com/sig0proxy/sig0proxy/internal/format/rdata"
	"github.com/sig0proxy/sig0proxy/internal/format/srp"
	"github.com/sig0proxy/sig0proxy/internal/format/wire"
	"github.com/sig0proxy/sig0proxy/internal/stage/outcome"
	"github.com/sig0proxy/sig0proxy/internal/trust/policy"
)

// An audit line lists this many changes, each with this much of its data.
const (
	maxChanges        = 1000
	maxRefusedChanges = 10
	maxDataText       = rdata.SummarySize
)

// An Audit is what the line of a privileged request needs besides its [Entry].
type Audit struct {
	Rule    *policy.Rule
	Changes []policy.Change
	// Name is what a register or claim rule took the request to be about.
	Name wire.Name
	// Lease is what was granted, if any.
	Lease *srp.Lease
	Rcode int
	// Records counts those of a transfer.
	Records int
	// StoreErr is why the update's outcome could not be stored.
	StoreErr error
}

func (e *Entry) describePrivileged(line *zerolog.Event) {
	m := e.Request.Message()
	line.Str("operation", operation(m)).Stringer("zone", m.QName())
	if m.IsUpdate() {
		e.describeChanges(line, m)
	}
	if e.Audit.Rule != nil {
		line.Stringer("rule", e.Audit.Rule)
	}
	if e.Audit.Name != "" {
		line.Stringer("name", e.Audit.Name)
	}
	if lease := e.Audit.Lease; lease != nil {
		line.Uint32("lease", lease.Records).Uint32("key_lease", lease.Key)
	}
	if e.Audit.Records > 0 {
		line.Int("records", e.Audit.Records)
	}
	line.Str("rcode", wire.RcodeName(e.Audit.Rcode)).AnErr("replay_store", e.Audit.StoreErr)
}

func operation(m *wire.Message) string {
	opcode := wire.Opcode(m.Bytes)
	if opcode == dns.OpcodeQuery {
		return dns.Type(m.QType).String()
	}
	if name, ok := dns.OpcodeToString[opcode]; ok {
		return name
	}
	return "OPCODE" + strconv.Itoa(opcode)
}

func (e *Entry) describeChanges(line *zerolog.Event, m *wire.Message) {
	limit := maxRefusedChanges
	if e.Hop.Begun {
		limit = maxChanges
	}
	var changes []string
	for record := range m.Records() {
		if len(changes) == limit {
			break
		}
		if record.Section == wire.Update {
			changes = append(changes, describeChange(m, record))
		}
	}
	line.Strs("changes", changes)
	if more := wire.Count(m.Bytes, wire.Update) - len(changes); more > 0 {
		line.Int("more_changes", more)
	}
	// Different records may have been granted by different rules.
	var others []string
	seen := map[*policy.Rule]bool{e.Audit.Rule: true, nil: true}
	for _, change := range e.Audit.Changes {
		if !seen[change.Rule] && e.Outcome != outcome.Passed && e.Refusal == nil && e.Audit.Name == "" {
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
	if data := rdata.SummaryAt(m.Bytes, record); data != "" {
		words = append(words, data)
	}
	return strings.Join(words, " ")
}
