package metrics

func (out output) unverified(byCause map[string]uint64) {
	for cause, n := range byCause {
		out.counter("upstream_verify_failures_total", "Exchanges with an upstream that failed because no reply could be verified.", n, "cause", cause)
	}
}
