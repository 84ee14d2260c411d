package policy

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"github.com/sig0proxy/sig0proxy/internal/format/namedconf"
	"github.com/sig0proxy/sig0proxy/internal/format/textfile"
)

// maxIncludes bounds the files that one policy can include.
const maxIncludes = 1000

// Included returns the files that [Parse] would read for a text, whether or not they exist.
func Included(file, text string) []string {
	if !strings.Contains(strings.ToLower(text), "include") {
		return nil
	}
	p := newParser(file)
	_ = p.text(text, parser.statement) // Parse reports it.
	return p.included
}

// IncludedBy is [Included] for the text in a file.
func IncludedBy(path string) []string {
	text, _ := readRegular(path) // Whoever loads the policy reports it.
	return Included(path, text)
}

// readRegular refuses pipes, which block and can be read only once.
func readRegular(path string) (string, error) {
	if info, err := os.Stat(path); err == nil && !info.Mode().IsRegular() {
		return "", fmt.Errorf("%s is not a regular file", path)
	}
	return textfile.Read(path)
}

// A handler reads a statement of the top level, of a view or of a zone.
type handler func(parser, namedconf.Statement) error

func (p parser) text(text string, handle handler) error {
	statements, err := namedconf.Parse(p.file, text)
	if err != nil {
		return err
	}
	return p.each(statements, handle)
}

func (p parser) each(statements []namedconf.Statement, handle handler) error {
	for _, s := range statements {
		if err := handle(p, s); err != nil {
			return err
		}
	}
	return nil
}

// include reads the named files in place of the statement.
func (p parser) include(s namedconf.Statement, handle handler) error {
	if len(s.Words) != 2 || s.HasBlock {
		return p.errorf(s.Line, `expected include "FILE";`)
	}
	for _, path := range p.expand(s.Words[1].Text) {
		if slices.Contains(p.including, path) || len(p.included) == maxIncludes {
			return p.errorf(s.Line, "the includes form a loop, or there are more than %d", maxIncludes)
		}
		p.included = append(p.included, path)
		text, err := readRegular(path)
		if err != nil {
			return p.errorf(s.Line, "%w", err)
		}
		inner := parser{path, append(slices.Clip(p.including), path), p.parseState}
		if err := inner.text(text, handle); err != nil {
			return err
		}
	}
	return nil
}

// expand returns the files that a pattern matches, or else the pattern itself.
func (p parser) expand(pattern string) []string {
	if !filepath.IsAbs(pattern) {
		pattern = filepath.Join(filepath.Dir(p.including[0]), pattern)
	}
	if paths, _ := filepath.Glob(pattern); len(paths) > 0 { // A bad pattern may still be a file's name.
		return paths
	}
	return []string{pattern}
}

// includePasted is include within a view or zone. A block that was pasted from another
// machine may name files that are missing here, or that we cannot parse. Each is a gap.
func (p parser) includePasted(s namedconf.Statement, z zone, handle handler) error {
	if err := p.ignore(s); err != nil {
		return err
	}
	rules, blocks := len(p.rules), len(p.blocks)
	if err := p.include(s, handle); err != nil {
		for _, b := range p.blocks[blocks:] {
			delete(p.blockAt, b)
		}
		p.rules, p.blocks = p.rules[:rules], p.blocks[:blocks]
		g := gap{file: p.file, line: s.Line, zone: z, mistake: err}
		if at, ok := errors.AsType[*textfile.Error](err); ok && at.File == p.file {
			err, g.mistake = at.Err, nil
		}
		g.what = fmt.Sprintf("the include cannot be used (%v)", err)
		p.gaps = append(p.gaps, g)
	}
	return nil
}
