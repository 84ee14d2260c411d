package config_test

import (
	"reflect"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/sig0proxy/sig0proxy/internal/daemon/config"
	"github.com/sig0proxy/sig0proxy/internal/names"
	"github.com/sig0proxy/sig0proxy/internal/testpeer"
)

func TestLeaseSettings(t *testing.T) {
	want := names.Options{
		LeaseMin: 30 * time.Second, LeaseMax: 2 * time.Hour, KeyLeaseMax: 14 * 24 * time.Hour,
		MaxNames: 200_000, MaxNamesPerSource: 10_000, MaxNamesPerKey: 100, MaxRecordsPerType: 100,
	}
	for text, reserved := range map[string][]string{
		"": names.DefaultReserved, "None": {}, "www, mail.": {"www", "mail."}, "www,default": slices.Concat([]string{"www"}, names.DefaultReserved),
	} {
		want.Reserved = reserved
		if got := testpeer.Must(config.Values{"UPSTREAM": "192.0.2.1", "RESERVED_NAMES": text}.Parse()).Registrar(nil); !reflect.DeepEqual(got, want) {
			t.Errorf("%q: got %+v", text, got)
		}
	}
	manual := testpeer.ReadFile(t, "../../../docs/reference/settings.md")
	for _, label := range names.DefaultReserved {
		testpeer.Contains(t, manual, "`"+label+"`")
	}

	for _, c := range [][3]string{
		{"LEASES", "true", "set STATE_DIR"},
		{"LEASE_MIN", "0s", "whole number of seconds"},
		{"LEASE_MIN", "1500ms", "whole number of seconds"},
		{"LEASE_MAX", "29s", "less than LEASE_MIN"},
		{"KEY_LEASE_MAX", "1h", "less than LEASE_MAX"},
		{"KEY_LEASE_MAX", "4294967296s", "whole number of seconds"},
		{"MAX_NAMES", "0", "nothing through"},
		{"MAX_NAMES_PER_SOURCE", "0", "nothing through"},
		{"MAX_NAMES_PER_KEY", "0", "nothing through"},
		{"RESERVED_NAMES", "www.example.test", "not one label"},
		{"RESERVED_NAMES", "www mail", "not one label"},
		{"RESERVED_NAMES", "*", "not one label"},
		{"RESERVED_NAMES", ".", "not one label"},
		{"RESERVED_NAMES", ",", "write none"},
	} {
		_, err := config.Values{"UPSTREAM": "192.0.2.1", c[0]: c[1]}.Parse()
		if err == nil || !strings.HasPrefix(err.Error(), config.Prefix+c[0]+":") || !strings.Contains(err.Error(), c[2]) {
			t.Errorf("%s: got %v", c, err)
		}
	}
}
