package statefile

import (
	"go.etcd.io/bbolt"
	"golang.org/x/sys/unix"
)

// releasePages leaves the pages that have been read to the system's cache. Otherwise all of
// the file would come to count as the process's memory. The mapping is shared and read-only,
// so its contents stay, and it cannot move while tx is open.
func releasePages(tx *bbolt.Tx) error {
	if _, _, errno := unix.Syscall(unix.SYS_MADVISE, tx.DB().Info().Data, uintptr(tx.Size()), unix.MADV_DONTNEED); errno != 0 {
		return errno
	}
	return nil
}
