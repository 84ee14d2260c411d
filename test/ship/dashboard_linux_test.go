package ship

import (
	"encoding/json"
	"fmt"
	"net/netip"
	"net/url"
	"os/exec"
	"regexp"
	"strings"
	"testing"

	"github.com/sig0proxy/sig0proxy/internal/testpeer"
)

const dashboardFile = chart + "/dashboard.json"

type dashboard struct {
	Templating struct {
		List []struct{ Name, Type, Query string }
	}
	Panels []struct {
		Type, Title string
		Targets     []struct{ Expr, LegendFormat string }
	}
}

// startPrometheus returns a way to ask a Prometheus that has scraped target often enough
// for a rate. The error is for a query that it refuses, or that finds nothing.
func startPrometheus(t *testing.T, target netip.AddrPort) func(query string) error {
	t.Helper()
	dir, addr := t.TempDir(), testpeer.FreeAddr(t).String()
	config := fmt.Sprintf(`scrape_configs: [{job_name: dns, scrape_interval: 2s, static_configs: [{targets: [%q]}]}]`, target)
	p := testpeer.Start(t, exec.Command(testpeer.Path(t, "prometheus"), "--web.listen-address", addr,
		"--config.file", testpeer.WriteFile(t, dir, "prometheus.yml", config), "--storage.tsdb.path", dir+"/data"))
	ask := func(query string) error {
		if status, body := testpeer.Get(addr, "/api/v1/query?query="+url.QueryEscape(query)); !strings.Contains(body, `"value":`) {
			return fmt.Errorf("%d %s", status, body)
		}
		return nil
	}
	p.Await(t, "two scrapes", func() bool { return ask("rate(sig0proxy_requests_total[1h])") == nil })
	return ask
}

func TestDashboardShowsRealMetrics(t *testing.T) {
	var d dashboard
	testpeer.NoError(t, json.Unmarshal([]byte(testpeer.ReadFile(t, dashboardFile)), &d))
	web, daemon := startMeasured(t)
	ask := startPrometheus(t, web)
	// Grafana fills in the variables. "> 0" hides what has not happened, which here is most things.
	filled := strings.NewReplacer(`"$job"`, `"dns"`, `"$instance"`, `"`+web.String()+`"`, "$__rate_interval", "1h", " > 0", "").Replace
	check := func(title, query, legend string) {
		t.Helper()
		for _, fault := range daemon.faults(query, legend) {
			t.Errorf("%s: %s", title, fault)
		}
		if err := ask(filled(query)); err != nil {
			t.Errorf("%s: %s: %v", title, query, err)
		}
	}

	for _, v := range d.Templating.List {
		if v.Type == "query" {
			parts := only(t, regexp.MustCompile(`^label_values\((.*), (\w+)\)$`).FindAllStringSubmatch(v.Query, -1))
			check(v.Name, parts[1], "{{"+parts[2]+"}}")
		}
	}
	queries := 0
	for _, panel := range d.Panels {
		if panel.Type != "row" && len(panel.Targets) == 0 {
			t.Errorf("%s shows nothing", panel.Title)
		}
		for _, target := range panel.Targets {
			queries++
			check(panel.Title, target.Expr, target.LegendFormat)
			testpeer.Contains(t, target.Expr, `{job=~"$job", instance=~"$instance"`)
		}
	}
	if queries == 0 {
		t.Error("the dashboard has no queries")
	}
}
