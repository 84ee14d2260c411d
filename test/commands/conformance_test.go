package commands

import (
	"cmp"
	"io/fs"
	"os"
	"path"
	"regexp"
	"strings"
	"testing"

	"github.com/sig0proxy/sig0proxy/internal/testpeer"
)

// declaredTests returns every test in the tree, as "folder.TestName".
func declaredTests(t *testing.T) map[string]bool {
	t.Helper()
	declaration, all := regexp.MustCompile(`(?m)^func (Test\w+)\(\w+ \*testing\.T\)`), map[string]bool{}
	err := fs.WalkDir(os.DirFS(root), ".", func(file string, _ fs.DirEntry, err error) error {
		if strings.HasSuffix(file, "_test.go") {
			for _, match := range declaration.FindAllStringSubmatch(testpeer.ReadFile(t, root, file), -1) {
				all[path.Base(path.Dir(file))+"."+match[1]] = true
			}
		}
		return err
	})
	if err != nil {
		t.Fatal(err)
	}
	return all
}

func TestEveryRequirementNamesATestThatExists(t *testing.T) {
	citation, declared, rows := regexp.MustCompile(`(?:(\w+)\.)?\b(Test\w+)`), declaredTests(t), 0
	for line := range strings.Lines(testpeer.ReadFile(t, root, "docs/conformance.md")) {
		cited := citation.FindAllStringSubmatch(line, -1)
		for _, match := range cited {
			if name := cmp.Or(match[1], "integration") + "." + match[2]; !declared[name] {
				t.Errorf("there is no %s", name)
			}
		}
		if strings.HasPrefix(line, "| ") && !strings.HasPrefix(line, "| Section ") {
			if rows++; len(cited) == 0 {
				t.Errorf("a row names no test: %s", line)
			}
		}
	}
	if rows < 50 {
		t.Errorf("only %d rows were found", rows)
	}
}
