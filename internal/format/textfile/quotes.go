package textfile

import "strings"

// Unquote returns a value from an environment file without the space and the one pair of
// plain quotes around it. A shell and systemd remove those, but docker --env-file and
// kubectl --from-env-file do not. Quotes stay if the same quote is also between them.
func Unquote(value string) string {
	value = strings.TrimSpace(value)
	for _, quote := range []string{`"`, `'`} {
		if rest, opened := strings.CutPrefix(value, quote); opened {
			if inside, after, closed := strings.Cut(rest, quote); closed && after == "" {
				return strings.TrimSpace(inside)
			}
		}
	}
	return value
}
