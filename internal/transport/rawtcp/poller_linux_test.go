//go:build !portable

package rawtcp

import (
	"errors"
	"io"
	"net"
	"net/netip"
	"os"
	"runtime"
	"testing"
	"time"

	"go.uber.org/goleak"
	"golang.org/x/sys/unix"

	"github.com/sig0proxy/sig0proxy/internal/testpeer"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

func listen(t *testing.T, address string) net.Listener {
	l, err := Listen(net.ListenConfig{}, "tcp", address)
	if errors.Is(err, unix.EADDRNOTAVAIL) || errors.Is(err, unix.EAFNOSUPPORT) {
		t.Skip("there is no IPv6")
	}
	testpeer.NoError(t, err)
	t.Cleanup(func() { _ = l.Close() })
	return l
}

func accept(t *testing.T, l net.Listener) (near *socket, far *net.TCPConn) {
	far = testpeer.Must(net.Dial("tcp", l.Addr().String())).(*net.TCPConn)
	near = testpeer.Must(l.Accept()).(*socket)
	t.Cleanup(func() { _, _ = near.Close(), far.Close() })
	return near, far
}

// A script is a Watcher that reports each call, and waits to be told what Received returns.
type script struct {
	calls chan string
	more  chan bool
}

const resumed = "resumed"

func (s script) Received(data []byte) bool { s.calls <- string(data); return <-s.more }
func (s script) Resume()                   { s.calls <- resumed }

func (s script) expect(t *testing.T, call string) {
	t.Helper()
	if got := <-s.calls; got != call {
		t.Fatalf("got %q, want %q", got, call)
	}
}

func watch(t *testing.T, conn net.Conn) script {
	p, s := new(Poller), script{make(chan string, 8), make(chan bool)}
	p.Watch(conn, s)
	t.Cleanup(func() {
		_ = conn.Close()
		if p.Close(); len(s.calls) > 0 {
			t.Errorf("then %q", <-s.calls)
		}
	})
	return s
}

func TestWhatFollowsAWatchIsRead(t *testing.T) {
	near, far := accept(t, listen(t, "127.0.0.1:0"))
	s := watch(t, near)
	for _, more := range []bool{true, true, false} {
		testpeer.Must(far.Write([]byte("watched")))
		s.expect(t, "watched")
		near.TryWrite([]byte("."))
		s.more <- more
	}
	testpeer.Must(far.Write([]byte("read")))
	testpeer.NoError(t, far.CloseWrite())
	s.expect(t, resumed)
	testpeer.NoError(t, near.CloseWrite())
	if got := string(testpeer.Must(io.ReadAll(near))) + string(testpeer.Must(io.ReadAll(far))); got != "read..." {
		t.Errorf("got %q", got)
	}
}

func TestAWatchEndsWithItsInput(t *testing.T) {
	for _, linger := range []int{-1, 0} {
		near, far := accept(t, listen(t, "127.0.0.1:0"))
		s := watch(t, near)
		_, _ = far.SetLinger(linger), far.Close()
		s.expect(t, "")
		s.more <- true
		s.expect(t, resumed)
	}
}

func TestAnEndThatComesWithDataIsNoticed(t *testing.T) {
	for range 20 { // The loop may have been woken once more for another reason.
		near, far := accept(t, listen(t, "127.0.0.1:0"))
		s := watch(t, near)
		testpeer.NoError(t, testpeer.Must(far.SyscallConn()).Control(func(fd uintptr) {
			testpeer.Must(unix.Write(int(fd), []byte("first")))
			s.expect(t, "first")
			s.more <- true
			testpeer.NoError(t, unix.Sendto(int(fd), []byte("last"), unix.MSG_MORE, nil))
			testpeer.NoError(t, unix.Shutdown(int(fd), unix.SHUT_WR))
		}))
		for _, call := range []string{"last", ""} {
			s.expect(t, call)
			s.more <- true
		}
		s.expect(t, resumed)
	}
}

// A tally is a Watcher that sends on how many bytes it has had in all.
type tally struct {
	bytes int
	total chan<- int
}

func (t *tally) Received(data []byte) bool { t.bytes += len(data); return true }
func (t *tally) Resume()                   { t.total <- t.bytes }

// The first socket's watcher keeps the loop waiting, until all that the others get has come.
func TestNothingIsLeftWaitingForMoreToCome(t *testing.T) {
	defer runtime.GOMAXPROCS(runtime.GOMAXPROCS(1))
	for name, c := range map[string]struct{ sockets, bytes int }{
		"more than one read":    {1, 3 * maxReceived},
		"more than one's batch": {3 * maxEvents, 0},
	} {
		t.Run(name, func(t *testing.T) {
			l, p, totals := listen(t, "127.0.0.1:0"), new(Poller), make(chan int, c.sockets)
			defer p.Close()
			first, s := acceptWritten(t, l, 1), script{make(chan string, 2), make(chan bool)}
			p.Watch(first, s)
			s.expect(t, "\x00")
			for range c.sockets {
				p.Watch(acceptWritten(t, l, c.bytes), &tally{total: totals})
			}
			s.more <- false
			for range c.sockets {
				if got := <-totals; got != c.bytes {
					t.Errorf("%d bytes", got)
				}
			}
		})
	}
}

// acceptWritten returns a socket whose peer has written so many bytes, and no more will.
func acceptWritten(t *testing.T, l net.Listener, bytes int) *socket {
	near, far := accept(t, l)
	testpeer.Must(far.Write(make([]byte, bytes)))
	testpeer.NoError(t, far.CloseWrite())
	return near
}

func TestAnyOtherUseEndsAWatch(t *testing.T) {
	l := listen(t, "127.0.0.1:0")
	for name, use := range map[string]func(net.Conn){
		"Close":            func(c net.Conn) { _ = c.Close() },
		"Write":            func(c net.Conn) { _, _ = c.Write([]byte{0}) },
		"SetDeadline":      func(c net.Conn) { _ = c.SetDeadline(time.Time{}) },
		"SetReadDeadline":  func(c net.Conn) { _ = c.SetReadDeadline(time.Time{}) },
		"SetWriteDeadline": func(c net.Conn) { _ = c.SetWriteDeadline(time.Time{}) },
	} {
		t.Run(name+" before", func(t *testing.T) {
			near, _ := accept(t, l)
			use(near)
			watch(t, near).expect(t, resumed)
		})
		t.Run(name+" while it waits", func(t *testing.T) {
			near, _ := accept(t, l)
			s := watch(t, near)
			use(near)
			s.expect(t, resumed)
		})
		t.Run(name+" while it receives", func(t *testing.T) {
			near, far := accept(t, l)
			s := watch(t, near)
			testpeer.Must(far.Write([]byte("a")))
			s.expect(t, "a")
			if use(near); len(s.calls) > 0 {
				t.Error("it was resumed during Received")
			}
			s.more <- true
			s.expect(t, resumed)
		})
	}
}

func TestAnotherKindOfConnectionIsResumedAtOnce(t *testing.T) {
	near, _ := pair(t)
	watch(t, near).expect(t, resumed)
}

func TestAClosedSocketLeavesItsNumberAlone(t *testing.T) {
	l := listen(t, "127.0.0.1:0")
	old, _ := accept(t, l)
	far := testpeer.Must(net.Dial("tcp", l.Addr().String()))
	defer far.Close()
	testpeer.NoError(t, old.Close())
	next := testpeer.Must(l.Accept()) // It gets the lowest number that is free.
	_, err := old.Write([]byte("old"))
	if old.TryWrite([]byte("old")) > 0 || !errors.Is(err, net.ErrClosed) || old.CloseWrite() == nil || old.Close() == nil {
		t.Errorf("it can be used: %v", err)
	}
	testpeer.Must(next.Write([]byte("next")))
	testpeer.NoError(t, next.Close())
	if got := testpeer.Must(io.ReadAll(far)); string(got) != "next" {
		t.Errorf("got %q", got)
	}
}

func TestAnAcceptedSocketIsAsPackageNetWouldMakeIt(t *testing.T) {
	for _, address := range []string{"127.0.0.1:0", "[::1]:0"} {
		t.Run(address, func(t *testing.T) {
			l := listen(t, address)
			near, far := accept(t, l)
			if got := near.RemoteAddr().(*net.TCPAddr).AddrPort(); got != netip.MustParseAddrPort(far.LocalAddr().String()) {
				t.Errorf("%v is at %v", far.LocalAddr(), got)
			}
			for _, o := range inherited {
				if got := testpeer.Must(unix.GetsockoptInt(near.fd, o.level, o.name)); got != o.value {
					t.Errorf("option %+v is %d", o, got)
				}
			}
			testpeer.NoError(t, near.SetReadDeadline(time.Unix(1, 0)))
			if _, err := near.Read(make([]byte, 1)); !errors.Is(err, os.ErrDeadlineExceeded) || !os.IsTimeout(err) {
				t.Errorf("past the deadline: %v", err)
			}
			_, _ = near.SetLinger(0), near.Close()
			if _, err := far.Read(make([]byte, 1)); !errors.Is(err, unix.ECONNRESET) {
				t.Errorf("after an abort: %v", err)
			}
			go l.Close()
			if _, err := l.Accept(); !errors.Is(err, net.ErrClosed) {
				t.Errorf("a closed listener: %v", err)
			}
		})
	}
}
