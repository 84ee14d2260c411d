package commands

import (
	"os"
	"regexp"
	"strings"
	"testing"

	"github.com/sig0proxy/sig0proxy/internal/testpeer"
)

func TestDemoOnceNeedsNothingElse(t *testing.T) {
	t.Parallel()
	cmd := testpeer.Settings{"NO_SUCH_SETTING": "is ignored"}.Command(t, "demo", "--once")
	scratch := t.TempDir()
	cmd.Env = append(cmd.Env, "PATH=", "TMPDIR="+scratch)
	out, err := cmd.CombinedOutput()
	if err != nil {
		t.Fatalf("%v\n%s", err, out)
	}
	testpeer.Contains(t, string(out), "SIG(0) by laptop.example.test. verified", "SIGZERO by sidecar.example.test. verified",
		"TSIG by gateway-key. verified", "gets NOTAUTH", "zone     saw nothing",
		"registered lamp.example.test. [192.0.2.7] for 1h", "gets YXDOMAIN", "the lease of lamp.example.test. has ended",
		"registered lamp.example.test. [203.0.113.66]")
	wantTheREADMEsExcerpt(t, string(out))

	id := regexp.MustCompile(`sidecar  UPDATE example.test., ID (\d+)`).FindSubmatch(out)
	if id == nil || strings.Count(string(out), "Original ID "+string(id[1])+",") < 2 {
		t.Errorf("the update's ID does not reach the zone as its Original ID:\n%s", out)
	}
	if left, _ := os.ReadDir(scratch); len(left) > 0 {
		t.Errorf("it left %v behind", left)
	}
}

func TestDemoPrintsLinesThatWork(t *testing.T) {
	t.Parallel()
	testpeer.Path(t, "dig")
	testpeer.Path(t, "nsupdate")
	demo := testpeer.Start(t, testpeer.Settings{}.Command(t, "demo"))
	demo.AwaitLog(t, "web.apps.example.test A\n")

	var output strings.Builder
	for _, line := range regexp.MustCompile(`(?m)^  (dig|printf) .*`).FindAllString(demo.Log(), -1) {
		output.WriteString(testpeer.MustRun(t, "", "sh", "-c", line))
	}
	testpeer.Contains(t, output.String(), "192.0.2.80", `"hello"`, "192.0.2.8\n")
	demo.AwaitLog(t, `allowed by "grant 127.0.0.0/8`)
	if code := demo.Stop(); code != 0 {
		t.Errorf("exit code %d", code)
	}
}
