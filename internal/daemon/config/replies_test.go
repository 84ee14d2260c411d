package config_test

import (
	"net/netip"
	"slices"
	"strings"
	"testing"

	"github.com/sig0proxy/sig0proxy/internal/daemon/config"
	"github.com/sig0proxy/sig0proxy/internal/testpeer"
)

func TestWhichNetworksHaveNoReplyLimit(t *testing.T) {
	probes := []string{"127.0.0.1", "10.1.2.3", "fd00::1", "192.0.2.1", "2001:db8::1"}
	for _, c := range []struct{ allow, exempt, want string }{
		{"", "", "127.0.0.1 10.1.2.3 fd00::1"},
		{"none", "", "127.0.0.1 10.1.2.3 fd00::1"},
		{"0.0.0.0/0,::/0,128.0.0.0/1,2000::/3", "", "127.0.0.1 10.1.2.3 fd00::1"},
		{"192.0.2.0/24,2001:db8::/32", "", "127.0.0.1 10.1.2.3 fd00::1 192.0.2.1 2001:db8::1"},
		{"0.0.0.0/0", "192.0.2.0/24, Default", "127.0.0.1 10.1.2.3 fd00::1 192.0.2.1"},
		{"192.0.2.0/24", "10.0.0.0/8", "10.1.2.3"},
		{"192.0.2.0/24", "none", ""},
	} {
		networks := parse(t, with(config.Values{"ALLOW_FROM": c.allow, "UDP_REPLY_EXEMPT": c.exempt})).UnlimitedNetworks()
		got := slices.DeleteFunc(slices.Clone(probes), func(addr string) bool {
			return !slices.ContainsFunc(networks, func(n netip.Prefix) bool { return n.Contains(netip.MustParseAddr(addr)) })
		})
		if strings.Join(got, " ") != c.want {
			t.Errorf("%+v: got %v", c, got)
		}
	}
	_, err := with(config.Values{"UDP_REPLY_EXEMPT": "default,lan"}).Parse()
	if err == nil {
		t.Fatal("a word was taken for a network")
	}
	testpeer.Contains(t, err.Error(), `UDP_REPLY_EXEMPT: "lan" is not a network`)
}
