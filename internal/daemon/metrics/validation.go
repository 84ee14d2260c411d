package metrics

import "github.com/sig0proxy/sig0proxy/internal/trust/rollover"

// Validation is the state of DNSSEC. Its failures are among the proxy's refusals.
type Validation struct {
	Secure, Insecure uint64
	Anchors          rollover.Status
}

func (out output) validation(v Validation) {
	const answers = "Answers that validation has let through, before the cache."
	out.counter("dnssec_answers_total", answers, v.Secure, "result", "secure")
	out.counter("dnssec_answers_total", answers, v.Insecure, "result", "insecure")
	out.gauge("trust_anchors_unmatched", "Anchored zones whose keys no trust anchor has validly signed.", float64(v.Anchors.Unmatched))
	out.gauge("trust_anchor_new_keys", "Key-signing keys of anchored zones that are not trusted yet.", float64(v.Anchors.New))
}
