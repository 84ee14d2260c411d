package config

import (
	"flag"
	"maps"
	"os"
	"reflect"
	"strings"
	"testing"

	"github.com/sig0proxy/sig0proxy/internal/testpeer"
)

// base is a set-up in which any setting may be given.
var base = Values{
	"UPSTREAM": "tls://192.0.2.1", "UPSTREAM_TSIG_KEY": "k", "KEY_RESOLVER": "tls://192.0.2.2", "HOST_KEY": "k", "TLS_CERT": "c", "TLS_KEY": "k",
	"ROUTES_0_UPSTREAM": "tls://192.0.2.3", "ROUTES_0_UPSTREAM_TSIG_KEY": "k", "ROUTES_0_ZONES": "a.test",
	"REPLAY_STORE": "rediss://192.0.2.4", "REPLAY_STORE_CERT": "c", "REPLAY_STORE_KEY": "k", "CACHE_SIZE": "10",
	"LISTEN": "tls://192.0.2.6", "ISSUERS_0_URL": "https://192.0.2.6", "ISSUERS_0_AUDIENCE": "a", "ISSUERS_0_IDENTITY": "{a}.a.test",
}

// baseFor returns base, without what rules out one setting.
func baseFor(name string) Values {
	values := maps.Clone(base)
	if route, ok := strings.CutSuffix(name, "_TOKEN_FILE"); ok {
		delete(values, route+"_TSIG_KEY")
	}
	switch name {
	case "LISTEN":
		maps.DeleteFunc(values, func(name, _ string) bool { return strings.HasPrefix(name, "ISSUERS_") })
	case "ISSUERS_0_SERVICE_ACCOUNT_DIR":
		values["ISSUERS_0_URL"] = ownCluster
	}
	return values
}

// candidates has, for each setting, a good value other than its default. Lists come first.
var candidates = []string{
	"one,two", "13,15", "192.0.2.9:8053,192.0.2.9:8054", "192.0.2.0/24,2001:db8::/32", "https://a.test,https://b.test",
	"tls://192.0.2.7,tls://192.0.2.8", "true", "60s", "400h", "200", "2MiB", "a=b,c=d",
}

func parseWith(name, value string) (*Settings, error) {
	values := baseFor(name)
	values[name] = value
	return values.Parse()
}

// eachSetting calls check for every setting, with the first candidate that changes its meaning.
func eachSetting(t *testing.T, check func(name, value string, want *Settings)) {
	t.Helper()
	for name, d := range base.known() {
		if strings.HasPrefix(name, routePrefix(1)) || strings.HasPrefix(name, issuerPrefix(1)) {
			continue
		}
		usual, _ := parseWith(name, "")
		values := append(append([]string{}, d.choices...), candidates...)
		if d.field.Type.Kind() == reflect.String && d.choices == nil {
			values = []string{"one.test", "192.0.2.9:8053", "rediss://:hunter2@192.0.2.5", "https://one.test"}
		}
		tried := false
		for _, value := range values {
			if want, err := parseWith(name, value); err == nil && !reflect.DeepEqual(want, usual) {
				check(name, value, want)
				tried = true
				break
			}
		}
		if !tried {
			t.Errorf("%s takes none of the candidates; add one", name)
		}
	}
}

func TestAQuotedValueMeansTheSameAsTheBareOne(t *testing.T) {
	eachSetting(t, func(name, value string, want *Settings) {
		for _, form := range []string{`"%"`, `'%'`, "\"%\"\r", " ' % ' ", "%\r"} {
			written := strings.Replace(form, "%", value, 1)
			environ := []string{Prefix + name + "=" + written}
			values := baseFor(name)
			maps.Copy(values, FromEnvironment(environ))
			if got, err := values.Parse(); !reflect.DeepEqual(got, want) {
				t.Errorf("%q: got %v, or another meaning", environ, err)
			}
		}
		if numbered.MatchString(name) {
			return
		}
		values, flags := baseFor(name), flag.NewFlagSet("", flag.ContinueOnError)
		values.AddFlags(flags)
		arg := "--" + strings.ToLower(strings.ReplaceAll(name, "_", "-")) + `="` + value + `"`
		testpeer.NoError(t, flags.Parse([]string{arg}))
		if got, err := values.Parse(); !reflect.DeepEqual(got, want) {
			t.Errorf("%s: got %v, or another meaning", arg, err)
		}
	})
}

func TestEmptyQuotesMeanTheDefault(t *testing.T) {
	for name := range base.known() {
		want, _ := parseWith(name, "")
		if got, err := parseWith(name, `""`); !reflect.DeepEqual(got, want) || (Values{name: `""`}).Has(name) {
			t.Errorf("%s: got %v, or another meaning", name, err)
		}
	}
}

func TestOtherQuotesAndCommentsStopStartUp(t *testing.T) {
	forms := map[string]string{"% # why": "comment", "%\t#why": "comment", "# %": "comment", "%SIG0PROXY_REQUIRE_SIGNED=true": "another setting"}
	for _, form := range []string{
		`"%`, `%"`, `'%`, `%'`, `"%'`, `“%”`, `‘%’`, `„%“`, "`%`", `""%""`, `"'%'"`, `\"%\"`, `"%","%"`, `%,'%'`, `["%"]`, `"%" # why`,
	} {
		forms[form] = "quotes"
	}
	eachSetting(t, func(name, value string, _ *Settings) {
		for form, want := range forms {
			if name == "POLICY" { // It has its own test.
				continue
			}
			written := strings.ReplaceAll(form, "%", value)
			_, err := parseWith(name, written)
			if err == nil || !strings.HasPrefix(err.Error(), Prefix+name+":") || !strings.Contains(err.Error(), want) || strings.Contains(err.Error(), "hunter2") {
				t.Errorf("%s=%s: got %v, want %q and no secret", name, written, err, want)
			}
		}
	})
}

