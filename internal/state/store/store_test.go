package store

import (
	"errors"
	"regexp"
	"strings"
	"testing"
	"time"

	"go.uber.org/goleak"

	"github.com/sig0proxy/sig0proxy/internal/state/ledger"
	"github.com/sig0proxy/sig0proxy/internal/state/redistest"
	"github.com/sig0proxy/sig0proxy/internal/state/replay"
	"github.com/sig0proxy/sig0proxy/internal/state/statefile"
	"github.com/sig0proxy/sig0proxy/internal/state/storeerr"
	"github.com/sig0proxy/sig0proxy/internal/testpeer"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

func open(t *testing.T, spec string) *Store {
	t.Helper()
	s, err := Open(spec, Options{Capacity: 10})
	testpeer.NoError(t, err)
	t.Cleanup(func() { _ = s.Close() })
	return s
}

// The proxy has the marks and the ledger before a reload brings the need for a file.
func TestPersistMovesWhatHasBeenHandedOut(t *testing.T) {
	dir, mark := t.TempDir(), []replay.Mark{{Until: time.Now().Add(time.Hour)}}
	for run := range 2 {
		s := open(t, Memory)
		marks, l, volatile := s.Marks(), s.Ledger(), s.Volatile()
		testpeer.NoError(t, errors.Join(s.Persist(dir, statefile.MinSize), s.Persist(dir, statefile.MinSize), s.Ping(t.Context()), s.ProbeLedger(t.Context())))
		count, _ := s.MarkCount()
		if entries, _, _ := l.Count(t.Context()); !volatile || s.Volatile() || entries != run || count != run {
			t.Fatalf("run %d: volatile %t and then %t, with %d entries and %d marks", run, volatile, s.Volatile(), entries, count)
		}
		if run == 0 {
			_, _, err := marks.Begin(t.Context(), mark)
			testpeer.NoError(t, errors.Join(err, l.Save(t.Context(), []ledger.Entry{{Name: "a", Value: []byte{1}}}, ledger.Limits{})))
		}
		testpeer.NoError(t, errors.Join(s.Close(), s.Close()))
		if _, _, err := l.Count(t.Context()); !errors.Is(err, storeerr.ErrUnavailable) || !errors.Is(s.Ping(t.Context()), storeerr.ErrUnavailable) {
			t.Errorf("after Close: %v", err)
		}
	}
}

func TestAudit(t *testing.T) {
	for args, want := range map[string]string{
		"--appendonly yes": "^$",
		"--appendonly no":  "^[^|]*appendonly off[^|]*leased records[^|]*$",
		"--appendonly yes --maxmemory-policy volatile-ttl": `^[^|]*"volatile-ttl"[^|]*$`,
		"--maxmemory-policy allkeys-lru":                   `allkeys-lru.*leased records.*\|.*appendonly`,
		"--rename-command INFO hidden":                     "^$",
	} {
		s := open(t, "redis://"+testpeer.Redis(t, strings.Fields(args)...).Addr.String()+redistest.LongTimeouts)
		warnings, _ := s.Audit(t.Context())
		if got := strings.Join(warnings, "|"); !regexp.MustCompile(want).MatchString(got) {
			t.Errorf("%s: got %q", args, got)
		}
	}
	if got, _ := open(t, Memory).Audit(t.Context()); got != nil {
		t.Errorf("memory: got %q", got)
	}
}

func TestSpecs(t *testing.T) {
	for spec, want := range map[string]string{
		"memory":                        "memory",
		"redis://127.0.0.1":             "redis://127.0.0.1",
		"redis://:hunter2@[::1]:7/3":    "redis://[::1]:7/3",
		"redis://u:a@hunter2@[::1]":     "redis://[::1]",
		"rediss://u:hunter2@[::1]?db=1": "rediss://[::1]",
		"redis+sentinel://u:hunter2@127.0.0.1:1,[::1]/main/2?sentinel_password=hunter2": "redis+sentinel://127.0.0.1:1,[::1]/main/2",
		"rediss+cluster://:hunter2@127.0.0.1:1,[::1]:2?wait_timeout=2s":                 "rediss+cluster://127.0.0.1:1,[::1]:2",
	} {
		open(t, spec)
		if got := Describe(spec); got != want {
			t.Errorf("%s is described as %s", spec, got)
		}
	}
	for _, spec := range []string{
		"", "hunter2", "memory://hunter2", "unix:///hunter2", "u:hunter2@127.0.0.1", "redis://", "redis://:hunter2",
		"redis://:hunter2@", "redis://u:hunter2%@127.0.0.1", "redis://u:hunter2/x@127.0.0.1", "redis://u:1/hunter2@127.0.0.1",
		"redis://hunter2:1#x@127.0.0.1", "redis://hunter2:1?x@127.0.0.1", "redis://127.0.0.1/hunter2",
		"redis://127.0.0.1?password=hunter2", "redis://127.0.0.1?read_timeout=hunter2",
		"redis://127.0.0.1,127.0.0.2", "redis+ring://127.0.0.1", "redis+sentinel://127.0.0.1", "redis+sentinel://127.0.0.1,/main",
		"redis+sentinel://u:1/hunter2@127.0.0.1/main", "redis+sentinel://127.0.0.1/main/hunter2", "redis+cluster://127.0.0.1/1",
		"redis+sentinel://127.0.0.1/main?sentinel_password=a&hunter2", "redis://127.0.0.1?sentinel_password=hunter2",
		"redis://127.0.0.1?wait_timeout=0s", "redis://127.0.0.1?pool_size=4294967296", "redis://127.0.0.1?max_active_conns=-4294967296",
	} {
		if _, err := Open(spec, Options{Capacity: 1}); err == nil || strings.Contains(err.Error()+Describe(spec), "hunter2") {
			t.Errorf("%q: got %v, described as %s", spec, err, Describe(spec))
		}
	}
	if _, err := Open(Memory, Options{}); err == nil {
		t.Error("a store without room was opened")
	}
}

func TestServerErrorsHideThePassword(t *testing.T) {
	for args, want := range map[string]string{
		"--requirepass other":                              "WRONGPASS",
		"--rename-command AUTH a --rename-command HELLO h": "unknown command",
	} {
		server := testpeer.Redis(t, strings.Fields(args)...)
		err := open(t, "redis://:hunter2@"+server.Addr.String()+redistest.LongTimeouts).Ping(t.Context())
		if !errors.Is(err, storeerr.ErrUnavailable) || !strings.Contains(err.Error(), want) || strings.Contains(err.Error(), "hunter2") {
			t.Errorf("%s: got %v", args, err)
		}
	}
}
