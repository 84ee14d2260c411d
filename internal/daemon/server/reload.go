package server

import (
	"errors"
	"io/fs"
	"maps"
	"os"
	"time"

	"github.com/sig0proxy/sig0proxy/internal/daemon/config"
	"github.com/sig0proxy/sig0proxy/internal/daemon/metrics"
)

const (
	// quietPeriod is how long changed files must stay as they are before they are read. A
	// half-written policy can be a valid one that lacks its last rules.
	quietPeriod = 100 * time.Millisecond
	// maxReads is how often a reload reads files that keep changing.
	maxReads = 5
)

var errChanging = errors.New("the files keep changing while they are read")

// fileStates is what each path leads to, through any symbolic links: so it shows
// Kubernetes' swaps of "..data", as a watch on the file itself would not. A missing
// file is nil.
type fileStates map[string]fs.FileInfo

func statFiles(paths []string) fileStates {
	states := fileStates{}
	for _, path := range paths {
		states[path], _ = os.Stat(path) // Load reports what is missing.
	}
	return states
}

func (a fileStates) equal(b fileStates) bool {
	return maps.EqualFunc(a, b, func(x, y fs.FileInfo) bool {
		if x == nil || y == nil {
			return x == y
		}
		return os.SameFile(x, y) && x.Size() == y.Size() && x.ModTime().Equal(y.ModTime()) && x.Mode() == y.Mode()
	})
}

func (s *Server) watch() {
	for s.sleep(s.settings.ReloadInterval) {
		now := statFiles(s.settings.Paths())
		s.reloading.Lock()
		changed, failed := !now.equal(s.seen), s.failure != ""
		s.reloading.Unlock()
		// A failure is tried again, since its cause need not show in the files: we may
		// have been out of descriptors, with a withdrawn key still in force.
		if (changed || failed) && s.sleep(quietPeriod) && now.equal(statFiles(s.settings.Paths())) {
			_ = s.reload(!changed) // It is in the log.
		}
	}
}

// sleep returns false if the server is closed first.
func (s *Server) sleep(d time.Duration) bool {
	select {
	case <-time.After(d):
		return true
	case <-s.ctx.Done():
		return false
	}
}

// Reload reads keys, policy and certificates again. If any is bad, all stay as they were.
func (s *Server) Reload() error {
	defer s.FlushLog()
	return s.reload(false)
}

func (s *Server) reload(retry bool) error {
	s.reloading.Lock()
	defer s.reloading.Unlock()
	err := s.guard.Try(s.load)
	history := *s.reloads.Load()
	switch {
	case err == nil:
		s.failure = ""
		s.reloads.Store(&metrics.Reloads{Succeeded: history.Succeeded + 1, Failed: history.Failed, Last: time.Now()})
		describeFiles(s.log.Info(), s.files()).Msg("reloaded")
	case !retry || err.Error() != s.failure:
		s.failure = err.Error()
		s.reloads.Store(&metrics.Reloads{Succeeded: history.Succeeded, Failed: history.Failed + 1, Last: history.Last, LastFailed: true})
		s.log.Error().AnErr("cause", err).Msg("reload failed; the old keys and policy stay in force")
	}
	return err
}

// load reads the files and uses them, unless one is bad.
func (s *Server) load() error {
	files, err := s.loadStable()
	if err == nil {
		err = s.useStateFile(files)
	}
	if err == nil {
		err = s.upstreams.use(files)
	}
	if err != nil {
		return err
	}
	s.activate(files)
	s.startLeases(files)
	s.upstreams.recheck()
	s.dropAnswers() // They may have come over connections that recheck has just closed.
	return nil
}

// loadStable returns files of which none changed while they were read.
func (s *Server) loadStable() (*config.Files, error) {
	for range maxReads {
		s.seen = statFiles(s.settings.Paths())
		files, err := s.settings.Reload(s.files())
		if s.seen.equal(statFiles(s.settings.Paths())) {
			return files, err
		}
	}
	return nil, errChanging
}

// activate makes the proxy use the files that the upstreams already use.
func (s *Server) activate(files *config.Files) {
	if queue := files.Holder(); queue != nil {
		queue.SetGuard(s.guard)
	}
	s.issuers.Use(files.Issuers)
	s.proxy.SetRules(s.upstreams.Rules())
	s.current.Store(files)
	s.keys.reloaded.send()
	for _, warning := range Warnings(s.settings, files) {
		s.log.Warn().Msg(warning)
	}
	if files.Policy.GrantsSignedUpdates() && s.store.Volatile() {
		s.log.Warn().Msg(ForgetfulStore)
	}
}
