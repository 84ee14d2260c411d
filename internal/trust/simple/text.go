package simple

import (
	"errors"
	"iter"
	"slices"
	"strings"

	"github.com/sig0proxy/sig0proxy/internal/format/wire"
)

// lines yields the number and the words of each line that has any. A word that begins with ";" or "#"
// begins a comment.
func lines(text string) iter.Seq2[int, []string] {
	return func(yield func(int, []string) bool) {
		number := 0
		for line := range strings.Lines(text) {
			number++
			words := strings.Fields(line)
			if i := slices.IndexFunc(words, func(w string) bool { return w[0] == ';' || w[0] == '#' }); i >= 0 {
				words = words[:i]
			}
			if len(words) > 0 && !yield(number, words) {
				return
			}
		}
	}
}

// nameText spells a name so that [parseName] reads it, and it begins no comment.
func nameText(name wire.Name) string { return nameEscapes.Replace(name.String()) }

var nameEscapes = strings.NewReplacer(`#`, `\035`, `\"`, `\034`, `\'`, `\039`)

// parseName refuses what a word processor or a shell leaves in a name. An anchor with such a name
// would load, and protect nothing.
func parseName(word string) (wire.Name, error) {
	if strings.ContainsFunc(word, func(r rune) bool { return r <= ' ' || r > '~' || r == '"' || r == '\'' }) {
		return "", errors.New("the name has a quote or a character that is not ASCII; retype it, in its xn-- form if it has one")
	}
	return wire.ParseName(word)
}
