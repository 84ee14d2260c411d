package config_test

import (
	"errors"
	"flag"
	"fmt"
	"maps"
	"reflect"
	"strings"
	"testing"
	"time"

	"github.com/sig0proxy/sig0proxy/internal/daemon/config"
	"github.com/sig0proxy/sig0proxy/internal/format/wire"
	"github.com/sig0proxy/sig0proxy/internal/testpeer"
	"github.com/sig0proxy/sig0proxy/internal/trust/keyfile"
	"github.com/sig0proxy/sig0proxy/internal/upstream/route"
	"github.com/sig0proxy/sig0proxy/sigzero"
)

// with returns the least that parses, and more.
func with(more config.Values) config.Values {
	values := config.Values{"UPSTREAM": "127.0.0.1"}
	maps.Copy(values, more)
	return values
}

func parse(t *testing.T, values config.Values) *config.Settings {
	t.Helper()
	s, err := values.Parse()
	if err != nil {
		t.Fatal(err)
	}
	return s
}

func algorithms(s *config.Settings) string { return fmt.Sprintf("%v", s.Algorithms) }

func TestDefaults(t *testing.T) {
	s := parse(t, with(nil))
	got := fmt.Sprintln(s.Listen, s.Addresses, s.Scheme(), s.SignReplies, s.RequireSigned, s.ReplayStore, s.CacheSize, s.ClockSkew, algorithms(s), s.SIGZEROType)
	want := "[127.0.0.1:5300] [127.0.0.1:53] none mirror false memory 0 5s [RSASHA256 RSASHA512 ECDSAP256SHA256 ECDSAP384SHA384 ED25519 ED448 MLDSA44] 248\n"
	if got != want {
		t.Errorf("\n got %s want %s", got, want)
	}
	if s := parse(t, with(config.Values{"UPSTREAM_TSIG_KEY": "k"})); s.Scheme() != wire.TSIG {
		t.Errorf("with a TSIG key, the scheme is %s", s.Scheme())
	}
}

func TestValuesAsPeopleWriteThem(t *testing.T) {
	s := parse(t, config.Values{
		"LISTEN": " :5353, tls://localhost ,https://[::1]:8443/q,", "UPSTREAM": "::1, [::1]:54, TLS://dns.example, https://dns.example",
		"KEY_ZONES": "Example.TEST, b.test.", "ALLOW_FROM": "192.0.2.77/24, 2001:db8::1", "ALGORITHMS": "ed25519, 5",
		"LOG_LEVEL": "WARN\r", "CACHE_SIZE": "", "REQUIRE_SIGNED": "1", "TLS_CERT": "c", "TLS_KEY": "k",
	})
	got := fmt.Sprintln(s.Listen, s.Addresses, s.KeyZones, s.AllowFrom, algorithms(s), s.LogLevel, s.CacheSize, s.RequireSigned)
	want := "[[::]:5353 tls://127.0.0.1:853 https://[::1]:8443/q] [[::1]:53 [::1]:54 tls://dns.example:853 https://dns.example:443/dns-query] " +
		"[example.test. b.test.] [192.0.2.0/24 2001:db8::1/128] [ED25519 RSASHA1] warn 0 true\n"
	if got != want {
		t.Errorf("\n got %s want %s", got, want)
	}
	if s := parse(t, with(config.Values{"ALLOW_FROM": "none"})); len(s.AllowFrom) != 0 {
		t.Errorf("none allows %v", s.AllowFrom)
	}
}

func TestRoutesInheritNothing(t *testing.T) {
	s := parse(t, with(config.Values{
		"UPSTREAM_TSIG_KEY": "k", "ROUTES_0_ZONES": "a.test", "ROUTES_0_UPSTREAM": "127.0.0.2",
		"ROUTES_1_ONLY": "privileged", "ROUTES_1_UPSTREAM": "127.0.0.3", "ROUTES_1_UPSTREAM_TSIG_KEY": "k1",
	}))
	var got []string
	for _, r := range s.AllRoutes() {
		got = append(got, fmt.Sprint(r.AllZones(), r.Kind() == route.Privileged, r.Addresses, r.Scheme()))
	}
	want := []string{"[.] false [127.0.0.1:53] tsig", "[a.test.] false [127.0.0.2:53] none", "[.] true [127.0.0.3:53] tsig"}
	if !reflect.DeepEqual(got, want) {
		t.Errorf("\n got %q\nwant %q", got, want)
	}
}

