package ship

import (
	"os/exec"
	"regexp"
	"slices"
	"strings"
	"testing"

	monitoringv1 "github.com/prometheus-operator/prometheus-operator/pkg/apis/monitoring/v1"

	"github.com/sig0proxy/sig0proxy/internal/testpeer"
)

const alertsFile, alertTestsFile = chart + "/alerts.yaml", "testdata/alerts_test.yaml"

func readAlerts(t *testing.T) monitoringv1.PrometheusRuleSpec {
	t.Helper()
	return decodeFile[monitoringv1.PrometheusRuleSpec](t, alertsFile)
}

func TestAlertsFireWhenTheyShould(t *testing.T) {
	testpeer.MustRun(t, "", "promtool", "check", "rules", "--lint-fatal", alertsFile)
	testpeer.MustRun(t, "", "promtool", "test", "rules", alertTestsFile)
	tests := testpeer.ReadFile(t, alertTestsFile)
	for _, rule := range only(t, readAlerts(t).Groups).Rules {
		if !strings.Contains(tests, `alertname="`+rule.Alert+`"`) {
			t.Errorf("no test makes %s fire", rule.Alert)
		}
	}
}

var (
	selector = regexp.MustCompile(`(sig0proxy_\w+)(?:\{(.*?)\})?`)
	matcher  = regexp.MustCompile(`(\w+)(?:=|=~|!=|!~)"(.*?)"`)
	// labelUse finds labels in an aggregation, a join or an annotation.
	labelUse = regexp.MustCompile(`(?:by|without|on|ignoring) \((.*?)\)|\$labels\.(\w+)`)
)

func TestAlertsNameRealMetrics(t *testing.T) {
	samples := realSamples(t)
	for _, rule := range only(t, readAlerts(t).Groups).Rules {
		text := rule.Expr.StrVal + " " + rule.Annotations["summary"] + " " + rule.Annotations["description"]
		var named []string
		for _, s := range selector.FindAllStringSubmatch(text, -1) {
			series := samples[s[1]]
			if len(series) == 0 {
				t.Errorf("%s: there is no metric %s", rule.Alert, s[1])
			}
			for _, m := range matcher.FindAllStringSubmatch(s[2], -1) {
				for value := range strings.SplitSeq(m[2], "|") {
					wantLabel(t, rule.Alert, series, m[1]+`="`+value+`"`)
				}
			}
			named = append(named, series...)
		}
		// Prometheus adds these two.
		named = append(named, `{job="",instance=""}`)
		for _, use := range labelUse.FindAllStringSubmatch(text, -1) {
			for label := range strings.SplitSeq(use[1]+use[2], ", ") {
				wantLabel(t, rule.Alert, named, label+"=")
			}
		}
	}
}

func wantLabel(t *testing.T, alert string, series []string, label string) {
	t.Helper()
	if !slices.ContainsFunc(series, func(s string) bool { return strings.Contains(s, "{"+label) || strings.Contains(s, ","+label) }) {
		t.Errorf("%s: its metrics have no label %s", alert, label)
	}
}

// realSamples returns the lines of /metrics, by name, after a request has failed.
func realSamples(t *testing.T) map[string][]string {
	t.Helper()
	dns, web, silent := testpeer.FreeAddr(t), testpeer.FreeAddr(t), testpeer.FreeAddr(t)
	cmd := exec.Command(built(t, "bin/sig0proxy"),
		"--listen", dns.String(), "--http-listen", web.String(), "--upstream", silent.String(), "--upstream-timeout", "100ms")
	hostKey := testpeer.NewKeyPair(t, "host."+zone, "ED25519").Public
	cmd.Env = []string{"SIG0PROXY_HOST_KEY=agent:" + hostKey, "SIG0PROXY_HOST_KEY_AGENT=" + testpeer.Agent(t).Socket}
	p := testpeer.StartProxy(t, cmd)
	testpeer.Contains(t, testpeer.MustDig(t, dns, "www."+zone), "SERVFAIL")

	var metrics string
	p.Await(t, "the request to be counted", func() bool {
		_, metrics = testpeer.Get(web.String(), "/metrics")
		return strings.Contains(metrics, "sig0proxy_requests_total")
	})
	testpeer.MustRun(t, metrics, "promtool", "check", "metrics")
	samples := map[string][]string{}
	for line := range strings.Lines(metrics) {
		name := line[:strings.IndexAny(line, "{ ")]
		samples[name] = append(samples[name], line)
	}
	return samples
}
