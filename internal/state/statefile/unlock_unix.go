//go:build unix

package statefile

import (
	"os"

	"golang.org/x/sys/unix"
)

// unlock gives up bbolt's lock. Closing the file is not enough while it is mapped.
func unlock(file *os.File) error { return unix.Flock(int(file.Fd()), unix.LOCK_UN) }
