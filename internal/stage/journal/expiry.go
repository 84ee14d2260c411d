package journal

import (
	"strings"
	"time"

	"github.com/miekg/dns"

	"github.com/sig0proxy/sig0proxy/internal/format/wire"
	"github.com/sig0proxy/sig0proxy/internal/stage/outcome"
	"github.com/sig0proxy/sig0proxy/internal/stage/registrar"
)

// WriteExpiry writes the audit line of records whose leases have ended. Failures, which
// come again and again while an upstream is away, are sampled.
func (j *Journal) WriteExpiry(e registrar.Expiry) {
	line, kind := j.audit.Info(), outcome.Forwarded
	if e.Err != nil {
		if kind = outcome.Failed; !j.expiries.admit(line) {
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
	words := []string{"delete", r.Name().String(), dns.Type(r.Type).String()}
	header := dns.RR_Header{Name: ".", Rrtype: r.Type, Class: dns.ClassINET, Rdlength: uint16(len(r.Data))}
	if rr, _, err := dns.UnpackRRWithHeader(header, []byte(r.Data), 0); err == nil && r.Data != "" {
		words = append(words, describeData(rr))
	}
	return strings.Join(words, " ")
}
