package metrics

import "time"

// A ProofExpiry says when the proofs of a zone end. Its kind and zone come from the operator's files.
type ProofExpiry struct {
	Kind, Zone string
	// Due is when they should have been made again, and "sig0proxy check" begins to warn.
	At, Due time.Time
}

func (out output) proofs(all []ProofExpiry) {
	for _, p := range all {
		out.gauge("proof_expiry_timestamp_seconds", "When the proofs of a zone expire.", float64(p.At.Unix()), "kind", p.Kind, "zone", p.Zone)
	}
	for _, p := range all {
		out.gauge("proofs_expiring", "Whether the proofs of a zone are near their end, or past it.", truth(time.Now().After(p.Due)), "kind", p.Kind, "zone", p.Zone)
	}
}
