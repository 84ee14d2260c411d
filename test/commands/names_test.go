package commands

import (
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	"github.com/sig0proxy/sig0proxy/internal/testpeer"
)

// The guide's commands run as they stand, but for the port and the state folder.
func TestTheGuideToNames(t *testing.T) {
	t.Parallel()
	guide, dir, listen := testpeer.ReadFile(t, root, "docs/guides/names.md"), t.TempDir(), testpeer.FreeAddr(t)
	key := testpeer.NewTSIGKey("gateway", "hmac-sha256")
	bind := testpeer.BIND(t, testpeer.Authority{
		Keys: []testpeer.TSIGKey{key}, Zones: []testpeer.Zone{{Name: "example.test"}},
	})
	local := strings.NewReplacer("5300", fmt.Sprint(listen.Port()), "/var/lib/sig0proxy", "state")
	shell := func(script string, s settings) *exec.Cmd {
		cmd := exec.Command("sh", "-eac", local.Replace(script))
		cmd.Dir, cmd.Env = dir, s.Command(t).Env
		cmd.Env = append(cmd.Env, "PATH="+filepath.Dir(testpeer.Binary(t))+":"+os.Getenv("PATH"))
		return cmd
	}
	run := func(script string) string {
		t.Helper()
		out, err := shell(script, nil).CombinedOutput()
		if err != nil {
			t.Fatalf("%s: %v\n%s", script, err, out)
		}
		return string(out)
	}

	steps := testpeer.Fences(guide, "sh")
	makeLabKey, register, claim, keyowner, list := steps[0], steps[1], steps[2], steps[3], steps[4]
	run(makeLabKey)
	testpeer.StartProxy(t, shell(testpeer.Fences(guide, "env")[0]+"exec sig0proxy", settings{
		"LISTEN": listen.String(), "UPSTREAM": bind.Addr.String(), "UPSTREAM_TSIG_KEY": key.File(t),
	}))
	testpeer.Contains(t, run(register), "Office._ipp._tcp.iot.example.test.")
	run(claim)
	run(keyowner)
	testpeer.Contains(t, run(list), "printer.iot.example.test.", "laptop.hosts.example.test.", "bench.lab.example.test.")
	testpeer.Contains(t, testpeer.MustDig(t, bind.Addr, "+short", "printer.iot.example.test", "laptop.hosts.example.test", "bench.lab.example.test"),
		"192.0.2.7", "192.0.2.8", "192.0.2.9")
}
