package config_test

import (
	"strings"
	"testing"

	"github.com/sig0proxy/sig0proxy/internal/daemon/config"
	"github.com/sig0proxy/sig0proxy/internal/testpeer"
)

func TestPrimariesTellGatewaysApartButNotReplicas(t *testing.T) {
	resolvConf := func(server string) string {
		return testpeer.WriteFile(t, t.TempDir(), "resolv.conf", "nameserver "+server+"\n")
	}
	withZone := func(upstream, primary string) config.Values {
		return config.Values{"UPSTREAM": upstream, "ROUTES_0_ZONES": "example.test", "ROUTES_0_UPSTREAM": primary}
	}
	seen := map[string]bool{}
	for _, replicas := range [][]config.Values{
		{
			{"UPSTREAM": "192.0.2.1,ns.test"}, {"UPSTREAM": "NS.test:53,tcp://192.0.2.1"},
			{"UPSTREAM": "192.0.2.1,ns.test", "ROUTES_0_ONLY": "queries", "ROUTES_0_UPSTREAM": "192.0.2.7"},
			{"UPSTREAM": "192.0.2.8", "ROUTES_0_ONLY": "privileged", "ROUTES_0_UPSTREAM": "192.0.2.1,ns.test"},
		},
		{{"UPSTREAM": "192.0.2.1"}},
		{{"UPSTREAM": "192.0.2.1:5353"}},
		{withZone("192.0.2.1", "192.0.2.2")},
		{withZone(resolvConf("192.0.2.8"), "192.0.2.2"), withZone(resolvConf("192.0.2.9"), "192.0.2.2")},
		{withZone(resolvConf("192.0.2.8"), "192.0.2.3")},
	} {
		want := testpeer.Must(replicas[0].Parse()).Primaries()
		if seen[want] {
			t.Errorf("%v looks like another gateway: %s", replicas[0], want)
		}
		seen[want] = true
		for _, v := range replicas {
			if got := testpeer.Must(v.Parse()).Primaries(); got != want {
				t.Errorf("%v: got %s, want %s", v, got, want)
			}
		}
	}
}

func TestSettingsOfTheLedgerAreChecked(t *testing.T) {
	for want, v := range map[string]config.Values{
		"only Redis has namespaces": {"REPLAY_STORE_NAMESPACE": "east", "STATE_DIR": t.TempDir()},
		"is not a namespace":        {"REPLAY_STORE_NAMESPACE": "east:due", "REPLAY_STORE": "redis://127.0.0.1"},
		"MAX_RECORDS_PER_TYPE":      {"MAX_RECORDS_PER_TYPE": "0"},
		"CLAIM_LEASE":               {"CLAIM_LEASE": "1s"},
	} {
		v["UPSTREAM"] = "192.0.2.1"
		if _, err := v.Parse(); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%v: got %v", v, err)
		}
	}
}
