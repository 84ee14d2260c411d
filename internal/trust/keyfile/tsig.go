package keyfile

import (
	"errors"
	"maps"
	"regexp"
	"slices"
	"strings"

	"github.com/sig0proxy/sig0proxy/internal/format/namedconf"
	"github.com/sig0proxy/sig0proxy/internal/format/textfile"
	"github.com/sig0proxy/sig0proxy/internal/format/tsig"
	"github.com/sig0proxy/sig0proxy/internal/format/wire"
)

// ReadTSIGKeys reads the TSIG keys in files and folders. A file is written as
// tsig-keygen or "keymgr -t" writes it, or has lines of ALGORITHM:NAME:SECRET.
func ReadTSIGKeys(paths ...string) (tsig.Keyring, error) {
	set := tsigSet{}
	if err := eachFile(paths, set.add); err != nil {
		return nil, err
	}
	ring := tsig.Keyring{}
	for name, found := range set {
		ring[name] = found.key
	}
	return ring, nil
}

// ReadTSIGKey reads a file that holds exactly one TSIG key.
func ReadTSIGKey(path string) (*tsig.Key, error) {
	text, err := textfile.Read(path)
	if err != nil {
		return nil, err
	}
	return parseOneTSIGKey(path, text)
}

func parseOneTSIGKey(file, text string) (*tsig.Key, error) {
	set := tsigSet{}
	switch err := set.add(file, text); {
	case err != nil:
		return nil, err
	case len(set) == 0:
		return nil, textfile.Errorf(file, 0, `there is no TSIG key here; "tsig-keygen NAME" makes one`)
	case len(set) > 1:
		return nil, textfile.Errorf(file, 0, "there are %d TSIG keys here; keep the one to sign with", len(set))
	}
	return slices.Collect(maps.Values(set))[0].key, nil
}

// ParseTSIGKey reads ALGORITHM:NAME:SECRET, the argument of dig's -y.
func ParseTSIGKey(text string) (*tsig.Key, error) {
	k, err := splitTriple(text)
	if err != nil {
		return nil, err
	}
	return k.key()
}

// A tsigText is a key's fields, in whichever syntax they came.
type tsigText struct {
	line                    int
	name, algorithm, secret string
}

func (k tsigText) key() (*tsig.Key, error) {
	if k.name == "" || k.algorithm == "" || k.secret == "" {
		return nil, errors.New("a TSIG key needs a name, an algorithm and a secret")
	}
	if _, err := parseName(k.name); err != nil {
		return nil, err
	}
	secret, err := decodeBase64("secret", k.secret)
	if err != nil {
		return nil, err
	}
	return tsig.NewKey(k.name, k.algorithm, secret)
}

// set fills the field that keyword names, and returns false if there is none or it is already set.
func (k *tsigText) set(keyword, value string) bool {
	field := map[string]*string{"id": &k.name, "algorithm": &k.algorithm, "secret": &k.secret}[strings.ToLower(keyword)]
	if field == nil || *field != "" {
		return false
	}
	*field = value
	return true
}

var (
	bindSyntax = regexp.MustCompile(`(?im)^[^#/\n]*\{|^\s*(/\*|key\s+["\w]|include\s)`)
	knotSyntax = regexp.MustCompile(`(?im)^\s*(key\s*:\s*(#.*)?$|-\s+id\s*:)`)
)

// A tsigSet holds keys by name, and where each was found.
type tsigSet map[wire.Name]foundKey

type foundKey struct {
	key  *tsig.Key
	file string
	line int
}

func (set tsigSet) add(file, text string) error {
	split := splitTriples
	switch {
	case knotSyntax.MatchString(text):
		split = splitKnot
	case bindSyntax.MatchString(text):
		split = splitStatements
	}
	texts, err := split(file, text)
	if err != nil {
		return explain(err, file, text, kindTSIG, "a TSIG key is wanted, as tsig-keygen writes it")
	}
	for _, k := range texts {
		key, err := k.key()
		if err != nil {
			return &textfile.Error{File: file, Line: k.line, Err: err}
		}
		if first, ok := set[key.Name()]; ok && !first.key.Equal(key) {
			return textfile.Errorf(file, k.line, "a different key has the same name, at %s:%d; rename or remove one", first.file, first.line)
		}
		set[key.Name()] = foundKey{key, file, k.line}
	}
	return nil
}