func TestQuotesAroundAPolicy(t *testing.T) {
	const rule = `grant "a.test" name a.test A;`
	if s, err := parseWith("POLICY", "'"+rule+"'"); err != nil || s.Policy != rule {
		t.Errorf("got %v, or another policy", err)
	}
	for _, written := range []string{
		`"` + rule + `"`, `"deny \"a.test\" name a.test A;"`, `\"` + rule + `\"`, `“` + rule + `”`, `'` + rule, rule + `'`, `'` + rule + `' # why`,
	} {
		if _, err := parseWith("POLICY", written); err == nil || !strings.Contains(err.Error(), "remove the quotes") {
			t.Errorf("%s: got %v", written, err)
		}
	}
}

func TestAValueKeepsTheQuotesThatAreItsOwn(t *testing.T) {
	t.Chdir(t.TempDir())
	for _, dir := range []string{`'state'`, "keys #1", "students'"} {
		testpeer.NoError(t, os.Mkdir(dir, 0o700))
	}
	for _, c := range []struct {
		name, value string
		got         func(*Settings) string
	}{
		{"POLICY", `include "a.conf"`, func(s *Settings) string { return s.Policy }},
		{"POLICY", `"grant" a.test name a.test "A"`, func(s *Settings) string { return s.Policy }},
		{"POLICY", `grant a.test name a.test A; # as in "b;"`, func(s *Settings) string { return s.Policy }},
		{"REPLAY_STORE", `rediss://:'it,'s'@192.0.2.5`, func(s *Settings) string { return s.ReplayStore }},
		{"REPLAY_STORE", `rediss+sentinel://192.0.2.5/m?sentinel_password="a"`, func(s *Settings) string { return s.ReplayStore }},
		{"HOST_KEY", "/home/o'brien/key#1", func(s *Settings) string { return s.HostKey }},
		{"HOST_KEY", "agent:keys #1", func(s *Settings) string { return s.HostKey }},
		{"HOST_KEY_NAME", "ann@a.test", func(s *Settings) string { return s.HostKeyName }},
		{"STATE_DIR", `'state'`, func(s *Settings) string { return s.AnchorDir }},
		{"TRUSTED_KEYS", "keys #1,students'", func(s *Settings) string { return strings.Join(s.TrustedKeys, ",") }},
	} {
		if s, err := parseWith(c.name, c.value); err != nil || c.got(s) != c.value {
			t.Errorf("%s=%s: got %v, or another value", c.name, c.value, err)
		}
	}
}

func TestANameThatCanNeverMatchStopsStartUp(t *testing.T) {
	slips := []string{"a;b", "a#why", "${NAMES}", "[a]", "a|b", "a\u200b", "\ufeffa", "a，b", "mta–sts", `a\n`, "a'b", "a\u00a0b", "a\x1b"}
	for _, name := range []string{"RESERVED_NAMES", "KEY_ZONES", "DNSSEC_INSECURE_ZONES", "UPSTREAM_SIGNER", "ROUTES_0_ZONES", "ROUTES_0_UPSTREAM_SIGNER", "HOST_KEY_NAME"} {
		for _, slip := range slips {
			if _, err := parseWith(name, slip); err == nil || !strings.HasPrefix(err.Error(), Prefix+name+":") {
				t.Errorf("%s=%q: got %v", name, slip, err)
			}
		}
	}
	for _, c := range [][3]string{
		{"ROUTES_0_ZONES", "*.a.test", `without the "*"`},
		{"ROUTES_0_ZONES", "bücher.test", "xn--"},
		{"RESERVED_NAMES", "defaults,www", "write default"},
		{"RESERVED_NAMES", "www,Dfeault", "write default"},
		{"RESERVED_NAMES", "true", "write default"},
		{"RESERVED_NAMES", "default+www", "stray"},

		{"ROUTES_0_ZONES", `a.test,*.a.test,0/25.2.0.192.in-addr.arpa,_tcp.b.test,a\;b.test,\200.test`},
		{"RESERVED_NAMES", `defaults.,vault,all,café,bob\'s`},
		{"RESERVED_NAMES", "default,defaults"},
	} {
		if _, err := parseWith(c[0], c[1]); (err == nil) != (c[2] == "") || err != nil && !strings.Contains(err.Error(), c[2]) {
			t.Errorf("%q: got %v", c, err)
		}
	}
}

func TestAMisspeltPrefixStopsStartUp(t *testing.T) {
	const upstream = "SIG0PROXY_UPSTREAM=192.0.2.1"
	for _, prefix := range []string{"\ufeffSIG0PROXY_", " SIG0PROXY_", "export SIG0PROXY_", "SIGOPROXY_", "SIG0_PROXY_", "sig0proxy_"} {
		slip := prefix + "REQUIRE_SIGNED=true"
		if _, err := FromEnvironment([]string{upstream, slip}).Parse(); err == nil || !strings.HasPrefix(err.Error(), Prefix+"REQUIRE_SIGNED:") {
			t.Errorf("%q: got %v", slip, err)
		}
		// A script may have variables of its own.
		if _, err := FromEnvironment([]string{upstream, slip, Prefix + "REQUIRE_SIGNED=true", prefix + "IMAGE=x"}).Parse(); err != nil {
			t.Errorf("%q beside the right one: %v", slip, err)
		}
	}
}
