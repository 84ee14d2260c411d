// Package metrics presents the daemon's counters to Prometheus. They are read only
// when scraped, so the packet path knows nothing of it. No label holds text from the
// network.
package metrics

import (
	"net/http"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/collectors"
	"github.com/prometheus/client_golang/prometheus/promhttp"

	"github.com/sig0proxy/sig0proxy/internal/base/panics"
	"github.com/sig0proxy/sig0proxy/internal/state/answercache"
	"github.com/sig0proxy/sig0proxy/internal/state/keylist"
	"github.com/sig0proxy/sig0proxy/internal/trust/holder"
	"github.com/sig0proxy/sig0proxy/internal/trust/rollover"
	"github.com/sig0proxy/sig0proxy/internal/trust/token"
	"github.com/sig0proxy/sig0proxy/keycache"
	"github.com/sig0proxy/sig0proxy/proxy"
	"github.com/sig0proxy/sig0proxy/resolverclient"
)

// A Snapshot is the state of the daemon at one scrape.
type Snapshot struct {
	Version string
	Ready   bool
	Proxy   proxy.Stats
	// Upstreams is by route.
	Upstreams map[string][]resolverclient.Health
	Keys      keycache.Stats
	Answers   answercache.Stats

	ReplayUp, ReplayForgets bool
	// ReplayEntries and ReplayCapacity are for memory and the state file; else the capacity is 0.
	ReplayEntries, ReplayCapacity int

	Ledger   Ledger
	MaxNames int

	Connections     int
	ConnectionsShed uint64

	// HostKey is nil if there is none.
	HostKey     *keylist.Key
	RevokedKeys int

	// Signer is nil unless an agent or a TPM holds the host key.
	Signer *holder.Stats

	Reloads Reloads

	Issuers []token.Status

	Validation Validation
	Proofs     []ProofExpiry

	Panics, LogLinesDropped uint64
}

// Ledger is the store's last report on leased and owned names.
type Ledger struct {
	// Usage is what MAX_NAMES caps.
	Names, Usage int
	// Overdue is how long the entry that is due first has waited.
	Overdue time.Duration
}

// Reloads is the history of reading the files.
type Reloads struct {
	Succeeded, Failed uint64
	// Last is the last success, start-up included. LastFailed is about the last try.
	Last       time.Time
	LastFailed bool
}

// Handler serves /metrics. A panic that guard recovers fails one scrape.
func Handler(snapshot func() Snapshot, guard panics.Guard) http.Handler {
	registry := prometheus.NewRegistry()
	registry.MustRegister(
		collector{snapshot, guard}, collectors.NewGoCollector(), collectors.NewProcessCollector(collectors.ProcessCollectorOpts{}),
	)
	// A compressor would take more memory than all else here.
	return promhttp.HandlerFor(registry, promhttp.HandlerOpts{DisableCompression: true, MaxRequestsInFlight: 4})
}

type collector struct {
	snapshot func() Snapshot
	guard    panics.Guard
}

// Describe sends nothing, which makes the collector unchecked: its series vary.
func (collector) Describe(chan<- *prometheus.Desc) {}

func (c collector) Collect(ch chan<- prometheus.Metric) {
	if err := c.guard.Do(func() { output(ch).all(c.snapshot()) }); err != nil {
		ch <- prometheus.NewInvalidMetric(prometheus.NewInvalidDesc(err), err)
	}
}

func (out output) all(s Snapshot) {
	out.gauge("build_info", "Always 1.", 1, "version", s.Version)
	out.gauge("ready", "Whether /readyz says yes.", truth(s.Ready))
	out.requests(s.Proxy)
	out.upstreams(s.Upstreams)
	out.unverified(s.Proxy.Unverified)
	out.caches(s.Keys, s.Answers)
	out.signer(s.Signer)
	if key := s.HostKey; key != nil {
		out.gauge("host_key_info", "Always 1.", 1, "name", key.Name, "fingerprint", key.Fingerprint.String())
	}
	out.gauge("revoked_keys", "Keys that this replica refuses.", float64(s.RevokedKeys))
	out.validation(s.Validation)
	out.issuers(s.Issuers)
	out.proofs(s.Proofs)

	out.gauge("replay_store_up", "Whether the replay store takes writes.", truth(s.ReplayUp))
	out.gauge("replay_store_forgets", "Whether signed updates or leases are granted on a store that can forget them.", truth(s.ReplayForgets))
	if s.ReplayCapacity > 0 {
		out.gauge("replay_store_entries", "Marks in memory or in the state file.", float64(s.ReplayEntries))
		out.gauge("replay_store_capacity", "Most marks in memory or in the state file.", float64(s.ReplayCapacity))
	}
	out.leases(s)
	out.gauge("connections", "Clients' open connections.", float64(s.Connections))
	out.counter("connections_shed_total", "Connections closed or turned away for lack of room.", s.ConnectionsShed)
	out.counter("panics_total", "Panics that ended a request or restarted a background job.", s.Panics)
	out.counter("log_lines_dropped_total", "Log lines that were lost because the log's reader was behind.", s.LogLinesDropped)

	const reloads = "Reloads of keys, policy and certificates."
	out.counter("reloads_total", reloads, s.Reloads.Succeeded, "result", "success")
	out.counter("reloads_total", reloads, s.Reloads.Failed, "result", "failure")
	out.gauge("last_reload_successful", "Whether the last reload succeeded.", truth(!s.Reloads.LastFailed))
	out.gauge("last_reload_success_timestamp_seconds", "When the files in use were read.", float64(s.Reloads.Last.UnixMilli())/1000)
}

