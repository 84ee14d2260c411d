//go:build !portable

package rawtcp

import (
	"bytes"
	"crypto/rand"
	"errors"
	"io"
	"net"
	"strings"
	"testing"
	"time"

	"go.uber.org/goleak"
	"golang.org/x/sys/unix"

	"github.com/sig0proxy/sig0proxy/internal/testpeer"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

func pair(t *testing.T) (near, far *net.TCPConn) {
	l := testpeer.Must(net.Listen("tcp", "127.0.0.1:0"))
	defer l.Close()
	near = testpeer.Must(net.Dial("tcp", l.Addr().String())).(*net.TCPConn)
	far = testpeer.Must(l.Accept()).(*net.TCPConn)
	t.Cleanup(func() { _, _ = near.Close(), far.Close() })
	return near, far
}

func TestMoreThanTheSocketHoldsArrivesWhole(t *testing.T) {
	near, far := pair(t)
	_ = near.SetWriteBuffer(32 << 10)
	c, data := Wrap(near).(Conn), make([]byte, 2<<20)
	_, _ = rand.Read(data)
	_ = c.SetWriteDeadline(time.Unix(1, 0))
	taken := c.TryWrite(data)
	if taken == 0 || taken == len(data) {
		t.Fatalf("the socket took %d bytes at once", taken)
	}
	_ = c.SetWriteDeadline(time.Time{})
	go func() {
		defer c.Close()
		if n, err := c.Write(data[taken:]); n != len(data)-taken || err != nil {
			t.Errorf("wrote %d bytes: %v", n, err)
		}
	}()
	if got, err := io.ReadAll(Wrap(far)); !bytes.Equal(got, data) || err != nil {
		t.Errorf("read %d bytes: %v", len(got), err)
	}
}

func TestAcknowledgeDoesNotWaitForAWrite(t *testing.T) {
	near, far := pair(t)
	c, raw := Wrap(near), testpeer.Must(near.SyscallConn())
	segmentsSent := func() (n uint32) {
		testpeer.NoError(t, raw.Control(func(fd uintptr) {
			n = testpeer.Must(unix.GetsockoptTCPInfo(int(fd), unix.IPPROTO_TCP, unix.TCP_INFO)).Segs_out
		}))
		return n
	}
	testpeer.NoError(t, raw.Control(func(fd uintptr) { // As after some queries and replies.
		testpeer.NoError(t, unix.SetsockoptInt(int(fd), unix.IPPROTO_TCP, unix.TCP_QUICKACK, 0))
	}))
	before := segmentsSent()
	testpeer.Must(far.Write([]byte{0}))
	testpeer.Must(c.Read(make([]byte, 1)))
	c.(Acknowledger).Acknowledge()
	if segmentsSent() == before {
		t.Error("nothing was sent")
	}
}

func TestErrorsAreThoseOfPackageNet(t *testing.T) {
	for name, fault := range map[string]func(near, far *net.TCPConn){
		"closed":   func(near, _ *net.TCPConn) { _ = near.Close() },
		"reset":    func(_, far *net.TCPConn) { _, _ = far.SetLinger(0), far.Close() },
		"deadline": func(near, _ *net.TCPConn) { _ = near.SetDeadline(time.Unix(1, 0)) },
	} {
		suffer := func(wrap func(net.Conn) net.Conn) (text string, read, write error) {
			near, far := pair(t)
			c := wrap(near)
			fault(near, far)
			_, read = c.Read(make([]byte, 1))
			_, write = c.Write([]byte{0})
			return strings.ReplaceAll(errors.Join(read, write).Error(), near.LocalAddr().String()+"->"+far.LocalAddr().String(), ""), read, write
		}
		want, wantRead, wantWrite := suffer(func(c net.Conn) net.Conn { return c })
		got, read, write := suffer(Wrap)
		if got != want || !errors.Is(read, rootOf(wantRead)) || !errors.Is(write, rootOf(wantWrite)) {
			t.Errorf("%s: %q, want %q", name, got, want)
		}
	}
}

func rootOf(err error) error {
	for errors.Unwrap(err) != nil {
		err = errors.Unwrap(err)
	}
	return err
}
