// Package namedconf splits text in the syntax of BIND's named.conf into
// statements. It gives them no meaning, and its errors never quote the text,
// which may hold secrets.
package namedconf

import (
	"strings"

	"github.com/sig0proxy/sig0proxy/internal/format/textfile"
)

// maxDepth bounds the nesting of blocks, and so the parser's stack.
const maxDepth = 16

// A Word is a bare or quoted string. Backslashes are kept, as names need them.
type Word struct {
	Text string
	Line int
}

// Is reports whether the word is the given keyword, in any letter case.
func (w Word) Is(keyword string) bool { return strings.EqualFold(w.Text, keyword) }

// A Statement is some words and blocks. It ends at a semicolon, which may be
// left out after a block and at the end of a block or of the text.
type Statement struct {
	// Words are those before the first block. There may be none.
	Words []Word
	// Block holds the statements in braces, if HasBlock.
	Block    []Statement
	HasBlock bool
	Line     int
}

// Parse splits text, which errors call file. Comments are #, // and /* */.
func Parse(file, text string) ([]Statement, error) {
	p := parser{file: file, rest: text, line: 1}
	return p.block(0)
}

type parser struct {
	file, rest string
	line       int
}

func (p *parser) block(depth int) ([]Statement, error) {
	if depth > maxDepth {
		return nil, textfile.Errorf(p.file, p.line, "blocks are nested more than %d deep", maxDepth)
	}
	var (
		all    []Statement
		opened = p.line
	)
	for {
		if err := p.skipBlanks(); err != nil {
			return nil, err
		}
		switch {
		case p.rest == "" && depth > 0:
			return nil, textfile.Errorf(p.file, opened, `"{" is never closed`)
		case p.rest == "":
			return all, nil
		case p.rest[0] == '}' && depth == 0:
			return nil, textfile.Errorf(p.file, p.line, `"}" closes nothing`)
		case p.rest[0] == '}':
			p.advance(1)
			return all, nil
		case p.rest[0] == ';':
			p.advance(1)
		default:
			s, err := p.statement(depth)
			if err != nil {
				return nil, err
			}
			all = append(all, s)
		}
	}
}

func (p *parser) statement(depth int) (s Statement, err error) {
	for s.Line = p.line; p.rest != "" && p.rest[0] != ';' && p.rest[0] != '}'; {
		if p.rest[0] == '{' {
			p.advance(1)
			s.HasBlock = true
			s.Block, err = p.block(depth + 1)
			return s, err
		}
		word, err := p.word()
		if err != nil {
			return s, err
		}
		s.Words = append(s.Words, word)
		if err := p.skipBlanks(); err != nil {
			return s, err
		}
	}
	return s, nil
}

func (p *parser) word() (Word, error) {
	line, quoted := p.line, p.rest[0] == '"'
	stops := blanks + `{};"#`
	if quoted {
		p.advance(1)
		stops = `"`
	}
	end := 0
	for ; end < len(p.rest) && strings.IndexByte(stops, p.rest[end]) < 0; end++ {
		if p.rest[end] == '\\' && end+1 < len(p.rest) {
			end++
		}
	}
	word := Word{p.rest[:end], line}
	switch {
	case quoted && end == len(p.rest):
		return Word{}, textfile.Errorf(p.file, line, "a quote is never closed")
	case quoted:
		end++
	case strings.Contains(word.Text, "//"), strings.Contains(word.Text, "/*"):
		// BIND sees a comment here, but the writer may mean base64: either guess can be wrong.
		return Word{}, textfile.Errorf(p.file, line, `"//" or "/*" inside a word; quote the word, or put a space before the comment`)
	}
	p.advance(end)
	return word, nil
}

const blanks = " \t\r\n\f\v"

func (p *parser) skipBlanks() error {
	for {
		p.advance(len(p.rest) - len(strings.TrimLeft(p.rest, blanks)))
		switch {
		case strings.HasPrefix(p.rest, "#"), strings.HasPrefix(p.rest, "//"):
			comment, _, _ := strings.Cut(p.rest, "\n")
			p.advance(len(comment))
		case strings.HasPrefix(p.rest, "/*"):
			comment, _, closed := strings.Cut(p.rest[2:], "*/")
			if !closed {
				return textfile.Errorf(p.file, p.line, `"/*" is never closed`)
			}
			p.advance(len(comment) + len("/**/"))
		default:
			return nil
		}
	}
}

func (p *parser) advance(n int) {
	p.line += strings.Count(p.rest[:n], "\n")
	p.rest = p.rest[n:]
}
