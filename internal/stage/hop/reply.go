package hop

import "github.com/sig0proxy/sig0proxy/internal/wire"

// A Reply has passed its checks.
type Reply struct {
	*wire.Message
	// Untouched means that it is to reach the client byte for byte.
	Untouched bool
	// Protected means that TSIG, a signer or TLS vouches for it.
	Protected bool
	// Local means that it never left the machine.
	Local bool
	// Survivors are the SIGZEROs that we were not set up to check and that the client
	// still can (draft 7.1). A SIG(0) never survives: it covers our hop's ID.
	Survivors []wire.Record
}

// reply hands on the last reply.
func (h *Hop) reply() Reply {
	r := Reply{Message: &h.last.message, Untouched: h.isUntouched(), Protected: h.last.protected, Local: h.last.local}
	if r.Scheme == wire.SIGZERO && !r.Untouched && h.scheme != wire.TSIG {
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
		if s := &signed.Signatures[i]; s.OriginalID == h.way.IDs.Original && len(s.Value) > 0 && !h.way.Route.HasSigner(s.Signer) {
			records = append(records, record)
		}
		i++
	}
	return records
}
