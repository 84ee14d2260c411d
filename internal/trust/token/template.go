package token

import (
	"errors"
	"fmt"
	"regexp"
	"slices"
	"strings"

	"github.com/sig0proxy/sig0proxy/internal/format/wire"
)

const (
	// encodedPrefix begins the label of every value that does not stand as it is.
	encodedPrefix = "x--"
	maxLabel      = 63
)

// A Template makes a name from a token's claims. All its names have the same number of labels, so
// none lies below another.
type Template struct {
	// labels are those before the domain.
	labels []label
	domain wire.Name
}

// A label is fixed text, or else the name of a claim.
type label struct{ text, claim string }

var (
	// A claim's name may have dots, as a URL does.
	firstLabel = regexp.MustCompile(`^(?:\{([^{}\s]+)\}|([\w-]{1,63}))(?:\.|$)`)
	plainValue = regexp.MustCompile(`^[a-z0-9-]+$`)
)

// UnmarshalText reads a name such as {serviceaccount}.{namespace}.prod.example.com.
func (t *Template) UnmarshalText(text []byte) error {
	var labels []label
	for rest := string(text); rest != ""; {
		m := firstLabel.FindStringSubmatch(rest)
		if m == nil {
			return fmt.Errorf("%q: each label must be one {claim}, or else letters, digits, hyphens and underscores", text)
		}
		labels, rest = append(labels, label{text: strings.ToLower(m[2]), claim: m[1]}), rest[len(m[0]):]
	}
	var domain string
	for len(labels) > 0 && labels[len(labels)-1].claim == "" {
		domain, labels = labels[len(labels)-1].text+"."+domain, labels[:len(labels)-1]
	}
	if domain == "" {
		return fmt.Errorf("%q must end in a domain, as {serviceaccount}.{namespace}.prod.example.com does", text)
	}
	name, err := wire.ParseName(domain)
	*t = Template{labels, name}
	return err
}

// Domain returns the template's fixed suffix.
func (t Template) Domain() wire.Name { return t.domain }

// Makes reports whether some token could get a name.
func (t Template) Makes(name wire.Name) bool {
	for _, l := range t.labels {
		if len(name) <= len(t.domain) {
			return false
		}
		if text := string(name[1 : 1+name[0]]); l.claim == "" && text != l.text || l.claim != "" && !plainValue.MatchString(text) {
			return false
		}
		name = name.Parent()
	}
	return name == t.domain
}

// NameFor returns the name that a token would get, and does not verify it.
func (t Template) NameFor(token string) (wire.Name, error) {
	parsed, err := parse([]byte(token))
	if err != nil {
		return "", err
	}
	return t.fill(parsed.claims.text)
}

// fill returns the name for the claims that value gives.
func (t Template) fill(value func(claim string) string) (wire.Name, error) {
	var name []byte
	for _, l := range t.labels {
		text := l.text
		if l.claim != "" {
			if text = value(l.claim); text == "" {
				return "", fmt.Errorf("%w: %s is missing, empty or not a string", ErrClaim, l.claim)
			}
			if text = encode(text); len(text) > maxLabel {
				return "", fmt.Errorf("%w: %s is too long for a label", ErrClaim, l.claim)
			}
		}
		name = append(append(name, byte(len(text))), text...)
	}
	if len(name)+len(t.domain) > wire.MaxNameSize {
		return "", fmt.Errorf("%w: the name would be too long", ErrClaim)
	}
	return wire.Name(name) + t.domain, nil
}

// encode gives each value a label of its own. A value that looks encoded is encoded too.
func encode(value string) string {
	if plainValue.MatchString(value) && !strings.HasPrefix(value, encodedPrefix) {
		return value
	}
	text := []byte(encodedPrefix)
	for _, c := range []byte(value) {
		if 'a' <= c && c <= 'z' || '0' <= c && c <= '9' {
			text = append(text, c)
		} else {
			text = fmt.Appendf(text, "-%02x", c)
		}
	}
	return string(text)
}

// Requirements are claims that must have given values.
type Requirements []Requirement

// A Requirement is one claim and its value.
type Requirement struct{ Claim, Value string }

// UnmarshalText reads a list such as repository_owner=acme,ref=refs/heads/main.
func (r *Requirements) UnmarshalText(text []byte) error {
	for item := range strings.SplitSeq(string(text), ",") {
		if item = strings.TrimSpace(item); item == "" {
			continue
		}
		claim, value, _ := strings.Cut(item, "=")
		next := Requirement{strings.TrimSpace(claim), strings.TrimSpace(value)}
		if next.Claim == "" || next.Value == "" {
			return fmt.Errorf("%q is not CLAIM=VALUE", item)
		}
		if slices.ContainsFunc(*r, func(other Requirement) bool { return other.Claim == next.Claim }) {
			return errors.New(next.Claim + " is given twice, and no token has both values; add an issuer for each")
		}
		*r = append(*r, next)
	}
	return nil
}
