package server

import (
	"errors"
	"io"
	"sync/atomic"
	"time"

	"github.com/rs/zerolog"

	"github.com/sig0proxy/sig0proxy/internal/base/budget"
	"github.com/sig0proxy/sig0proxy/internal/base/logqueue"
	"github.com/sig0proxy/sig0proxy/internal/base/panics"
)

// Stacks are rate-limited: they are long, and a client that finds a panic can repeat it.
const stacksPerSecond, stacksAtOnce = 1, 10

// panicCounts are the panics so far, and those since the last that was logged.
type panicCounts struct {
	all, suppressed atomic.Uint64
	stacks          *budget.Bucket
}

// openLog sets up the log, and the guard that reports to it.
func (s *Server) openLog(out io.Writer) {
	s.panics.stacks, s.guard = budget.NewBucket(stacksPerSecond, stacksAtOnce, time.Now()), s.reportPanic
	s.logQueue = logqueue.New(s.settings.LogWriter(out), s.guard)
	s.log = s.settings.Logger(s.logQueue)
}

// Log returns the server's log.
func (s *Server) Log() *zerolog.Logger { return &s.log }

// Guard returns the guard that logs and counts panics.
func (s *Server) Guard() panics.Guard { return s.guard }

// FlushLog waits until the log's reader has the lines so far, unless it is behind.
func (s *Server) FlushLog() { s.logQueue.Flush() }

func (s *Server) reportPanic(err error) {
	s.panics.all.Add(1)
	if !s.panics.stacks.Take(time.Now()) {
		s.panics.suppressed.Add(1)
		return
	}
	line := s.log.Error().AnErr("cause", err)
	if e, ok := errors.AsType[*panics.Error](err); ok {
		line.Bytes("stack", e.Stack)
	}
	if n := s.panics.suppressed.Swap(0); n > 0 {
		line.Uint64("suppressed", n)
	}
	line.Msg("recovered from a panic; please report this bug")
}

// keepRunning runs a job in the background, and starts it again if it panics.
func (s *Server) keepRunning(job func()) {
	s.background.Go(func() { s.guard.Restart(s.ctx, job) })
}
