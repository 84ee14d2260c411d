package commands

import (
	"fmt"
	"regexp"
	"strings"
	"testing"

	"github.com/sig0proxy/sig0proxy/internal/testpeer"
)

// wantTheREADMEsExcerpt checks that the demo printed those lines, in that order and within
// one step. Only message IDs may differ.
func wantTheREADMEsExcerpt(t *testing.T, demo string) {
	t.Helper()
	excerpt := testpeer.Fences(testpeer.ReadFile(t, root, "README.md"), "console")[0]
	pattern := regexp.MustCompile(`ID \d+`).ReplaceAllLiteralString(regexp.QuoteMeta(excerpt), `ID \d+`)
	if !regexp.MustCompile(`(?m)^` + strings.ReplaceAll(pattern, "\n", `\n(?:.+\n)*`)).MatchString(demo) {
		t.Errorf("the README shows\n%s\nand the demo printed\n%s", excerpt, demo)
	}
}

// The README's commands run as they stand, but for the ports and BIND's paths.
func TestREADMESetUp(t *testing.T) {
	t.Parallel()
	testpeer.Path(t, "nsupdate")
	testpeer.Path(t, "tsig-keygen")
	text := testpeer.Section(t, testpeer.ReadFile(t, root, "README.md"), "## SIG(0) updates in front of BIND")
	steps, namedConf := testpeer.Fences(text, "sh"), testpeer.Fences(text, "text")[0]
	upstream, listen, shell := testpeer.FreeAddr(t), testpeer.FreeAddr(t), testpeer.NewShell(t, testpeer.Binary(t))
	shell.Local = []string{"127.0.0.1:53", upstream.String(), "5300", fmt.Sprint(listen.Port()), "/etc/bind", shell.Dir, "/var/lib/bind", shell.Dir}

	shell.MustRun(steps[0])
	testpeer.WriteFile(t, shell.Dir, "example.test", testpeer.Zone{Name: "example.test"}.Text())
	bind := testpeer.BIND(t, testpeer.Authority{Addr: upstream, Extra: shell.Localize(namedConf)})
	bind.AwaitLog(t, "all zones loaded")
	shell.MustRun(strings.Replace(steps[1], "sig0proxy", "sig0proxy check --listen "+listen.String(), 1))
	shell.Serve(steps[1], settings{"LISTEN": listen.String()})
	shell.MustRun(steps[2])
	testpeer.Contains(t, testpeer.MustDig(t, bind.Addr, "+short", "laptop.example.test"), "192.0.2.7")
}
