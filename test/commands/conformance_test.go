package commands

import (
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
	declared, rows := declaredTests(t), 0
	for line := range strings.Lines(testpeer.ReadFile(t, "testdata/requirements.tsv")) {
		if strings.HasPrefix(line, "#") {
			continue
		}
		rows++
		columns := strings.Split(strings.TrimSpace(line), "\t")
		if len(columns) != 4 {
			t.Errorf("a row is not a section, a requirement, a behaviour and tests: %s", line)
			continue
		}
		for name := range strings.FieldsSeq(columns[3]) {
			if !declared[name] && !declared["integration."+name] {
				t.Errorf("there is no %s", name)
			}
		}
	}
	if rows < 50 {
		t.Errorf("only %d rows were found", rows)
	}
}
