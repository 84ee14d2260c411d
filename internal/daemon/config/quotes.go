package config

import (
	"errors"
	"os"
	"reflect"
	"regexp"
	"slices"
	"strings"

	"github.com/sig0proxy/sig0proxy/internal/format/textfile"
	"github.com/sig0proxy/sig0proxy/internal/trust/holder"
	"github.com/sig0proxy/sig0proxy/internal/trust/keyfile"
)

// These do not show the value, which may be a secret.
var (
	errQuotes  = errors.New("the value has stray quotes; remove the quotes")
	errJoined  = errors.New("the value has another setting in it; give each a line of its own")
	errComment = errors.New(`the value has a "#" comment in it; put the comment on a line of its own`)
)

const (
	// apostrophes are quotes too, but a path or a URL can well have one.
	apostrophes = "'’"
	otherQuotes = "\"`´‘‚‛“”„‟«»‹›＂＇"
	allQuotes   = apostrophes + otherQuotes
)

var (
	assignment = regexp.MustCompile(Prefix + `\w+=`)
	comment    = regexp.MustCompile(`(^|\s)#`)
	// quotedKeyword is a quote at the start of a policy that belongs to its first rule.
	quotedKeyword = regexp.MustCompile(`^"[\w-]+"`)
	// afterLastRule is a quote that ends a policy of one line without comments.
	afterLastRule = regexp.MustCompile(`^[^#/\n]*;\s*[` + allQuotes + `]$`)
	// urlSecrets are the user and the options of a Redis URL.
	urlSecrets = regexp.MustCompile(`://[^/?]*@|\?.*`)
)

// unquote returns a value without the quotes around it. It refuses whatever else an environment
// file has left there, since that would become part of a name or a path.
func (d Definition) unquote(value string) (string, error) {
	value = strings.TrimSpace(value)
	if d.isExistingPath(value) { // A STATE_DIR with such an odd name may already have leases.
		return value, nil
	}
	text := textfile.Unquote(value)
	switch d.Name {
	case "POLICY":
		return text, checkPolicyQuotes(text)
	case "REPLAY_STORE":
		return text, d.checkItems(urlSecrets.ReplaceAllString(text, ""))
	}
	return text, d.checkItems(text)
}

// checkPolicyQuotes leaves the rest to the policy's parser: it has quotes and comments of its own.
func checkPolicyQuotes(text string) error {
	opens := strings.TrimLeft(text, allQuotes+`\`) != text && !quotedKeyword.MatchString(text)
	if opens || afterLastRule.MatchString(text) {
		return errQuotes
	}
	return nil
}

func (d Definition) checkItems(text string) error {
	if d.isExistingPath(text) {
		return nil
	}
	for item := range strings.SplitSeq(text, ",") {
		switch item = strings.TrimSpace(item); {
		case d.isExistingPath(item):
		case assignment.MatchString(item):
			return errJoined
		case strings.ContainsAny(item, otherQuotes), strings.Trim(item, apostrophes) != item:
			return errQuotes
		case comment.MatchString(item):
			return errComment
		}
	}
	return nil
}

// isExistingPath reports whether the setting can be a path, and text is one just as it stands.
func (d Definition) isExistingPath(text string) bool {
	pathTypes := []reflect.Type{reflect.TypeFor[string](), reflect.TypeFor[Paths](), reflect.TypeFor[Addresses]()}
	if !slices.Contains(pathTypes, d.field.Type) || !strings.ContainsAny(text, allQuotes+"#") {
		return false
	}
	file, _ := holder.Cut(text)
	return slices.ContainsFunc(append(keyfile.Files(file), file), func(path string) bool {
		_, err := os.Lstat(path)
		return err == nil
	})
}
