package memlimit_test

import (
	"testing"
	"testing/fstest"

	"go.uber.org/goleak"

	"github.com/sig0proxy/sig0proxy/internal/daemon/memlimit"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

func TestFind(t *testing.T) {
	type files map[string]string
	for name, c := range map[string]struct {
		groups string
		limits files
		want   int64
	}{
		"no control groups":     {"", nil, 0},
		"own namespace":         {"0::/\n", files{"memory.max": "134217728\n"}, 128 << 20},
		"unlimited":             {"0::/\n", files{"memory.max": "max\n"}, 0},
		"the parent's":          {"0::/pod/app\n", files{"pod/app/memory.max": "max\n", "pod/memory.max": "500\n"}, 500},
		"the least":             {"0::/pod/app\n", files{"pod/app/memory.max": "300\n", "pod/memory.max": "500\n"}, 300},
		"not a sibling's":       {"0::/pod/app\n", files{"pod/other/memory.max": "300\n"}, 0},
		"version 1":             {"5:cpu:/x\n4:memory:/docker/1\n", files{"memory/docker/1/memory.limit_in_bytes": "700\n"}, 700},
		"version 1, mounted":    {"4:memory:/docker/1\n", files{"memory/memory.limit_in_bytes": "700\n"}, 700},
		"version 1, no limit":   {"4:memory:/\n", files{"memory/memory.limit_in_bytes": "9223372036854771712\n"}, 0},
		"outside the namespace": {"0::/../..\n", files{"memory.max": "900\n"}, 900},
		"nonsense":              {"0:\n\n::\n", files{"memory.max": "plenty"}, 0},
	} {
		root := fstest.MapFS{"proc/self/cgroup": {Data: []byte(c.groups)}}
		for path, text := range c.limits {
			root["sys/fs/cgroup/"+path] = &fstest.MapFile{Data: []byte(text)}
		}
		if got := memlimit.Find(root); got != c.want {
			t.Errorf("%s: %d, want %d", name, got, c.want)
		}
	}
}
