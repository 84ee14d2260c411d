package config

import (
	"io"
	"os"
	"time"

	"github.com/rs/zerolog"

	"github.com/sig0proxy/sig0proxy/internal/format/printable"
)

// Logger returns a log at LOG_LEVEL. It writes JSON to w, which must be safe for concurrent use.
func (s *Settings) Logger(w io.Writer) zerolog.Logger {
	level, err := zerolog.ParseLevel(s.LogLevel)
	if err != nil { // It is "off", which zerolog calls "disabled".
		level = zerolog.Disabled
	}
	return zerolog.New(w).Level(level).With().Timestamp().Logger()
}

// LogWriter returns what takes a Logger's lines, and writes them to w in LOG_FORMAT.
func (s *Settings) LogWriter(w io.Writer) io.Writer {
	terminal := isTerminal(w)
	if s.LogFormat == "console" || s.LogFormat == "auto" && terminal {
		w = zerolog.ConsoleWriter{Out: w, NoColor: !terminal, TimeFormat: time.TimeOnly}
	}
	return printable.Log(w)
}

func isTerminal(w io.Writer) bool {
	file, ok := w.(*os.File)
	if !ok {
		return false
	}
	info, err := file.Stat()
	return err == nil && info.Mode()&os.ModeCharDevice != 0
}
