package outbox

import (
	"errors"
	"io"
	"net"
	"os"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"go.uber.org/goleak"

	"github.com/sig0proxy/sig0proxy/internal/format/wire"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

type fixture struct {
	*Outbox
	peer     net.Conn
	buffered atomic.Int64
	ended    chan error
}

// running gives test an Outbox that writes to a peer without a buffer.
func running(t *testing.T, test func(*testing.T, *fixture)) {
	synctest.Test(t, func(t *testing.T) {
		conn, peer := net.Pipe()
		f := &fixture{peer: peer, ended: make(chan error, 1)}
		f.Outbox = New(func(delta int) { f.buffered.Add(int64(delta)) })
		go func() {
			f.ended <- f.Run(conn, time.Minute)
			_ = conn.Close()
		}()
		test(t, f)
		f.Close()
		_ = peer.Close()
		synctest.Wait()
		if f.buffered.Load() != 0 {
			t.Errorf("%d bytes are still counted", f.buffered.Load())
		}
	})
}

func (f *fixture) send(t *testing.T, messages ...string) {
	t.Helper()
	for _, msg := range messages {
		if err := f.Send([]byte(msg)); err != nil {
			t.Fatal(err)
		}
	}
	synctest.Wait()
}

var largest = string(make([]byte, wire.MaxSize))

func TestWhatIsReadyLeavesTogether(t *testing.T) {
	running(t, func(t *testing.T, f *fixture) {
		f.send(t, "a")
		f.send(t, "bb", "c")
		buf := make([]byte, 100)
		for _, want := range []string{"\x00\x01a", "\x00\x02bb\x00\x01c"} {
			if n, _ := f.peer.Read(buf); string(buf[:n]) != want {
				t.Errorf("one write was %q, want %q", buf[:n], want)
			}
		}
	})
}

func TestSendNowLeavesTheRestToRun(t *testing.T) {
	running(t, func(t *testing.T, f *fixture) {
		var written []byte
		// The last may not overtake the one before, though there is room again.
		for i, room := range []int{3, 1, 3} {
			left, err := f.SendNow([]byte{'a' + byte(i)}, func(b []byte) int {
				written = append(written, b[:room]...)
				return room
			})
			synctest.Wait()
			if left != (i > 0) || err != nil {
				t.Errorf("message %d: left is %v: %v", i, left, err)
			}
		}
		if f.Recall(1) {
			t.Error("a message was recalled after a byte of it had left")
		}
		f.Close()
		if rest, _ := io.ReadAll(f.peer); string(written)+string(rest) != "\x00\x01a\x00\x01b\x00\x01c" {
			t.Errorf("wrote %q and then %q", written, rest)
		}
	})
}

func TestCloseWritesTheRestAndDiscardDoesNot(t *testing.T) {
	for want, end := range map[string]func(*Outbox){"\x00\x01a\x00\x01b": (*Outbox).Close, "\x00\x01a": (*Outbox).Discard} {
		running(t, func(t *testing.T, f *fixture) {
			f.send(t, "a")
			f.send(t, "b")
			end(f.Outbox)
			if err := f.Send([]byte("c")); !errors.Is(err, net.ErrClosed) {
				t.Errorf("Send afterwards: %v", err)
			}
			if got, _ := io.ReadAll(f.peer); string(got) != want || <-f.ended != nil {
				t.Errorf("wrote %q, want %q", got, want)
			}
		})
	}
}

func TestWaitLastsUntilThePeerCatchesUp(t *testing.T) {
	running(t, func(t *testing.T, f *fixture) {
		f.send(t, "a")
		if f.Behind() || f.Wait() != nil {
			t.Error("a short backlog blocks senders")
		}
		f.send(t, largest)
		waited := make(chan error, 1)
		go func() { waited <- f.Wait() }()
		synctest.Wait()
		if !f.Behind() || len(waited) > 0 || f.buffered.Load() < wire.MaxSize {
			t.Errorf("behind: %v; Wait returned: %v; buffered: %d", f.Behind(), len(waited) > 0, f.buffered.Load())
		}
		if _, err := io.CopyN(io.Discard, f.peer, 3+2+wire.MaxSize); err != nil || <-waited != nil {
			t.Errorf("after reading: %v", err)
		}
		synctest.Wait()
		if f.buffered.Load() > 2*keptBuffer {
			t.Errorf("an idle Outbox uses %d bytes", f.buffered.Load())
		}
	})
}

func TestAPeerThatNeverReads(t *testing.T) {
	running(t, func(t *testing.T, f *fixture) {
		var err error
		queued := -wire.MaxSize
		for ; err == nil && queued < 2*maxBacklog; queued += wire.MaxSize {
			err = f.Send([]byte(largest))
		}
		if !errors.Is(err, ErrBacklog) || queued > maxBacklog+wire.MaxSize {
			t.Errorf("%v after %d bytes", err, queued)
		}
		began := time.Now()
		if f.Wait() == nil || !errors.Is(<-f.ended, os.ErrDeadlineExceeded) || time.Since(began) != time.Minute {
			t.Errorf("the write did not time out after a minute, but %v", time.Since(began))
		}
	})
}

type sink struct {
	net.Conn
	wrote chan struct{}
}

func (sink) SetWriteDeadline(time.Time) error { return nil }
func (s sink) Write(b []byte) (int, error)    { s.wrote <- struct{}{}; return len(b), nil }

func TestSendDoesNotAllocate(t *testing.T) {
	o, conn, msg := New(func(int) {}), sink{wrote: make(chan struct{})}, make([]byte, 500)
	defer o.Close()
	go func() { _ = o.Run(conn, time.Minute) }()
	if n := testing.AllocsPerRun(100, func() {
		if err := o.Send(msg); err != nil {
			t.Fatal(err)
		}
		<-conn.wrote
	}); n != 0 {
		t.Errorf("%v allocations", n)
	}
}
