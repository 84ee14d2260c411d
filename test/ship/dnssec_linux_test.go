package ship

import "testing"

func TestValidationSparesTheClustersZones(t *testing.T) {
	for values, want := range map[string]string{
		"settings: {}":                 "",
		"settings: {DNSSEC: validate}": "cluster.local,10.in-addr.arpa",
		"{settings: {DNSSEC: validate, DNSSEC_INSECURE_ZONES: [a.test, b.test]}, clusterZones: [k8s.test]}": "k8s.test,a.test,b.test",
		"{settings: {DNSSEC: validate}, clusterZones: []}":                                                  "",
	} {
		m, got := render(t, chart, "--values="+chart+"/ci/resolver-values.yaml", valuesFlag(t, values)), ""
		for _, variable := range proxyContainer(t, only(t, m.deployments).Spec.Template.Spec).Env {
			if variable.Name == "SIG0PROXY_DNSSEC_INSECURE_ZONES" {
				got = variable.Value
			}
		}
		if got != want {
			t.Errorf("%s: got %q, want %q", values, got, want)
		}
	}
}