func TestFaultsNameTheSettingAndTheFix(t *testing.T) {
	for _, c := range []struct {
		values config.Values
		want   string
	}{
		{config.Values{"UPSTREAM": ""}, "UPSTREAM: it is required"},
		{config.Values{"UPSTREAM": "sctp://a"}, `UPSTREAM: unknown scheme "sctp"`},
		{config.Values{"UPSTREAM": "192.0.2.1:99999"}, "UPSTREAM: \"192.0.2.1:99999\": the port"},
		{config.Values{"UPSTREAM": "192.0.2"}, "UPSTREAM: \"192.0.2\": the host"},
		{config.Values{"UPSTREAM": "127.0.0.1:5300"}, "UPSTREAM: forwarding loop"},
		{config.Values{"LISTEN": ":53"}, "UPSTREAM: forwarding loop"},
		{config.Values{"UPSTRAEM": "x"}, "UPSTRAEM: there is no such setting; did you mean SIG0PROXY_UPSTREAM?"},
		{config.Values{"UPSTREAM_PORT": "53"}, "UPSTREAM_PORT: there is no such setting"},
		{config.Values{"ROUTES_1_UPSTREAM": "127.0.0.2"}, "ROUTES_1_UPSTREAM: there is no such setting; number the routes"},
		{config.Values{"ROUTES_0_ZONES": "a.test"}, "ROUTES_0_UPSTREAM: it is required"},
		{config.Values{"ROUTES_0_UPSTREAM": "127.0.0.2"}, "ROUTES_0_ZONES: . goes to UPSTREAM already"},
		{config.Values{"ROUTES_0_ONLY": "updates"}, `ROUTES_0_ONLY: "updates" is not one of queries, privileged`},
		{config.Values{"UPSTREAM_SIGN": "tsig"}, "UPSTREAM_SIGN: tsig needs UPSTREAM_TSIG_KEY"},
		{config.Values{"UPSTREAM_SIGN": "sig0"}, "UPSTREAM_SIGN: sig0 needs HOST_KEY"},
		{config.Values{"UPSTREAM_SIGN_QUERIES": "true"}, "UPSTREAM_SIGN_QUERIES: there is nothing to sign with"},
		{config.Values{"UPSTREAM_CA_FILE": "ca"}, "UPSTREAM_CA_FILE: UPSTREAM is not encrypted"},
		{config.Values{"SIGN_REPLIES": "sigzero"}, "SIGN_REPLIES: it needs HOST_KEY"},
		{config.Values{"LISTEN": "tls://127.0.0.1"}, "LISTEN: TLS needs a certificate"},
		{config.Values{"LISTEN": "5300"}, `LISTEN: "5300" is not an IP address and port`},
		{config.Values{"TLS_CERT": "c"}, "TLS_CERT: it needs TLS_KEY"},
		{config.Values{"POLICY": "a", "POLICY_FILE": "b"}, "POLICY: POLICY_FILE is set too"},
		{config.Values{"CLOCK_SKEW": "5"}, `CLOCK_SKEW: "5" is not a length of time`},
		{config.Values{"CLOCK_SKEW": "-5s"}, `CLOCK_SKEW: "-5s" is not a length of time`},
		{config.Values{"CLOCK_SKEW": "1h"}, "CLOCK_SKEW: more than 5m"},
		{config.Values{"CACHE_SIZE": "10k"}, `CACHE_SIZE: "10k" is not a whole number`},
		{config.Values{"MAX_IN_FLIGHT": "0"}, "MAX_IN_FLIGHT: 0 would let nothing through"},
		{config.Values{"REQUIRE_SIGNED": "yes"}, `REQUIRE_SIGNED: "yes" is neither true nor false`},
		{config.Values{"ALGORITHMS": "8,12"}, `ALGORITHMS: algorithm "12" is not supported`},
		{config.Values{"SIGZERO_TYPE": "250"}, "SIGZERO_TYPE: that number may belong to another type"},
		{config.Values{"ALLOW_FROM": "10.0.0.0/33"}, `ALLOW_FROM: "10.0.0.0/33" is not a network`},
		{config.Values{"KEY_ZONES": "a.test b.test"}, "KEY_ZONES: \"a.test b.test\" has a space"},
		{config.Values{"HTTP_LISTEN": "8080"}, "HTTP_LISTEN: not host:port"},
	} {
		if _, err := with(c.values).Parse(); err == nil || !strings.HasPrefix(err.Error(), config.Prefix+c.want) {
			t.Errorf("%v:\n got %v\nwant %s%s…", c.values, err, config.Prefix, c.want)
		}
	}
}

func TestKubernetesServiceLinksAreIgnored(t *testing.T) {
	environ := []string{"PATH=/bin", "SIG0PROXY_UPSTREAM=127.0.0.1"}
	for _, service := range []string{"SIG0PROXY_", "SIG0PROXY_GATEWAY_"} {
		for _, link := range []string{
			"SERVICE_HOST=10.0.0.1", "SERVICE_PORT=53", "SERVICE_PORT_DNS_TCP=53", "PORT=udp://10.0.0.1:53",
			"PORT_53_UDP=udp://10.0.0.1:53", "PORT_53_UDP_PROTO=udp", "PORT_53_TCP_PORT=53", "PORT_53_TCP_ADDR=10.0.0.1",
		} {
			environ = append(environ, service+link)
		}
	}
	if got, want := config.FromEnvironment(environ), with(nil); !maps.Equal(got, want) {
		t.Errorf("got %v, want %v", got, want)
	}
}

