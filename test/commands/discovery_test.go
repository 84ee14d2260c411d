package commands

import (
	"cmp"
	"fmt"
	"regexp"
	"strings"
	"testing"

	"github.com/sig0proxy/sig0proxy/internal/testpeer"
)

// The guide runs as it stands, but for the ports and the state folder.
func TestTheGuideToDiscovery(t *testing.T) {
	t.Parallel()
	guide := testpeer.ReadFile(t, root, "docs/guides/discovery.md")
	shell := testpeer.NewShell(t, testpeer.Binary(t),
		"5300", fmt.Sprint(testpeer.FreeAddr(t).Port()), "8530", fmt.Sprint(testpeer.FreeAddr(t).Port()), "/var/lib/sig0proxy", "state")
	key, host := testpeer.NewTSIGKey("gateway", "hmac-sha256"), testpeer.NewKeyPair(t, "gateway.example.test", "ED25519")
	bind := testpeer.BIND(t, testpeer.Authority{
		Keys: []testpeer.TSIGKey{key}, Zones: []testpeer.Zone{{Name: "example.test", Records: shell.Localize(testpeer.Fences(guide, "zone")[0])}},
	})
	gateway, env := settings{"UPSTREAM": bind.Addr.String(), "UPSTREAM_TSIG_KEY": key.File(t)}, testpeer.Fences(guide, "env")[0]
	shell.Local = append(shell.Local, "gateway.private", host.Private)
	shell.Serve(env+"sig0proxy", gateway)

	wantReport(t, shell.Command(env+testpeer.Fences(guide, "sh")[0], gateway), 0,
		"ok    discovery of iot.example.test.", shell.Localize("registrar.example.test. at tls://127.0.0.1:8530"), "registered lamp.iot.example.test.")
	testpeer.Contains(t, testpeer.MustDig(t, bind.Addr, "+short", "lamp."+iot), "192.0.2.7")

	const withdraw = "sig0proxy register lamp --discover --resolv-conf resolv.conf --port 5300 --dir . --withdraw --trust "
	testpeer.WriteFile(t, shell.Dir, "resolv.conf", "\uFEFFsearch other.test example.test # from DHCP\r\nnameserver 127.0.0.1\r\n")
	wantReport(t, shell.Command(withdraw+testpeer.NewKeyPair(t, "gateway.example.test", "ED25519").Public, nil), 4, "holds no trusted KEY")
	testpeer.Contains(t, testpeer.MustDig(t, bind.Addr, "+short", "lamp."+iot), "192.0.2.7")
	wantReport(t, shell.Command(withdraw+host.Public, nil), 0, "withdrew lamp.iot.example.test.")
	if left := testpeer.MustDig(t, bind.Addr, "+short", "lamp."+iot); strings.TrimSpace(left) != "" {
		t.Errorf("the zone still has %s", left)
	}
}

func TestCheckPrintsTheRecordsThatDiscoveryLacks(t *testing.T) {
	t.Parallel()
	key, host := testpeer.NewTSIGKey("gateway", "hmac-sha256"), testpeer.NewKeyPair(t, "gateway.example.test", "ED25519")
	const pointers = "r._dns-sd._udp PTR @\ndr._dns-sd._udp PTR @\nb._dns-sd._udp PTR @\nlb._dns-sd._udp PTR @\n"
	squatter := testpeer.NewKeyPair(t, "registrar.squatted.test", "ED25519").Record + "\nregistrar A 192.0.2.66\n"
	knot := testpeer.Knot(t, testpeer.Authority{Keys: []testpeer.TSIGKey{key}, Zones: []testpeer.Zone{
		{Name: "example.test"}, {Name: "two.test"}, {Name: "subnet.test"}, {Name: "default.service.arpa"},
		{Name: "below.test", Records: "_dnssd-srp._tcp.iot SRV 1 2 53 ns\nb._dns-sd._udp.iot PTR iot"},
		{Name: "0.2.0.192.in-addr.arpa", Records: strings.ReplaceAll(pointers, "@", "subnet.test.")},
		{Name: "squatted.test", Records: pointers + squatter},
	}})
	for _, c := range []struct {
		name, domains string
		lines         int
		parts         []string
	}{
		{"no records", iot, 7, []string{
			"add: _dnssd-srp._tcp.example.test. 3600 IN SRV 0 0 5300 registrar.example.test.\n",
			"add: _dnssd-srp-tls._tcp.example.test. 3600 IN SRV 0 0 853 registrar.example.test.\n",
			"add: registrar.example.test. 3600 IN A ADDRESS", "add: dr._dns-sd._udp.example.test. 3600 IN PTR iot.example.test.\n",
		}},
		{"records below the apex", "iot.below.test", 5, []string{
			"hosts do not find _dnssd-srp._tcp.iot.below.test.", "_dnssd-srp._tcp.below.test. 3600 IN SRV 1 2 53 ns.below.test.", "0 0 853 ns.below.test.",
		}},
		{"two domains share a registrar and a default", "a.two.test b.two.test", 10, []string{"r._dns-sd._udp.two.test. 3600 IN PTR b.two.test."}},
		{"pointers at the subnet", "subnet.test", 3, nil},
		{"a client has the usual name", "squatted.test", 3, []string{"0 0 853 registrar-"}},
		{"the default domain", "default.service.arpa", 0, nil},
	} {
		t.Run(c.name, func(t *testing.T) {
			t.Parallel()
			s := settings{
				"UPSTREAM": knot.Addr.String(), "UPSTREAM_TSIG_KEY": key.File(t), "HOST_KEY": host.Private, "STATE_DIR": t.TempDir(),
				"LISTEN": "127.0.0.1:5300,tls://127.0.0.1:853",
			}
			for domain := range strings.FieldsSeq(c.domains) {
				network := cmp.Or(map[string]string{"subnet.test": "192.0.2.0/24"}[domain], "127.0.0.0/8")
				s["POLICY"] += "register " + network + " " + domain + ";"
			}
			out := wantReport(t, s.Command(t, "check", "--unpublished"), 0, c.parts...)
			lines := regexp.MustCompile(`(?m)^ +add: ([^;\n]*)`).FindAllStringSubmatch(out, -1)
			if len(lines) != c.lines {
				t.Fatalf("%d lines, want %d:\n%s", len(lines), c.lines, out)
			}
			if c.lines == 0 {
				return
			}
			script := ""
			for _, line := range lines {
				script += "update add " + strings.Replace(line[1], "ADDRESS", "127.0.0.1", 1) + "\n"
			}
			if said := testpeer.Nsupdate(t, knot.Addr, script, "-k", key.File(t)); said != "" {
				t.Fatal(said)
			}
			if out := wantReport(t, s.Command(t, "check", "--unpublished"), 0, "ok    discovery of "); strings.Contains(out, "warn  discovery") {
				t.Errorf("the lines were not enough:\n%s", out)
			}
		})
	}
}
