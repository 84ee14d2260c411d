//go:build unix

package statefile

import (
	"os"
	"syscall"
	"testing"

	"github.com/sig0proxy/sig0proxy/internal/testpeer"
)

func TestMakeGivesTheFileItsFoldersOwner(t *testing.T) {
	dir, owner := t.TempDir(), os.Geteuid()
	if owner == 0 {
		owner = 65532
		testpeer.NoError(t, os.Chown(dir, owner, owner))
	}
	testpeer.NoError(t, Make(dir))
	testpeer.NoError(t, Peek(dir, func(Reader) error { return nil }))
	if got := testpeer.Must(os.Stat(Path(dir))).Sys().(*syscall.Stat_t).Uid; int(got) != owner {
		t.Errorf("it belongs to %d, and its folder to %d", got, owner)
	}
}
