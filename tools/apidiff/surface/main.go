// Command surface prints what other programs can use of some packages, as the
// declarations of one Go package, for apidiff to compare.
//
//	surface PACKAGE...
//
// Left to itself, apidiff takes a type from an internal package for a foreign one: it
// reports a move, which no other program can notice, and overlooks a lost method, which
// one can. Here such a type is unexported. apidiff pairs those by where they are used,
// whatever their names, and compares their fields and methods. A type of which no program can
// get a value is described without any.
package main

import (
	"errors"
	"fmt"
	"go/importer"
	"go/token"
	"go/types"
	"io"
	"os"
	"os/exec"
	"strings"
)

func main() {
	if err := run(os.Args[1:]); err != nil {
		fmt.Fprintln(os.Stderr, "surface:", err)
		os.Exit(1)
	}
}

func run(patterns []string) error {
	if len(patterns) == 0 {
		return errors.New("name the packages, such as ./proxy")
	}
	module, packages, err := load(patterns)
	if err != nil {
		return err
	}
	text, err := describe(module, packages)
	if err != nil {
		return err
	}
	_, err = os.Stdout.Write(text)
	return err
}

// load compiles the packages, and returns their types and the path of their module.
func load(patterns []string) (module string, packages []*types.Package, err error) {
	const format = "{{.ImportPath}}\t{{.Export}}\t{{if not .DepOnly}}{{.Module.Path}}{{end}}"
	list := exec.Command("go", append([]string{"list", "-deps", "-export", "-f", format}, patterns...)...) //nolint:gosec // They are our own arguments.
	list.Stderr = os.Stderr
	out, err := list.Output()
	if err != nil {
		return "", nil, fmt.Errorf("go list: %w", err)
	}
	exports := map[string]string{}
	compiled := importer.ForCompiler(token.NewFileSet(), "gc", func(path string) (io.ReadCloser, error) {
		return os.Open(exports[path])
	})
	for line := range strings.Lines(string(out)) {
		fields := strings.Split(strings.TrimSuffix(line, "\n"), "\t")
		exports[fields[0]] = fields[1]
		if fields[2] == "" {
			continue
		}
		p, err := compiled.Import(fields[0])
		if err != nil {
			return "", nil, err
		}
		module, packages = fields[2], append(packages, p)
	}
	return module, packages, nil
}
