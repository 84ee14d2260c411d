package metrics_test

import (
	"errors"
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"
	"time"

	"go.uber.org/goleak"

	"github.com/sig0proxy/sig0proxy/internal/daemon/metrics"
	"github.com/sig0proxy/sig0proxy/internal/state/answercache"
	"github.com/sig0proxy/sig0proxy/internal/testpeer"
	"github.com/sig0proxy/sig0proxy/keycache"
	"github.com/sig0proxy/sig0proxy/proxy"
	"github.com/sig0proxy/sig0proxy/resolverclient"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

func scrape(t *testing.T, s metrics.Snapshot) string {
	t.Helper()
	response := httptest.NewRecorder()
	metrics.Handler(func() metrics.Snapshot { return s }, nil).ServeHTTP(response, httptest.NewRequest(http.MethodGet, "/metrics", nil))
	if response.Code != http.StatusOK {
		t.Fatalf("%d: %s", response.Code, response.Body)
	}
	return response.Body.String()
}

var busy = metrics.Snapshot{
	Version: "1.2.3", Ready: true,
	Proxy: proxy.Stats{
		Requests: map[proxy.RequestKind]uint64{
			{Class: "verified", Scheme: "sig0", Outcome: "forwarded"}: 1,
			{Class: "unchecked", Scheme: "sig0", Outcome: "shed"}:     2,
			{Class: "unsigned", Scheme: "none", Outcome: "shed"}:      3,
		},
		Refusals: map[string]uint64{"overloaded": 4}, InFlight: 6, LimitedReplies: 27,
		Queries: proxy.Latency{Count: 8, Seconds: 0.5, Within: map[float64]uint64{0.001: 7}},
	},
	Upstreams: map[string][]resolverclient.Health{
		"default": {{Upstream: "a:53", Latency: 250 * time.Millisecond, Replies: 9}},
		"0":       {{Upstream: "a:53", Down: errors.New("text from the network")}},
	},
	Keys:     keycache.Stats{Entries: 10, Hits: 11, Misses: 12, Throttled: 13, Lookups: 14, Failures: 15},
	Answers:  answercache.Stats{Entries: 16, Hits: 17, Misses: 18, Shared: 19},
	ReplayUp: true, ReplayForgets: true, ReplayEntries: 20, ReplayCapacity: 21, Connections: 22, ConnectionsShed: 23,
	Reloads: metrics.Reloads{Succeeded: 24, Failed: 25, Last: time.UnixMilli(26500), LastFailed: true},
}

func TestEachCountHasItsSeries(t *testing.T) {
	text := scrape(t, busy)
	for want := range strings.Lines(`build_info{version="1.2.3"} 1
ready 1
requests_total{class="verified",outcome="forwarded",scheme="sig0"} 1
rejections_total{reason="overloaded"} 4
load_shed_total 5
udp_replies_limited_total 27
requests_in_flight 6
request_duration_seconds_bucket{kind="query",le="0.001"} 7
request_duration_seconds_count{kind="query"} 8
request_duration_seconds_sum{kind="query"} 0.5
request_duration_seconds_count{kind="privileged"} 0
upstream_up{route="default",upstream="a:53"} 1
upstream_up{route="0",upstream="a:53"} 0
upstream_latency_seconds{route="default",upstream="a:53"} 0.25
upstream_replies_total{route="default",upstream="a:53"} 9
key_cache_entries 10
key_cache_requests_total{result="hit"} 11
key_cache_requests_total{result="miss"} 12
key_lookups_throttled_total 13
key_lookups_total 14
key_lookup_failures_total 15
answer_cache_entries 16
answer_cache_requests_total{result="hit"} 17
answer_cache_requests_total{result="miss"} 18
answer_cache_requests_total{result="shared"} 19
replay_store_up 1
replay_store_forgets 1
replay_store_entries 20
replay_store_capacity 21
connections 22
connections_shed_total 23
reloads_total{result="success"} 24
reloads_total{result="failure"} 25
last_reload_success_timestamp_seconds 26.5
last_reload_successful 0
`) {
		if !strings.Contains(text, "\nsig0proxy_"+want) {
			t.Errorf("no sig0proxy_%s", want)
		}
	}
	if strings.Contains(text, "from the network") || strings.Contains(scrape(t, metrics.Snapshot{}), "replay_store_entries") {
		t.Error("there is a cause as a label, or a count for a store that has none")
	}
}

func TestPromtool(t *testing.T) {
	for _, s := range []metrics.Snapshot{{}, busy} {
		testpeer.MustRun(t, scrape(t, s), "promtool", "check", "metrics")
	}
}
