package config

import (
	"io"
	"os"
	"time"

	"github.com/rs/zerolog"
)

// Logger returns the log that the settings ask for.
func (s *Settings) Logger(w io.Writer) zerolog.Logger {
	level, err := zerolog.ParseLevel(s.LogLevel)
	if err != nil { // The one choice that zerolog spells otherwise.
		level = zerolog.Disabled
	}
	terminal := isTerminal(w)
	if s.LogFormat == "console" || s.LogFormat == "auto" && terminal {
		w = zerolog.ConsoleWriter{Out: w, NoColor: !terminal, TimeFormat: time.TimeOnly}
	}
	return zerolog.New(zerolog.SyncWriter(w)).Level(level).With().Timestamp().Logger()
}

func isTerminal(w io.Writer) bool {
	file, ok := w.(*os.File)
	if !ok {
		return false
	}
	info, err := file.Stat()
	return err == nil && info.Mode()&os.ModeCharDevice != 0
}
