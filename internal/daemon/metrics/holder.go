package metrics

import "github.com/sig0proxy/sig0proxy/internal/trust/holder"

func (out output) signer(s *holder.Stats) {
	if s == nil {
		return
	}
	const requests = "Requests for a signature from the host key's agent or TPM."
	out.gauge("signer_up", "Whether the host key's agent or TPM signs.", truth(s.Up))
	out.gauge("signer_waiting", "Signatures that wait for their turn there.", float64(s.Waiting))
	out.counter("signer_requests_total", requests, s.Signed, "result", "signed")
	out.counter("signer_requests_total", requests, s.Failed, "result", "failed")
	out.counter("signer_requests_total", requests, s.Shed, "result", "shed")
}
