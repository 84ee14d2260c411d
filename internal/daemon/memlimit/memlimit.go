// Package memlimit finds the memory limit of the container that we run in. The Go
// runtime follows a CPU limit by itself, but not this one.
package memlimit

import (
	"io/fs"
	"path"
	"strconv"
	"strings"
)

// unlimited is below the huge number that cgroup v1 gives for no limit.
const unlimited = 1 << 60

// Find returns the least limit of the process's control group and those above it,
// in bytes, or 0 if there is none. root is the root of the file system.
func Find(root fs.FS) (limit int64) {
	groups, _ := fs.ReadFile(root, "proc/self/cgroup") // Without it there is no limit to find.
	for line := range strings.Lines(string(groups)) {
		fields := strings.SplitN(strings.TrimSpace(line), ":", 3)
		if len(fields) < 3 || fields[1] != "" && fields[1] != "memory" {
			continue
		}
		file := "memory.max"
		if fields[1] == "memory" {
			file = "memory.limit_in_bytes"
		}
		for group := path.Clean("/" + fields[2]); ; group = path.Dir(group) {
			text, _ := fs.ReadFile(root, path.Join("sys/fs/cgroup", fields[1], group, file))
			if n, err := strconv.ParseInt(strings.TrimSpace(string(text)), 10, 64); err == nil && n < unlimited && (limit == 0 || n < limit) {
				limit = n
			}
			if group == "/" {
				break
			}
		}
	}
	return limit
}
