package server

import (
	"errors"
	"fmt"
	"os"

	"github.com/sig0proxy/sig0proxy/internal/base/plural"
	"github.com/sig0proxy/sig0proxy/internal/daemon/config"
	"github.com/sig0proxy/sig0proxy/internal/state/statefile"
	"github.com/sig0proxy/sig0proxy/internal/state/store"
)

// leftBehind returns a warning if REPLAY_STORE is set beside a state file that has entries.
func leftBehind(s *config.Settings) (warnings []string) {
	dir := s.AnchorDir // That is STATE_DIR, whether or not it keeps the state.
	if _, err := os.Lstat(statefile.Path(dir)); dir == "" || s.StateDir != "" || err != nil {
		return nil
	}
	var has string
	switch entries, revocations, err := store.PeekFile(dir); {
	case errors.Is(err, statefile.ErrLocked):
		has = "another process has it open"
	case err != nil:
		has = fmt.Sprintf("it cannot be read (%v)", errors.Unwrap(err))
	case revocations:
		has = "it has " + plural.Of(entries, "name") + ", and revocations"
	case entries > 0:
		has = "it has " + plural.Of(entries, "name")
	default:
		return nil
	}
	return []string{fmt.Sprintf(`the state file %s is left behind: %s, but it is not used, because REPLAY_STORE is set. Its leases never end, and its revocations have no effect. `+
		`Move them with "sig0proxy state export --from-dir %s > state.jsonl" and "sig0proxy state import state.jsonl", and then remove the file`,
		statefile.Path(dir), has, dir)}
}