func TestFlagsWinOverTheEnvironment(t *testing.T) {
	values := with(config.Values{"CLOCK_SKEW": "1s", "CACHE_SIZE": "7"})
	flags := flag.NewFlagSet("", flag.ContinueOnError)
	values.AddFlags(flags)
	if err := flags.Parse([]string{"--clock-skew", "2s", "--require-signed"}); err != nil {
		t.Fatal(err)
	}
	if s := parse(t, values); s.ClockSkew != 2*time.Second || !s.RequireSigned || s.CacheSize != 7 {
		t.Errorf("got %v, %v and %v", s.ClockSkew, s.RequireSigned, s.CacheSize)
	}
}

func TestResolvConf(t *testing.T) {
	dir := t.TempDir()
	path := testpeer.WriteFile(t, dir, "resolv.conf", "\uFEFF# x\r\nsearch a.test\r\nnameserver 127.0.0.2 ; first\r\nNAMESERVER\tfe80::1%eth0")
	if got := fmt.Sprint(parse(t, config.Values{"UPSTREAM": path + ",127.0.0.3"}).Addresses); got != "[127.0.0.2:53 [fe80::1%eth0]:53 127.0.0.3:53]" {
		t.Error(got)
	}
}

func TestAResolvConfThatIsNotReadyIsNoBadSetting(t *testing.T) {
	dir := t.TempDir()
	for path, want := range map[string]string{
		dir + "/missing":    "missing",
		"later/resolv.conf": "later",
		testpeer.WriteFile(t, dir, "empty.conf", ""):                 "no nameserver line",
		testpeer.WriteFile(t, dir, "search.conf", "search a.test"):   "no nameserver line",
		testpeer.WriteFile(t, dir, "half.conf", "\nnameserver 1.2."): "half.conf:2:",
	} {
		for _, setting := range []string{"UPSTREAM", "KEY_RESOLVER", "ROUTES_0_UPSTREAM"} {
			_, err := with(config.Values{setting: "127.0.0.2," + path}).Parse()
			if !errors.Is(err, config.ErrResolvConf) {
				t.Fatalf("%s=%s: got %v", setting, path, err)
			}
			testpeer.Contains(t, err.Error(), config.Prefix+setting+":", want)
		}
	}
	for _, slip := range []string{"192.0.2.53/24", "dns.example/dns-query", "tls:/dns.example"} {
		if _, err := (config.Values{"UPSTREAM": slip}).Parse(); err == nil || errors.Is(err, config.ErrResolvConf) {
			t.Errorf("%s: got %v", slip, err)
		}
	}
}

func TestFileFaults(t *testing.T) {
	const secret = "c2VjcmV0c2VjcmV0c2VjcmV0"
	dir := t.TempDir()
	key, err := sigzero.GenerateKey("a.test", sigzero.FlagsHost, sigzero.ED448)
	if err != nil {
		t.Fatal(err)
	}
	ed448, err := keyfile.WriteKeyPair(dir, key)
	if err != nil {
		t.Fatal(err)
	}
	mldsa := testpeer.Must(keyfile.WriteKeyPair(dir, testpeer.Must(sigzero.GenerateKey("a.test", sigzero.FlagsHost, sigzero.MLDSA44))))
	for _, c := range []struct {
		values config.Values
		want   string
	}{
		{config.Values{"POLICY": "grant a.test name"}, "POLICY: POLICY:1:"},
		{config.Values{"POLICY_FILE": dir + "/none"}, "POLICY_FILE: open"},
		{config.Values{"HOST_KEY": ed448, "LISTEN": "tls://127.0.0.1"}, "HOST_KEY: TLS cannot use an Ed448 key"},
		{config.Values{"HOST_KEY": mldsa, "LISTEN": "quic://127.0.0.1"}, "HOST_KEY: TLS cannot use an ML-DSA key"},
		{config.Values{"UPSTREAM": "tls://a.test", "UPSTREAM_CA_FILE": ed448}, "UPSTREAM_CA_FILE: " + ed448 + " holds no PEM certificate"},
		{config.Values{"UPSTREAM_TSIG_KEY": "hmac-sha256:k:" + secret}, "UPSTREAM_TSIG_KEY: "},
		{config.Values{"UPSTREAM_TSIG_KEY": "k:" + secret}, "UPSTREAM_TSIG_KEY: "},
		{config.Values{"TSIG_KEYS": "hmac-sha256:k:" + secret}, "TSIG_KEYS: "},
		{config.Values{"HOST_KEY": "Private-key-format: v1.3\nPrivateKey: " + secret}, "HOST_KEY: "},
		{config.Values{"TLS_CERT": ed448, "TLS_KEY": "-----BEGIN PRIVATE KEY-----\n" + secret}, "TLS_CERT: TLS_KEY: "},
	} {
		_, err := parse(t, with(c.values)).Load()
		if err == nil || !strings.HasPrefix(err.Error(), config.Prefix+c.want) || strings.Contains(err.Error(), secret) {
			t.Errorf("got %v\nwant %s%s…, without the secret", err, config.Prefix, c.want)
		}
	}
}
