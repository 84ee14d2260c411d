// Package descriptors knows how many files and sockets the process may have open, and
// what it looks like when it has run out. Everything is safe for concurrent use.
package descriptors

import (
	"errors"
	"os"
	"sync"
	"syscall"
)

// Exhausted reports whether err means that the process, or the system, has no descriptor left.
func Exhausted(err error) bool {
	return errors.Is(err, syscall.EMFILE) || errors.Is(err, syscall.ENFILE)
}

// A Spare is a descriptor that is reserved for when the process has run out. The zero Spare has none yet.
type Spare struct {
	mu   sync.Mutex
	file *os.File
}

// Hold takes a descriptor, unless it has one. It reports false if they are exhausted.
func (s *Spare) Hold() bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	var err error
	if s.file == nil {
		s.file, err = os.Open(os.DevNull)
	}
	return !Exhausted(err)
}

// Release frees the descriptor, and reports whether it had one.
func (s *Spare) Release() bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	file := s.file
	s.file = nil
	return file != nil && file.Close() == nil
}
