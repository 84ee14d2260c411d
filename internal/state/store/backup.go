package store

import (
	"github.com/sig0proxy/sig0proxy/internal/state/keylist"
	"github.com/sig0proxy/sig0proxy/internal/state/ledger"
	"github.com/sig0proxy/sig0proxy/internal/state/replay"
	"github.com/sig0proxy/sig0proxy/internal/state/statefile"
)

// PortableMarks returns the marks, for an export or an import.
func (s *Store) PortableMarks() replay.Portable {
	if s.redis != nil {
		return s.redis.marks
	}
	return s.local.marks
}

// PeekFile tells what the state file in dir has that would be missed. No proxy may have it open.
func PeekFile(dir string) (entries int, revocations bool, err error) {
	err = statefile.Peek(dir, func(r statefile.Reader) (err error) {
		revocations = keylist.HasRevocations(r)
		entries, err = ledger.CountInFile(r)
		return err
	})
	return entries, revocations, err
}
