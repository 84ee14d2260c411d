package commands

import (
	"encoding/json"
	"fmt"
	"os"
	"strings"
	"syscall"
	"testing"

	"github.com/sig0proxy/sig0proxy/internal/testpeer"
)

// An operator copies a name from a device's audit line into a deny rule.
func TestADenyOfTheLoggedNameStopsADevice(t *testing.T) {
	t.Parallel()
	const register = "register 127.0.0.0/8 " + iot + ";\n"
	file := testpeer.WriteFile(t, t.TempDir(), "policy.conf", register)
	r := startRegistrar(t, settings{"POLICY": "", "POLICY_FILE": file, "RELOAD_INTERVAL": "0"})
	reload := func(policy string) {
		t.Helper()
		r.proxy.TakeLog()
		testpeer.NoError(t, os.WriteFile(file, []byte(policy), 0o600))
		r.proxy.Signal(syscall.SIGHUP)
		r.proxy.AwaitLog(t, `"reloaded"`)
	}
	lamp := t.TempDir()
	r.proxy.TakeLog()
	r.run(lamp, "lamp -a 192.0.2.7 --once", 0)
	r.proxy.AwaitLog(t, `"audit"`)
	var audit struct{ Signers []string }
	for line := range strings.Lines(r.proxy.Log()) {
		testpeer.NoError(t, json.Unmarshal([]byte(line), &audit))
	}
	signer, _, _ := strings.Cut(audit.Signers[0], "/")

	for _, policy := range []string{"deny %s zonesub ANY;\n" + register, register + "deny %s zonesub ANY;", "deny * name %s ANY;\n" + register} {
		reload(fmt.Sprintf(policy, signer))
		r.run(lamp, "lamp -a 192.0.2.66 --once", 5)
		r.run(lamp, "lamp."+iot+" -a 192.0.2.66 --once", 5)
		r.holds("lamp", "A", "192.0.2.7")
		r.run(lamp, "torch -a 192.0.2.8 --once", 0)
	}

	// This one comes too late, and reload, check and start-up all say so.
	reload(register + "deny * name " + signer + " ANY;")
	warning := file + ":2: this deny rule stops nothing"
	testpeer.Contains(t, r.proxy.Log(), warning)
	out, _ := r.settings.Command(t, "check").CombinedOutput()
	testpeer.Contains(t, string(out), warning)
	r.proxy.Stop()
	testpeer.Proxy(t, r.settings).AwaitLog(t, warning)
}
