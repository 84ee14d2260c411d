package holder

import (
	"testing"

	"github.com/sig0proxy/sig0proxy/internal/testpeer"
	"github.com/sig0proxy/sig0proxy/sigzero"
)

// BenchmarkSign gives the figures of docs/reference/keys.md: queries signed one after another
// through the queue, each with its connection and its verification.
func BenchmarkSign(b *testing.B) {
	for _, h := range holderKinds {
		if h.algorithm == sigzero.RSASHA512 { // The same work as RSASHA256.
			continue
		}
		b.Run(h.String(), func(b *testing.B) {
			holder, value := h.start(b)
			queue := NewQueue(testpeer.Must(pathsOf(holder).Open(value, "")), commandTimeout, 1)
			testpeer.NoError(b, queue.Check(b.Context()))
			for b.Loop() {
				testpeer.NoError(b, signs(queue.For(Ticket{})))
			}
			b.ReportMetric(float64(b.N)/b.Elapsed().Seconds(), "signatures/s")
		})
	}
}
