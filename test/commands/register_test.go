package commands

import (
	"os/exec"
	"regexp"
	"strings"
	"testing"

	"github.com/sig0proxy/sig0proxy/internal/testpeer"
)

const iot = "iot.example.test"

// A registrar is the proxy with a register rule, before BIND.
type registrar struct {
	*testing.T
	bind, proxy *testpeer.Server
	settings    settings
}

func startRegistrar(t *testing.T, more settings) registrar {
	key := testpeer.NewTSIGKey("gateway", "hmac-sha256")
	bind := testpeer.BIND(t, testpeer.Authority{Zones: []testpeer.Zone{{Name: iot}}, Keys: []testpeer.TSIGKey{key}})
	all := testpeer.Merged(settings{
		"UPSTREAM": bind.Addr.String(), "UPSTREAM_TSIG_KEY": key.File(t), "STATE_DIR": t.TempDir(), "POLICY": "register 127.0.0.0/8 " + iot + ";",
	}, more)
	return registrar{t, bind, testpeer.Proxy(t, all), all}
}

// command returns "sig0proxy register" for the device whose key is in dir.
func (r registrar) command(dir, args string) *exec.Cmd {
	all := []string{"register", "--dir", dir, "--timeout", "1m"}
	if !strings.Contains(args, "@") {
		all = append(all, "@"+r.proxy.Addr.String())
	}
	return settings{}.Command(r, append(all, strings.Fields(args)...)...)
}

func (r registrar) run(dir, args string, code int, output ...string) {
	r.Helper()
	cmd := r.command(dir, args)
	out, _ := cmd.CombinedOutput()
	if cmd.ProcessState.ExitCode() != code {
		r.Fatalf("register %s: %v\n%s", args, cmd.ProcessState, out)
	}
	testpeer.Contains(r, string(out), output...)
}

func (r registrar) lookup(name, rrtype string) string {
	return strings.TrimSpace(testpeer.MustDig(r, r.bind.Addr, "+short", name+"."+iot, rrtype))
}

func (r registrar) holds(name, rrtype, want string) {
	r.Helper()
	if got := r.lookup(name, rrtype); got != want {
		r.Errorf("%s %s is %q, not %q", name, rrtype, got, want)
	}
}

func TestRegisterAsTheManualShows(t *testing.T) {
	t.Parallel()
	r := startRegistrar(t, nil)
	shown := regexp.MustCompile(`\$ sig0proxy register (.*)\n(.*)\n\^C\n(.*)`).FindStringSubmatch(testpeer.ReadFile(t, root, "docs/reference/commands.md"))
	dir := t.TempDir()
	device := testpeer.Start(t, r.command(dir, strings.Replace(shown[1], "@192.0.2.53", "", 1)))
	device.AwaitLog(t, shown[2])
	r.holds("_ipp._tcp", "PTR", "Office._ipp._tcp."+iot+".")
	r.holds("Office._ipp._tcp", "SRV", "0 0 631 printer."+iot+".")
	r.holds("Office._ipp._tcp", "TXT", `"rp=ipp/print"`)
	r.holds("printer", "A", "192.0.2.7")

	if code := device.Stop(); code != 0 {
		t.Errorf("exit code %d", code)
	}
	testpeer.Contains(t, device.Log(), shown[3])
	r.holds("_ipp._tcp", "PTR", "")
	r.holds("Office._ipp._tcp", "SRV", "")
	r.holds("printer", "A", "")
	r.run(t.TempDir(), "printer -a 192.0.2.66 --once", 5, "arpa. is taken", "YXDOMAIN", "--rename")
	r.run(dir, "printer -a 192.0.2.8 --once", 0)
	r.holds("printer", "A", "192.0.2.8")
}

func TestRegisterRenamesAndReleases(t *testing.T) {
	t.Parallel()
	r := startRegistrar(t, nil)
	first, second := t.TempDir(), t.TempDir()
	const service = " -s _hap._udp:5683 --instance Küche.1 --subtype _light"
	r.run(first, "lamp --udp -a 192.0.2.7 -a 2001:db8::7 --once"+service, 0)
	r.holds("lamp", "AAAA", "2001:db8::7")
	r.holds("_light._sub._hap._udp", "PTR", `K\195\188che\.1._hap._udp.`+iot+".")

	r.run(second, "torch -a 192.0.2.8 --once"+service, 5, "or one of its services is taken")
	r.holds("torch", "ANY", "")
	for range 2 { // The second run finds the same names.
		r.run(second, "lamp -a 192.0.2.8 --once --rename"+service, 0, "registered lamp-2.")
	}
	r.holds(`K\195\188che\.1\032\(2\)._hap._udp`, "SRV", "0 0 5683 lamp-2."+iot+".")

	r.run(second, "lamp --withdraw --release", 5, "arpa. is taken")
	r.holds("lamp", "A", "192.0.2.7")
	r.run(first, "lamp --withdraw --release", 0, "the name is free")
	r.run(second, "lamp-2 --withdraw --release", 0)
	r.holds("_hap._udp", "PTR", "")
	r.run(second, "lamp -a 192.0.2.8 --once"+service, 0)
	r.holds("lamp", "A", "192.0.2.8")
}

func TestRegisterRenewsAcrossARestartAndExpiresWhenKilled(t *testing.T) {
	t.Parallel()
	r := startRegistrar(t, settings{"LEASE_MIN": "1s", "LEASE_MAX": "1s", "LISTEN": testpeer.FreeAddr(t).String()})
	device := testpeer.Start(t, r.command(t.TempDir(), "lamp -a 192.0.2.7"))
	device.AwaitLog(t, "renewed lamp.default.service.arpa. [192.0.2.7] for 1s")

	r.proxy.Stop()
	device.AwaitLog(t, "trying again")
	testpeer.Proxy(t, r.settings)
	device.Await(t, "a renewal", func() bool {
		log := device.Log()
		return strings.LastIndex(log, "renewed") > strings.LastIndex(log, "trying again")
	})

	device.Kill()
	testpeer.Eventually(t, "the address expires", func() bool { return r.lookup("lamp", "A") == "" })
	testpeer.Contains(t, r.lookup("lamp", "KEY"), "0 3 13 ")
}

func TestRegisterTrustsARegistrarOverTLS(t *testing.T) {
	t.Parallel()
	host, secure := testpeer.NewKeyPair(t, "gateway.example.test", "ED25519"), "tls://"+testpeer.FreeAddr(t).String()
	r := startRegistrar(t, settings{"HOST_KEY": host.Private, "LISTEN": testpeer.FreeAddr(t).String() + "," + secure})
	device, stranger := testpeer.NewKeyPair(t, "any.test", "ED25519"), testpeer.NewKeyPair(t, "gateway.example.test", "ED25519")
	args := "lamp -a 192.0.2.7 --once @" + secure + " -k " + device.Private + " --trust "
	r.run("", args+stranger.Public, 4)
	r.holds("lamp", "A", "")
	r.run("", args+host.Public, 0)
	r.holds("lamp", "A", "192.0.2.7")
}
