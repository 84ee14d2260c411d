package sig0proxy_test

import (
	"os/exec"
	"slices"
	"strings"
	"testing"

	"github.com/sig0proxy/sig0proxy/internal/testpeer"
)

const module = "github.com/sig0proxy/sig0proxy"

// layers lists the folders from the bottom up, as docs/concepts/architecture.md does from the top down.
var layers = []string{
	"internal/base", "internal/format", "internal/socket",
	"sigzero", "originalid", "resolverclient",
	"internal/trust", "keycache", "internal/state", "internal/upstream",
	"internal/stage", "internal/names", "internal/wiring", "proxy", "internal/listener",
	"internal/daemon", "", "internal/command", "cmd",
}

func layerOf(importPath string) int {
	folder := strings.TrimPrefix(strings.TrimPrefix(importPath, module), "/")
	return slices.IndexFunc(layers, func(layer string) bool { return folder == layer || strings.HasPrefix(folder, layer+"/") })
}

func TestNoFolderImportsAHigherOne(t *testing.T) {
	const format = `{{if .Module}}{{if .Module.Main}}{{.ImportPath}} {{join .Imports " "}}{{end}}{{end}}`
	listing := testpeer.Must(exec.Command("go", "list", "-deps", "-f", format, "./cmd/sig0proxy", "./originalid").Output())
	for line := range strings.Lines(string(listing)) {
		paths := strings.Fields(line)
		if layerOf(paths[0]) < 0 {
			t.Errorf("%s is in no layer", paths[0])
		}
		for _, imported := range paths[1:] {
			if strings.HasPrefix(imported, module) && layerOf(imported) > layerOf(paths[0]) {
				t.Errorf("%s imports %s, which lies above it", paths[0], imported)
			}
		}
	}
}
