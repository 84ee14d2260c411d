package config

import (
	"fmt"
	"regexp"
	"slices"
	"strings"
	"unicode"

	"github.com/sig0proxy/sig0proxy/internal/format/wire"
)

// DNS allows any byte in a name. So a typing mistake in a setting gives a valid name that
// never matches, and so protects nothing. The checks here refuse such names.

// escape matches the escapes of a zone file, except \n and the like, which people mean otherwise.
var escape = regexp.MustCompile(`\\(\d{3}|[^[:alnum:]])`)

// checkCharacters refuses a name that has a character which is neither allowed nor escaped.
func checkCharacters(name string, allowed func(rune) bool) error {
	for _, r := range escape.ReplaceAllString(name, "") {
		switch {
		case unicode.IsSpace(r):
			return fmt.Errorf("%q has a space in it; separate names with commas", name)
		case !allowed(r):
			return fmt.Errorf(`%+q has a stray %+q; separate names with commas, and use no quotes; write an international name in its xn-- form, and any other byte as \DDD`, name, r)
		}
	}
	return nil
}

func fitsName(r rune) bool {
	return r > ' ' && r <= '~' && !strings.ContainsRune(allQuotes+`\,;:#$=|()[]{}<>`, r)
}

// fitsLabel allows all scripts, because a device can register its name in UTF-8.
func fitsLabel(r rune) bool {
	return unicode.In(r, unicode.Letter, unicode.Digit, unicode.Mn, unicode.Mc) || strings.ContainsRune("-_.", r)
}

// Names are domain names.
type Names []wire.Name

// UnmarshalText reads a list of names.
func (n *Names) UnmarshalText(text []byte) error {
	err := parseList(n, text, func(s string) (wire.Name, error) {
		if err := checkCharacters(s, fitsName); err != nil {
			return "", err
		}
		return wire.ParseName(s)
	})
	if err != nil {
		return err
	}
	for _, name := range *n {
		if name.IsWildcard() && !slices.ContainsFunc(*n, name.Parent().Within) {
			return fmt.Errorf(`%q would match only a label that is "*"; write the name without the "*", since a zone includes all names below it`, name)
		}
	}
	return nil
}

// Strings returns the names in zone-file notation.
func (n Names) Strings() []string {
	var all []string
	for _, name := range n {
		all = append(all, name.String())
	}
	return all
}

// checkHostKeyName refuses a mistyped name: no peer would know the key that signs with it.
func (s *Settings) checkHostKeyName() error {
	if err := checkCharacters(s.HostKeyName, fitsName); err != nil {
		return Fault{"HOST_KEY_NAME", err}
	}
	return nil
}

// checkReservedNames also refuses a list that seems meant to keep the default labels, and does not.
func (s *Settings) checkReservedNames() error {
	for _, label := range s.ReservedNames {
		err := checkCharacters(label, fitsLabel)
		if err == nil && !slices.Contains(s.ReservedNames, "wpad") && meansDefault(label, len(s.ReservedNames) == 1) {
			err = fmt.Errorf("%q would free the default labels, such as wpad; write default to keep them reserved, or %q if you mean that label", label, label+".")
		}
		if err != nil {
			return Fault{"RESERVED_NAMES", err}
		}
	}
	return nil
}

func meansDefault(label string, alone bool) bool {
	label = strings.ToLower(label)
	misspelt := strings.HasPrefix(label, "d") && !strings.HasSuffix(label, ".") && editDistance(label, "default") <= 2
	return misspelt || alone && slices.Contains([]string{"true", "yes", "on", "all"}, label)
}
