package config

import (
	"strings"
	"testing"
)

func TestTheLogHasNoControlsInEitherFormat(t *testing.T) {
	const hostile = "\x1b[2J\u009b\u202e\x7f\nforged"
	for _, format := range []string{"json", "console"} {
		var out strings.Builder
		s := &Settings{LogLevel: "info", LogFormat: format}
		log := s.Logger(s.LogWriter(&out))
		log.Error().Strs("changes", []string{hostile}).Str("cause", hostile).Msg(hostile)
		line := strings.TrimSuffix(out.String(), "\n")
		if strings.Count(line, "forged") != 3 || strings.ContainsFunc(line, func(r rune) bool { return r < ' ' || r > '~' }) {
			t.Errorf("%s: %q", format, line)
		}
	}
}
