package logqueue

import (
	"errors"
	"io"
	"net/netip"
	"slices"
	"strings"
	"sync"
	"testing"
	"testing/synctest"
	"time"
)

// A reader keeps the lines that its judge lets through.
type reader struct {
	judge func(line string) error

	mu    sync.Mutex
	lines []string
}

func (r *reader) Write(line []byte) (int, error) {
	if err := r.judge(string(line)); err != nil {
		return 0, err
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	r.lines = append(r.lines, string(line))
	return len(line), nil
}

// has waits until nothing more can happen by itself, and returns the lines.
func (r *reader) has() []string {
	synctest.Wait()
	r.mu.Lock()
	defer r.mu.Unlock()
	return slices.Clone(r.lines)
}

func stuckReader() (_ *reader, resume func()) {
	resumed := make(chan struct{})
	return &reader{judge: func(string) error { <-resumed; return nil }}, func() { close(resumed) }
}

var laptop, stranger = netip.MustParsePrefix("192.0.2.1/32"), netip.MustParsePrefix("192.0.2.2/32")

func say(q *Queue, class Class, line string) { _, _ = io.WriteString(q.Writer(class, laptop), line) }

func expectRoom(t *testing.T, q *Queue, passed, granted bool) {
	t.Helper()
	if p, g := q.HasRoom(Passed, laptop), q.HasRoom(Granted, laptop); p != passed || g != granted {
		t.Errorf("room for passed updates is %v, and for granted ones %v", p, g)
	}
}

func TestLinesKeepTheirOrderAndFlushWaitsForThem(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r := &reader{judge: func(string) error { time.Sleep(maxDelay / 10); return nil }}
		q := New(r, nil)
		defer q.Close()
		want := []string{"a", "b", "c", "d"}
		for i, line := range want { // All in one instant.
			say(q, []Class{Granted, Ordinary, Passed, Ordinary}[i], line)
		}
		q.Flush()
		if got := r.has(); !slices.Equal(got, want) {
			t.Errorf("got %q", got)
		}
	})
}

func TestStuckReader(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r, resume := stuckReader()
		q, began := New(r, nil), time.Now()
		defer q.Close()
		long := strings.Repeat("x", maxBytesWhenBehind)
		for range maxBytes/len(long) + 5 {
			say(q, Ordinary, long)
			synctest.Wait()
		}
		say(q, Passed, long+"passed")
		expectRoom(t, q, true, true) // It may only be a burst.
		q.Flush()
		q.Flush()
		if took := time.Since(began); took != maxDelay || q.Dropped() != 5 {
			t.Errorf("that took %v, and dropped %d lines", took, q.Dropped())
		}
		expectRoom(t, q, false, true)
		say(q, Granted, long)
		expectRoom(t, q, false, false)
		say(q, Granted, "promised")

		resume()
		got := r.has()
		if got[2] != "promised" || got[3] != long+"passed" || !strings.Contains(got[len(got)-1], `"dropped":5`) {
			t.Errorf("audit lines did not go first, or the loss is not told: %.20q", got)
		}
		expectRoom(t, q, true, true)
	})
}

func TestOneSourceCannotTakeAllTheRoom(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r, resume := stuckReader()
		q := New(r, nil)
		defer q.Close()
		_, _ = q.Writer(Granted, stranger).Write(make([]byte, maxBytes))
		time.Sleep(maxDelay)
		if q.HasRoom(Granted, stranger) {
			t.Error("the source that has filled the queue may go on")
		}
		expectRoom(t, q, true, true)
		say(q, Granted, strings.Repeat("x", maxBytesWhenBehind))
		expectRoom(t, q, true, false)

		resume()
		synctest.Wait()
		if len(q.backlogs[Granted].bySource) > 0 {
			t.Error("sources are remembered after their lines")
		}
	})
}

// A fullDisk takes only part of the first line.
type fullDisk struct{ text strings.Builder }

func (d *fullDisk) Write(line []byte) (int, error) {
	if d.text.Len() == 0 {
		d.text.Write(line[:3])
		return 3, io.ErrShortWrite
	}
	return d.text.Write(line)
}

func TestPartOfALineSpoilsNoOtherLine(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		disk := new(fullDisk)
		q := New(disk, nil)
		say(q, Granted, "update\n")
		q.Close()
		if lines := strings.Split(disk.text.String(), "\n"); len(lines) != 4 || lines[0] != "upd" || lines[2] != "update" {
			t.Errorf("the log holds %q", lines)
		}
	})
}

func TestFailingReader(t *testing.T) {
	for name, fail := range map[string]func() error{
		"error": func() error { return errors.New("the disk is full") },
		"panic": func() error { panic("the writer has a bug") },
	} {
		t.Run(name, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				mended := time.Now().Add(time.Minute)
				r := &reader{judge: func(line string) error {
					if time.Now().Before(mended) || line == "never taken" {
						return fail()
					}
					return nil
				}}
				q := New(r, func(error) {})
				defer q.Close()
				for _, line := range []string{"first", "never taken", "last"} {
					say(q, Granted, line)
				}
				synctest.Wait()
				expectRoom(t, q, false, false)
				time.Sleep(time.Minute + retryPause)
				got := slices.DeleteFunc(r.has(), func(line string) bool { return line[0] == '{' })
				if !slices.Equal(got, []string{"first", "last"}) || q.Dropped() != 1 {
					t.Errorf("got %q, and dropped %d", got, q.Dropped())
				}
				expectRoom(t, q, true, true)
			})
		})
	}
}

func TestCloseGivesUpOnAStuckReader(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r, resume := stuckReader()
		q, began := New(r, nil), time.Now()
		say(q, Ordinary, "under way")
		say(q, Granted, "too late")
		q.Close()
		q.Close()
		took := time.Since(began)
		resume()
		<-q.done
		if got := r.has(); took != closeTimeout || len(got) != 1 {
			t.Errorf("after %v, the reader got %q", took, got)
		}
	})
}
