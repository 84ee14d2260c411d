package apidiff

import (
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"
)

// released is a module, each of whose files begins with a line that has its path.
const released = `
-- go.mod
module example.test/m
go 1.26
-- key/key.go
package key
type Key struct { Tag uint16; secret string }
const Size = 32
-- proxy/proxy.go
package proxy
import ("time"; "example.test/m/key"; "example.test/m/internal/rules")
type Options struct { Timeout time.Duration; Key *key.Key; Policy *rules.Policy; Store rules.Store; common }
func Defaults() Options { return Options{} }
type Parts struct { Cache *rules.Cache; Log rules.Log; Limits rules.Limits; OnEvent func(*rules.Event) }
type common struct { Name string }
type Client interface { Reply([]byte) }
func New(Options) (n int, _ error) { return 0, nil }
-- internal/rules/rules.go
package rules
type Policy struct { Strict bool; count int }
func (*Policy) Decide(name string) Verdict { return Verdict{} }
type Verdict struct { Granted bool }
type Store interface { Close() error }
func Parse() {}
type Cache struct { Size int }
type Log interface { Flush() }
type Limits struct { Most int }
type Event struct { Text string }
`

func write(t *testing.T, module string) (dir string) {
	t.Helper()
	dir = t.TempDir()
	for _, file := range strings.Split(module, "\n-- ")[1:] {
		name, text, _ := strings.Cut(file, "\n")
		path := filepath.Join(dir, name)
		if err := os.MkdirAll(filepath.Dir(path), 0o700); err != nil {
			t.Fatal(err)
		}
		if err := os.WriteFile(path, []byte(text), 0o600); err != nil {
			t.Fatal(err)
		}
	}
	return dir
}

// run works on the public packages of a module. "make api" puts the programs in PATH.
func run(t *testing.T, module, program string, args ...string) (string, error) {
	t.Helper()
	cmd := exec.Command(program, append(args, "./key", "./proxy")...)
	cmd.Dir = write(t, module)
	out, err := cmd.CombinedOutput()
	return string(out), err
}

func TestOnlyChangesThatAnotherProgramCanNoticeFail(t *testing.T) {
	description, err := run(t, released, "surface")
	if err != nil {
		t.Fatalf("%v\n%s", err, description)
	}
	baseline := filepath.Join(write(t, "\n-- baseline\n"+description), "baseline")
	script, err := filepath.Abs("compare.sh")
	if err != nil {
		t.Fatal(err)
	}

	const from, to = "internal/rules", "internal/decide/rules"
	for name, c := range map[string]struct {
		edits []string
		// complaint is empty if the change must pass.
		complaint string
	}{
		"an internal package moves":        {[]string{from, to}, ""},
		"an internal type is renamed":      {[]string{"Verdict", "Decision"}, ""},
		"internal types move and grow":     {[]string{from, to, "Granted bool", "Granted bool; Why []string", "Close() error", "Close() error; Ping()", "func Parse", "func (Policy) Parse"}, ""},
		"what cannot be reached changes":   {[]string{"func Parse() {}", "", "count int", "", "secret string", "seed [8]byte"}, ""},
		"what can only be nil changes":     {[]string{"Size int", "", "Flush()", ""}, ""},
		"a field that was nil goes":        {[]string{"Cache *rules.Cache; ", ""}, "Proxy_Parts.Cache: removed"},
		"what a program fills in changes":  {[]string{"Most int", ""}, "Most: removed"},
		"what a callback gets changes":     {[]string{"Text string", ""}, "Text: removed"},
		"the public packages grow":         {[]string{"const Size", "func Load() {}\nconst Size", "Name string", "Name, Zone string"}, ""},
		"a function goes":                  {[]string{"func New", "func make"}, "Proxy_New: removed"},
		"a function changes":               {[]string{"New(Options)", "New(*Options)"}, "Proxy_New: changed"},
		"a constant changes":               {[]string{"= 32", "= 64"}, "Key_Size: value changed"},
		"a field changes":                  {[]string{"time.Duration", "time.Time"}, "Proxy_Options.Timeout: changed"},
		"a promoted field goes":            {[]string{"Name string", ""}, "Proxy_Options.Name: removed"},
		"a public interface grows":         {[]string{"Reply([]byte)", "Reply([]byte); Close()"}, "Proxy_Client.Close: added"},
		"a struct can no more be compared": {[]string{"secret string", "secret []byte"}, "old is comparable"},
		"a field takes another type":       {[]string{"*rules.Policy", "*rules.Verdict"}, "Decide"},
		"a moved type loses a method":      {[]string{from, to, "Decide", "decide"}, "Decide: removed"},
		"a moved type's method changes":    {[]string{from, to, "name string", "name []byte"}, "Decide: changed"},
		"a moved interface loses a method": {[]string{from, to, "Close() error", ""}, "Close: removed"},
		"a field two types away goes":      {[]string{from, to, "Granted bool", ""}, "Granted: removed"},
		"the code does not compile":        {[]string{"return 0, nil", "return 1"}, "go list"},
	} {
		t.Run(name, func(t *testing.T) {
			changed := strings.NewReplacer(c.edits...).Replace(released)
			if changed == released {
				t.Fatal("the edits change nothing")
			}
			out, err := run(t, changed, script, baseline)
			if (err != nil) != (c.complaint != "") || !strings.Contains(out, c.complaint) {
				t.Errorf("want the complaint %q, got %v:\n%s", c.complaint, err, out)
			}
		})
	}
}
