package rdata

import (
	"math"
	"slices"
	"strconv"
	"strings"
)

// substitution is the REGEXP field of a NAPTR: nothing, or a pattern, a replacement
// and flags, each after a delimiter (RFC 3402, 3.2).
func substitution(c *cursor) {
	s := string(c.text())
	c.require(s == "" || isSubstitution(s), "the regular expression is malformed")
}

func isSubstitution(s string) bool {
	if strings.IndexByte(`0123456789\i`, s[0]) >= 0 || strings.Contains(s, "\x00") {
		return false
	}
	parts := splitUnescaped(s[1:], s[0])
	if len(parts) != 3 || strings.Trim(parts[2], "i") != "" {
		return false
	}
	groups, ok := countGroups(parts[0])
	for replacement := parts[1]; ok; replacement = replacement[1:] {
		if _, replacement, _ = strings.Cut(replacement, `\`); replacement == "" {
			break
		}
		ok = replacement[0] != '0' && !refersBeyond(replacement[0], groups)
	}
	return ok
}

func splitUnescaped(s string, delimiter byte) (parts []string) {
	start := 0
	for i := 0; i < len(s); i++ {
		switch s[i] {
		case '\\':
			i++
		case delimiter:
			parts, start = append(parts, s[start:i]), i+1
		}
	}
	return append(parts, s[start:])
}

// refersBeyond reports whether a backslash and b name a group that does not exist.
func refersBeyond(b byte, groups int) bool { return isDigit(b) && int(b-'0') > groups }

func isDigit(b byte) bool { return '0' <= b && b <= '9' }

// A token is the kind of a piece of a pattern, which decides what may follow it.
type token uint8

const (
	branchStart  token = iota // The start of the pattern, or "|".
	groupStart                // "("
	atom                      // What can be repeated.
	unrepeatable              // An anchor or a repetition.
)

// countGroups checks a POSIX extended regular expression. Package regexp/syntax
// cannot: it knows no back references, and takes much that BIND does not.
func countGroups(pattern string) (groups int, ok bool) {
	var brackets ranges
	previous, depth := branchStart, 0
	for pattern != "" {
		b, rest, next, valid := pattern[0], pattern[1:], atom, true
		switch {
		case b == '\\' && rest != "":
			valid, rest = !refersBeyond(rest[0], groups), rest[1:]
		case b == '[':
			rest, valid = brackets.skipBracket(rest)
		case b == '{' && rest != "" && isDigit(rest[0]):
			rest, valid = skipBound(rest)
			next, valid = unrepeatable, valid && previous == atom
		case b == '*', b == '+', b == '?':
			next, valid = unrepeatable, previous == atom
		case b == '^', b == '$':
			next = unrepeatable
		case b == '|':
			next, valid = branchStart, previous >= atom
		case b == '(':
			next, groups, depth = groupStart, groups+1, depth+1
		case b == ')' && depth > 0:
			valid, depth = previous != branchStart, depth-1
		}
		if !valid {
			return 0, false
		}
		pattern, previous = rest, next
	}
	return groups, depth == 0 && previous >= atom
}

// skipBound returns what follows a bound such as "2,5}".
func skipBound(s string) (rest string, ok bool) {
	bound, rest, closed := strings.Cut(s, "}")
	from, to, _ := strings.Cut(bound, ",")
	least, err := strconv.ParseUint(from, 10, 8)
	most := least
	if err == nil && to != "" {
		most, err = strconv.ParseUint(to, 10, 8)
	}
	return rest, closed && err == nil && least <= most
}

var characterClasses = strings.Fields("alnum alpha blank cntrl digit graph lower print punct space upper xdigit")

// ranges follows the ranges of characters in a pattern's bracket expressions.
type ranges struct {
	// open is set after a hyphen, and closed after the character that follows it.
	open, closed bool
	// last is the latest character, or a value above all characters after a collating
	// element of several.
	last int
}

func (r *ranges) add(character int) { *r = ranges{closed: r.open, last: character} }

// skipBracket returns what follows a bracket expression such as "^a-z]".
func (r *ranges) skipBracket(s string) (rest string, ok bool) {
	r.open, r.closed = false, false
	s, ok = strings.TrimPrefix(s, "^"), true
	for first := true; s != "" && ok; first = false {
		b := s[0]
		switch s = s[1:]; {
		case b == ']' && !first:
			return s, true
		case b == '-' && !first && !r.open:
			r.open, ok = true, !r.closed
		case b == '[':
			s, ok = r.skipElement(s)
		default:
			ok = !r.open || int(b) >= r.last
			r.add(int(b))
		}
	}
	return "", false
}

// skipElement returns what follows ".ch.]", "=a=]" or ":digit:]", if s begins with one.
func (r *ranges) skipElement(s string) (rest string, ok bool) {
	if s == "" || strings.IndexByte(".=:", s[0]) < 0 {
		return s, true
	}
	inner, rest, closed := strings.Cut(s[1:], s[:1]+"]")
	switch {
	case !closed || inner == "":
		return "", false
	case s[0] != '.':
		return rest, !r.open && (s[0] == '=' || slices.Contains(characterClasses, inner))
	case len(inner) == 1:
		r.add(int(inner[0]))
	default:
		r.add(math.MaxInt)
	}
	return rest, true
}
