//go:build unix

package statefile

import (
	"io/fs"
	"os"
	"syscall"
)

// giveOwner gives a file the owner of another, if we are root.
func giveOwner(path string, like fs.FileInfo) error {
	stat, ok := like.Sys().(*syscall.Stat_t)
	if !ok || os.Geteuid() != 0 {
		return nil
	}
	return os.Lchown(path, int(stat.Uid), int(stat.Gid))
}
