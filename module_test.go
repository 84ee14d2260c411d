package sig0proxy_test

import (
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	"github.com/sig0proxy/sig0proxy/internal/testpeer"
)

const exampleModule = "test/embed"

func TestTheManualShowsTheExampleModule(t *testing.T) {
	program := string(testpeer.Must(os.ReadFile(filepath.Join(exampleModule, "main.go"))))
	if !strings.Contains(string(testpeer.Must(os.ReadFile("docs/guides/embedding.md"))), "```go\n"+program+"```\n") {
		t.Error("docs/guides/embedding.md does not show main.go as it is")
	}
}

func TestTheExampleModuleUpdatesBIND(t *testing.T) {
	key, laptop := testpeer.NewTSIGKey("gateway-key", "hmac-sha256"), testpeer.NewKeyPair(t, "laptop."+zone, "ED25519")
	bind := testpeer.BIND(t, testpeer.Authority{Zones: []testpeer.Zone{{Name: zone}}, Keys: []testpeer.TSIGKey{key}})

	run := exec.Command("go", "run", "-C", exampleModule, ".", bind.Addr.String(), key.File(t), laptop.Public)
	run.Env, run.Stderr = append(os.Environ(), "GOWORK=auto"), t.Output()
	if out, err := run.Output(); err != nil || string(out) != "NOERROR\n" {
		t.Fatalf("%q, %v", out, err)
	}
	if got := testpeer.MustRun(t, "", "dig", "@127.0.0.1", "-p", bind.Port(), "+short", "laptop."+zone); got != "192.0.2.7\n" {
		t.Errorf("the zone holds %q", got)
	}
}
