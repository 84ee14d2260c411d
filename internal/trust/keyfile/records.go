package keyfile

import (
	"errors"
	"fmt"
	"regexp"
	"strconv"
	"strings"

	"github.com/miekg/dns"

	"github.com/sig0proxy/sig0proxy/internal/format/textfile"
	"github.com/sig0proxy/sig0proxy/internal/format/wire"
	"github.com/sig0proxy/sig0proxy/sigzero"
)

// Zone-file notation is split here and not by dns.ZoneParser, whose errors quote
// the text, whose records have no line numbers, and which obeys $GENERATE.

// An entry is the words of one line, or of several joined by parentheses.
type entry struct {
	line     int
	indented bool
	words    []string
}

// A record is an entry whose header has been understood.
type record struct {
	line   int
	header dns.RR_Header
	data   []string
}

var (
	tokenPattern = regexp.MustCompile(`[;#].*|[()]|"(?:\\.|[^"\\])*"|(?:\\.|[^\s;()])+`)
	ttlPattern   = regexp.MustCompile(`^(?i)(\d+[smhdw]?)+$`)
)

// eachEntry splits text. Besides ";", it takes "#" and a leading "//" for comments.
func eachEntry(file, text string, visit func(entry) error) error {
	var (
		e             entry
		number, depth int
	)
	for line := range strings.Lines(text) {
		number++
		if depth == 0 {
			if strings.HasPrefix(strings.TrimSpace(line), "//") {
				continue
			}
			e = entry{line: number, indented: line[0] == ' ' || line[0] == '\t'}
		}
		for _, token := range tokenPattern.FindAllString(line, -1) {
			switch token[0] {
			case ';', '#':
			case '(':
				depth++
			case ')':
				if depth--; depth < 0 {
					return textfile.Errorf(file, number, `")" closes nothing`)
				}
			default:
				e.words = append(e.words, token)
			}
		}
		if depth == 0 && len(e.words) > 0 {
			if err := visit(e); err != nil {
				return &textfile.Error{File: file, Line: e.line, Err: err}
			}
		}
	}
	if depth > 0 {
		return textfile.Errorf(file, e.line, `"(" is never closed`)
	}
	return nil
}

// eachRecord calls visit for each record in text, and adds the file and line to its errors.
func eachRecord(file, text string, visit func(record) error) error {
	var z zoneState
	return eachEntry(file, text, func(e entry) error {
		if strings.HasPrefix(e.words[0], "$") {
			return z.directive(e.words)
		}
		r, err := z.record(e)
		if err != nil {
			return err
		}
		return visit(r)
	})
}

// zoneState is what an entry inherits from those before it.
type zoneState struct{ origin, owner wire.Name }

func (z *zoneState) directive(words []string) (err error) {
	switch name := strings.ToUpper(words[0]); {
	case name == "$TTL":
		return nil
	case name == "$ORIGIN" && len(words) == 2:
		z.origin, err = z.resolve(words[1])
		return err
	}
	return errors.New("the only directives allowed are $ORIGIN NAME and $TTL; put the records themselves in the file")
}

var errNotRecord = errors.New(`not a record; expected "NAME [TTL] [IN] TYPE DATA", with parentheses if it goes over several lines`)

func (z *zoneState) record(e entry) (record, error) {
	// Indentation repeats the last name, unless it came with pasted text.
	r, ok := afterOwner(e.words)
	named, hasName := afterOwner(e.words[1:])
	switch {
	case ok && e.indented && z.owner != "":
	case hasName && (!ok || !e.indented && !startsWithHeaderField(e.words)):
		owner, err := z.resolve(e.words[0])
		if err != nil {
			return record{}, err
		}
		r, z.owner = named, owner
	case ok, len(e.words) >= 4 && ttlPattern.MatchString(e.words[0]):
		return record{}, errors.New(`the record has no name; if it came from dig, use "+noall +answer" and not "+short"`)
	default:
		return record{}, errNotRecord
	}
	r.line, r.header.Name = e.line, z.owner.String()
	return r, nil
}

func startsWithHeaderField(words []string) bool {
	_, isClass := dns.StringToClass[strings.ToUpper(words[0])]
	return isClass || strings.Trim(words[0], "0123456789") == ""
}

// afterOwner reads "[TTL] [CLASS] TYPE DATA". The TTL means nothing in a key file.
func afterOwner(words []string) (record, bool) {
	r := record{header: dns.RR_Header{Class: dns.ClassINET}}
	for i, word := range words[:min(3, len(words))] {
		word = strings.ToUpper(word)
		if class, ok := dns.StringToClass[word]; ok {
			r.header.Class = class
		} else if rrtype, ok := dns.StringToType[word]; ok {
			r.header.Rrtype, r.data = rrtype, words[i+1:]
			return r, true
		} else if !ttlPattern.MatchString(word) {
			break
		}
	}
	return record{}, false
}

// resolve completes a name. Without $ORIGIN, the final dot is optional.
func (z *zoneState) resolve(word string) (wire.Name, error) {
	if word == "@" {
		if z.origin == "" {
			return "", errors.New(`"@" needs an $ORIGIN line before it; or write the name in full`)
		}
		return z.origin, nil
	}
	name, err := parseName(word)
	if err != nil || dns.IsFqdn(word) || z.origin == "" || z.origin == wire.Root {
		return name, err
	}
	if name.Within(z.origin) {
		return "", errors.New("the name ends in the $ORIGIN but has no final dot; add the dot, or leave the origin out")
	}
	return parseName(word + "." + z.origin.String())
}

// parseName refuses what a word processor or another syntax leaves in a name:
// such a key would load, and then never match.
func parseName(s string) (wire.Name, error) {
	stray := func(r rune) bool { return r <= ' ' || r > '~' || r == '"' || r == '\'' }
	if strings.ContainsFunc(strings.NewReplacer(`\"`, "", `\'`, "", `\ `, "").Replace(s), stray) {
		return "", errors.New("the name has a quote, a space or a character that is not ASCII; retype it, in its xn-- form if it has one")
	}
	name, err := wire.ParseName(s)
	if err != nil {
		return "", errors.New("the name is not a domain name")
	}
	if text := name.String(); strings.HasPrefix(text, "#") || strings.HasPrefix(text, "//") {
		return "", errors.New(`the name begins with "#" or "//", which start a comment in a key file`)
	}
	return name, nil
}

// number reads a decimal field of the given size in bits.
func number(field, word string, bits int) (uint16, error) {
	n, err := strconv.ParseUint(word, 10, bits)
	if err != nil {
		return 0, fmt.Errorf("the %s is not a number from 0 to %d", field, 1<<bits-1)
	}
	return uint16(n), nil
}

// algorithmNumber reads an algorithm, which may be a mnemonic (RFC 4034, 2.2).
func algorithmNumber(word string) (uint8, error) {
	algorithm, ok := sigzero.ParseAlgorithm(word)
	if !ok {
		return 0, errors.New("the algorithm is not a number from 0 to 255")
	}
	return uint8(algorithm), nil
}