// splitStatements reads BIND's syntax. It ignores statements that hold no
// secret, such as those of ddns-confgen and rndc.conf.
func splitStatements(file, text string) ([]tsigText, error) {
	statements, err := namedconf.Parse(file, text)
	if err != nil {
		return nil, err
	}
	const expected = `expected: key "NAME" { algorithm ALGORITHM; secret "SECRET"; };`
	var keys []tsigText
	for _, s := range statements {
		switch {
		case begins(s, "include"):
			return nil, textfile.Errorf(file, s.Line, "include is not followed; name that file itself")
		case begins(s, "key") && len(s.Words) == 2 && s.HasBlock:
			k := tsigText{line: s.Line, name: s.Words[1].Text}
			for _, field := range s.Block {
				if len(field.Words) != 2 || !k.set(field.Words[0].Text, field.Words[1].Text) {
					return nil, textfile.Errorf(file, field.Line, expected)
				}
			}
			keys = append(keys, k)
		case begins(s, "key"), holdsSecret(s):
			return nil, textfile.Errorf(file, s.Line, expected)
		}
	}
	if len(keys) == 0 && len(statements) > 0 {
		return nil, textfile.Errorf(file, statements[0].Line, expected)
	}
	return keys, nil
}

func begins(s namedconf.Statement, keyword string) bool {
	return len(s.Words) > 0 && s.Words[0].Is(keyword)
}

func holdsSecret(s namedconf.Statement) bool {
	isTriple := func(w namedconf.Word) bool { return strings.HasPrefix(strings.ToLower(w.Text), "hmac-") }
	return begins(s, "secret") || slices.ContainsFunc(s.Words, isTriple) || slices.ContainsFunc(s.Block, holdsSecret)
}

// splitKnot reads the "key:" sections of Knot's configuration.
func splitKnot(file, text string) ([]tsigText, error) {
	var keys []tsigText
	inKeys := true
	err := eachLine(file, text, func(number int, line string) error {
		line, isItem := strings.CutPrefix(line, "-")
		keyword, value, ok := strings.Cut(line, ":")
		keyword, value = strings.TrimSpace(keyword), unquote(value)
		switch {
		case ok && !isItem && value == "":
			inKeys = strings.EqualFold(keyword, "key")
			return nil
		case !inKeys && !strings.EqualFold(keyword, "secret"), strings.EqualFold(keyword, "comment"):
			return nil
		case isItem:
			keys = append(keys, tsigText{line: number})
		}
		if len(keys) == 0 || !keys[len(keys)-1].set(keyword, value) {
			return errors.New(`expected "- id: NAME" under "key:", then "algorithm:" and "secret:" once each`)
		}
		return nil
	})
	return keys, err
}

func splitTriples(file, text string) ([]tsigText, error) {
	var keys []tsigText
	err := eachLine(file, text, func(number int, line string) error {
		k, err := splitTriple(unquote(line))
		k.line = number
		keys = append(keys, k)
		return err
	})
	return keys, err
}

func splitTriple(text string) (tsigText, error) {
	fields := strings.Split(text, ":")
	if len(fields) != 3 { // No default algorithm: tools disagree on it.
		return tsigText{}, errors.New(`expected ALGORITHM:NAME:SECRET, as in "hmac-sha256:my-key:BASE64"`)
	}
	return tsigText{algorithm: unquote(fields[0]), name: unquote(fields[1]), secret: unquote(fields[2])}, nil
}

func unquote(s string) string {
	s = strings.TrimSpace(s)
	if len(s) >= 2 && (s[0] == '"' || s[0] == '\'') && s[len(s)-1] == s[0] {
		return s[1 : len(s)-1]
	}
	return s
}
