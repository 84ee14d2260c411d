package commands

import (
	"io/fs"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"github.com/sig0proxy/sig0proxy/internal/daemon/config"
	"github.com/sig0proxy/sig0proxy/internal/testpeer"
	"github.com/sig0proxy/sig0proxy/internal/trust/policy"
)

const root = "../.."

// pages returns every Markdown file, by its path from the root.
func pages(t *testing.T) map[string]string {
	t.Helper()
	all := map[string]string{}
	err := fs.WalkDir(os.DirFS(root), ".", func(path string, _ fs.DirEntry, err error) error {
		if filepath.Ext(path) == ".md" {
			all[path] = testpeer.ReadFile(t, root, path)
		}
		return err
	})
	if err != nil {
		t.Fatal(err)
	}
	return all
}

var (
	assignment = regexp.MustCompile(`SIG0PROXY_(\w+)=(?:'([^']*)'|"([^"]*)"|(\S*))`)
	// neededByIssuers finds the flags without which an issuer's variables are an error.
	neededByIssuers = regexp.MustCompile(`--(listen|host-key) (\S+)`)
)

func TestSettingsInTheManualParse(t *testing.T) {
	examples := 0
	for name, text := range pages(t) {
		for _, block := range testpeer.Fences(text, "sh|env") {
			values := config.Values{}
			for _, match := range assignment.FindAllStringSubmatch(block, -1) {
				values[match[1]] = match[2] + match[3] + match[4]
			}
			if len(values) == 0 {
				continue
			}
			examples++
			for _, flag := range neededByIssuers.FindAllStringSubmatch(block, -1) {
				values[strings.ToUpper(strings.ReplaceAll(flag[1], "-", "_"))] = flag[2]
			}
			// An example may leave the upstream out, and this machine's resolv.conf is not ours to use.
			if values["UPSTREAM"] == "" || strings.HasSuffix(values["UPSTREAM"], "resolv.conf") {
				values["UPSTREAM"] = "192.0.2.53"
			}
			_, err := values.Parse()
			if err == nil {
				_, err = policy.Parse("POLICY", values["POLICY"])
			}
			if err != nil {
				t.Errorf("%s: %v, in:\n%s", name, err, block)
			}
		}
	}
	if examples < 5 {
		t.Errorf("only %d examples were found", examples)
	}
}

func TestEverySettingIsInTheManual(t *testing.T) {
	text := testpeer.ReadFile(t, root, "docs/reference/settings.md")
	for _, d := range config.Definitions() {
		row := regexp.MustCompile("(?m)^\\|[^|]*`" + d.Name + "`[^|]*\\|([^|]*)\\|").FindStringSubmatch(text)
		if row == nil {
			t.Errorf("%s has no row", d.Name)
		} else if d.Default != "" && d.Name != "ALLOW_FROM" && strings.TrimSpace(row[1]) != "`"+d.Default+"`" {
			t.Errorf("the default of %s is %s, not %s", d.Name, d.Default, row[1])
		}
	}
}

func TestEveryMetricAndReasonIsInTheManual(t *testing.T) {
	t.Parallel()
	web := testpeer.FreeAddr(t).String()
	testpeer.Proxy(t, settings{"UPSTREAM": testpeer.FreeAddr(t).String(), "HTTP_LISTEN": web})
	status, metrics := testpeer.Get(web, "/metrics")
	names := regexp.MustCompile(`# TYPE sig0proxy_(\w+)|reason="(\w+)"`).FindAllStringSubmatch(metrics, -1)
	if len(names) < 40 {
		t.Fatalf("%d names, with status %d:\n%s", len(names), status, metrics)
	}
	var reference strings.Builder
	for name, text := range pages(t) {
		if strings.HasPrefix(name, "docs/reference/") {
			reference.WriteString(text)
		}
	}
	for _, match := range names {
		if name := match[1] + match[2]; !strings.Contains(reference.String(), "`"+name+"`") {
			t.Errorf("%s is missing", name)
		}
	}
}

func TestLinksInTheManualLead(t *testing.T) {
	all := pages(t)
	notInAnchors := regexp.MustCompile(`[^\w -]`)
	for name, text := range all {
		for _, link := range regexp.MustCompile(`\]\(([^)#:]*)(?:#([^)]*))?\)`).FindAllStringSubmatch(text, -1) {
			target := name
			if link[1] != "" {
				target = filepath.ToSlash(filepath.Join(filepath.Dir(name), link[1]))
			}
			_, err := os.Stat(filepath.Join(root, target))
			found := link[2] == ""
			for _, heading := range regexp.MustCompile(`(?m)^#+ (.*)`).FindAllStringSubmatch(all[target], -1) {
				found = found || strings.ReplaceAll(strings.ToLower(notInAnchors.ReplaceAllString(heading[1], "")), " ", "-") == link[2]
			}
			if err != nil || !found {
				t.Errorf("%s: %s leads nowhere", name, link[0])
			}
		}
	}
}
