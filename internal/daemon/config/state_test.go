package config_test

import (
	"strings"
	"testing"

	"github.com/sig0proxy/sig0proxy/internal/daemon/config"
)

func TestSizes(t *testing.T) {
	for text, want := range map[string]config.Size{"": 256 << 20, "1048576": 1 << 20, "2048KiB": 2 << 20, "64Mi": 64 << 20, "1GiB": 1 << 30} {
		if s, err := (config.Values{"UPSTREAM": "192.0.2.1", "STATE_MAX_SIZE": text}).Parse(); err != nil || s.StateMaxSize != want {
			t.Errorf("%q: %v", text, err)
		}
	}
}

func TestBadStoreSettings(t *testing.T) {
	for _, c := range [][3]string{
		{"STATE_MAX_SIZE", "64MB", "not a size"},
		{"STATE_MAX_SIZE", "-1", "not a size"},
		{"STATE_MAX_SIZE", "99999999999GiB", "not a size"},
		{"STATE_MAX_SIZE", "1000KiB", "less than 1MiB"},
		{"REPLAY_STORE_CA_FILE", "ca.pem", "not encrypted"},
		{"REPLAY_STORE_CERT", "cert.pem", "not encrypted"},
		{"REPLAY_STORE_KEY", "key.pem", "needs REPLAY_STORE_CERT"},
		{"REPLAY_STORE_REPLICAS", "1", "only Redis"},
	} {
		_, err := config.Values{"UPSTREAM": "192.0.2.1", c[0]: c[1]}.Parse()
		if err == nil || !strings.HasPrefix(err.Error(), config.Prefix+c[0]) || !strings.Contains(err.Error(), c[2]) {
			t.Errorf("%s=%s: got %v", c[0], c[1], err)
		}
	}
}
