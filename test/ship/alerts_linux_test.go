package ship

import (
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

func TestAlertsNameRealMetrics(t *testing.T) {
	_, daemon := startMeasured(t)
	for _, rule := range only(t, readAlerts(t).Groups).Rules {
		for _, fault := range daemon.faults(rule.Expr.StrVal, rule.Annotations["summary"]+rule.Annotations["description"]) {
			t.Errorf("%s: %s", rule.Alert, fault)
		}
	}
}