type output chan<- prometheus.Metric

func (out output) requests(s proxy.Stats) {
	var shed uint64
	for kind, n := range s.Requests {
		out.counter("requests_total", "Requests that have ended.", n, "class", kind.Class, "scheme", kind.Scheme, "outcome", kind.Outcome)
		if kind.Outcome == "shed" {
			shed += n
		}
	}
	out.counter("load_shed_total", "Requests turned away by a limit or budget.", shed)
	out.counter("udp_replies_limited_total", "UDP replies that were shortened, because their network was over UDP_REPLY_RATE.", s.LimitedReplies)
	for reason, n := range s.Refusals {
		out.counter("rejections_total", "Requests that the proxy answered with an error of its own.", n, "reason", reason)
	}
	for kind, rcodes := range map[string]map[string]uint64{"query": s.QueryRcodes, "privileged": s.PrivilegedRcodes} {
		for rcode, n := range rcodes {
			out.counter("forwarded_total", "Requests that got the upstream's reply, by its RCODE.", n, "kind", kind, "rcode", rcode)
		}
	}
	out.gauge("requests_in_flight", "Requests in progress, as MAX_IN_FLIGHT counts them.", float64(s.InFlight))
	for kind, l := range map[string]proxy.Latency{"query": s.Queries, "privileged": s.Privileged} {
		desc := describe("request_duration_seconds", "Time from a request to its answer.", "kind", kind)
		out <- prometheus.MustNewConstHistogram(desc, l.Count, l.Seconds, l.Within)
	}
}

func (out output) leases(s Snapshot) {
	out.gauge("names_held", "Names that are leased or owned.", float64(s.Ledger.Names))
	out.gauge("names_usage", "The same, as MAX_NAMES counts them.", float64(s.Ledger.Usage))
	out.gauge("names_capacity", "MAX_NAMES.", float64(s.MaxNames))
	expiry := s.Proxy.Leases
	out.counter("lease_expired_records_total", "Records removed at the end of their leases.", expiry.Expired)
	out.counter("lease_expiry_failures_total", "Tries to remove a name's expired records that failed.", expiry.Failures)
	out.gauge("lease_expiry_lag_seconds", "Longest that a record has lately outlived its lease.", max(expiry.Lag, s.Ledger.Overdue).Seconds())
}

func (out output) upstreams(routes map[string][]resolverclient.Health) {
	for route, upstreams := range routes {
		for _, u := range upstreams {
			labels := []string{"route", route, "upstream", u.Upstream}
			out.gauge("upstream_up", "Whether the upstream is in use.", truth(u.Down == nil), labels...)
			out.gauge("upstream_latency_seconds", "Moving average of the upstream's time to reply.", u.Latency.Seconds(), labels...)
			out.counter("upstream_replies_total", "Replies from the upstream, to probes too.", u.Replies, labels...)
		}
	}
}

func (out output) caches(keys keycache.Stats, answers answercache.Stats) {
	const keyRequests, answerRequests = "Requests for a name's looked-up KEYs.", "Queries that the answer cache could serve."
	out.gauge("key_cache_entries", "Names with looked-up KEYs.", float64(keys.Entries))
	out.counter("key_cache_requests_total", keyRequests, keys.Hits, "result", "hit")
	out.counter("key_cache_requests_total", keyRequests, keys.Misses, "result", "miss")
	out.counter("key_lookups_total", "KEY lookups begun.", keys.Lookups)
	out.counter("key_lookup_failures_total", "KEY lookups that failed.", keys.Failures)
	out.counter("key_lookups_throttled_total", "KEY lookups that a budget forbade.", keys.Throttled)

	out.gauge("answer_cache_entries", "Answers kept.", float64(answers.Entries))
	out.counter("answer_cache_requests_total", answerRequests, answers.Hits, "result", "hit")
	out.counter("answer_cache_requests_total", answerRequests, answers.Misses, "result", "miss")
	out.counter("answer_cache_requests_total", answerRequests, answers.Shared, "result", "shared")
	out.counter("answer_cache_expired_total", "Queries that got an expired answer.", answers.Expired)
}

// gauge and counter take labels as pairs of name and value.
func (out output) gauge(name, help string, value float64, labels ...string) {
	out <- prometheus.MustNewConstMetric(describe(name, help, labels...), prometheus.GaugeValue, value)
}

func (out output) counter(name, help string, value uint64, labels ...string) {
	out <- prometheus.MustNewConstMetric(describe(name, help, labels...), prometheus.CounterValue, float64(value))
}

func describe(name, help string, pairs ...string) *prometheus.Desc {
	labels := prometheus.Labels{}
	for ; len(pairs) >= 2; pairs = pairs[2:] {
		labels[pairs[0]] = pairs[1]
	}
	return prometheus.NewDesc("sig0proxy_"+name, help, nil, labels)
}

func truth(b bool) float64 {
	if b {
		return 1
	}
	return 0
}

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

func (out output) unverified(byCause map[string]uint64) {
	for cause, n := range byCause {
		out.counter("upstream_verify_failures_total", "Exchanges with an upstream that failed because no reply could be verified.", n, "cause", cause)
	}
}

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
