package plan

import (
	"go/ast"
	"go/parser"
	"go/token"
	"path/filepath"
	"slices"
	"strings"
	"testing"
)

// Without a context, nothing here can call the ledger or the upstream.
func TestPlannersDoNoIO(t *testing.T) {
	forbidden := []string{`"context"`, `"io"`, `"net"`, `"os"`, `"sync"`, `"crypto/rand"`, `"math/rand/v2"`}
	files, _ := filepath.Glob("../*/*.go")
	files = slices.DeleteFunc(files, func(name string) bool { return strings.HasSuffix(name, "_test.go") })
	if len(files) < 10 {
		t.Fatalf("only %q were found", files)
	}
	for _, name := range files {
		file, err := parser.ParseFile(token.NewFileSet(), name, nil, 0)
		if err != nil {
			t.Fatal(err)
		}
		for node := range ast.Preorder(file) {
			switch n := node.(type) {
			case *ast.ImportSpec:
				if slices.Contains(forbidden, n.Path.Value) {
					t.Errorf("%s imports %s", name, n.Path.Value)
				}
			case *ast.GoStmt:
				t.Errorf("%s starts a goroutine", name)
			case *ast.SelectorExpr:
				if pkg, ok := n.X.(*ast.Ident); ok && pkg.Name == "time" && slices.Contains([]string{"Now", "Since", "Until", "Sleep", "After"}, n.Sel.Name) {
					t.Errorf("%s calls time.%s", name, n.Sel.Name)
				}
			}
		}
	}
}
