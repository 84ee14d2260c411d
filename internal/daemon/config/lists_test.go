package config

import (
	"reflect"
	"slices"
	"strings"
	"testing"
)

// A new list setting fails here until it is either refused or known to be harmless.
func TestAListOfOnlyCommasOpensNothing(t *testing.T) {
	// Without items, these allow less. Set-ups that leave them so must keep working.
	harmless := []string{"TRUSTED_KEYS", "TSIG_KEYS", "KEY_ZONES", "ALLOW_FROM", "HTTPS_ORIGINS", "PROXY_PROTOCOL_FROM", "DNSSEC_INSECURE_ZONES"}
	for name, d := range base.known() {
		if d.field.Type.Kind() != reflect.Slice || strings.HasPrefix(name, routePrefix(1)) {
			continue
		}
		for _, value := range []string{",", " , ", `",,"`} {
			values := Values{"UPSTREAM": "192.0.2.1", "ROUTES_0_UPSTREAM": "192.0.2.2", "ROUTES_0_ONLY": "privileged"}
			values[name] = value
			_, err := values.Parse()
			if slices.Contains(harmless, name) {
				if err != nil {
					t.Errorf("%s=%s: %v", name, value, err)
				}
			} else if err == nil || !strings.HasPrefix(err.Error(), Prefix+name+": ") {
				t.Errorf("%s=%s gives %v", name, value, err)
			}
		}
	}
}
