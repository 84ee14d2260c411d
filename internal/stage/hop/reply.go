package hop

import (
	"time"

	"github.com/miekg/dns"

	"github.com/sig0proxy/sig0proxy/internal/format/wire"
)

// A Reply has passed its checks.
type Reply struct {
	*wire.Message
	// Untouched means that it is to reach the client byte for byte.
	Untouched bool
	// Protected means that TSIG, a signer or TLS vouches for it.
	Protected bool
	// Local means that it never left the machine.
	Local bool
	// ProvenUntil is set by a prover, to when the first signature that the reply rests on ends. If a
	// prover leaves it zero, the reply is never served once its TTL has run out.
	ProvenUntil time.Time
	// Survivors are the SIGZEROs that we are not configured to check, but the client still can (draft
	// 7.1). A SIG(0) is never among them, since it covers our hop's message ID.
	Survivors []wire.Record
}

// part returns the last message, without the options that the proxy's edits of the request caused.
func (h *Hop) part() Reply {
	m := &h.last.message
	if h.edits.nonce || h.edits.opt {
		_ = m.Scan(m.WithoutNonce(m.Bytes, !h.edits.opt), h.target.Verifier.Type) // What it leaves is well-formed.
	}
	if h.edits.quic {
		_ = m.Scan(m.WithoutOption(m.Bytes, dns.EDNS0PADDING), h.target.Verifier.Type)
	}
	return Reply{Message: m, Untouched: h.isUntouched(), Protected: h.last.protected, Local: h.last.local}
}

// reply is part for a reply of one message.
func (h *Hop) reply() Reply {
	r := h.part()
	switch m := r.Message; {
	case r.Untouched:
	case h.last.age > 0: // RFC 8484, 5.1. Signatures cover TTLs, so this must come after verification.
		m.Age(uint32(h.last.age / time.Second))
	case m.Scheme == wire.SIGZERO && h.scheme != wire.TSIG && !h.edits.cookie && !h.edits.token:
		r.Survivors = h.survivors()
	}
	return r
}

func (h *Hop) survivors() (records []wire.Record) {
	signed, err := h.parseSigned()
	if err != nil {
		return nil
	}
	i := 0
	for record := range h.last.message.SignatureRecords() {
		if s := &signed.Signatures[i]; s.OriginalID == h.target.IDs.Original && len(s.Value) > 0 && !h.target.Route.HasSigner(s.Signer) {
			records = append(records, record)
		}
		i++
	}
	return records
}
