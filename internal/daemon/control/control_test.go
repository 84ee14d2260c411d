package control

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"os"
	"path/filepath"
	"runtime"
	"strings"
	"testing"

	"github.com/miekg/dns"
	"go.uber.org/goleak"

	"github.com/sig0proxy/sig0proxy/internal/format/wire"
	"github.com/sig0proxy/sig0proxy/internal/testpeer"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

func TestDataStaysText(t *testing.T) {
	for want, r := range map[string]wire.RR{
		"192.0.2.1":         {Type: dns.TypeA, Data: "\xc0\x00\x02\x01"},
		`"\027[2J\010\255"`: {Type: dns.TypeTXT, Data: "\x06\x1b[2J\n\xff"},
		`a\009b.`:           {Type: dns.TypePTR, Data: "\x03a\tb\x00"},
		`\# 2 1b0a`:         {Type: dns.TypeNULL, Data: "\x1b\n"},
		`\# 3 c00002`:       {Type: dns.TypeA, Data: "\xc0\x00\x02"},
		`\# 1 1b`:           {Type: 65280, Data: "\x1b"},
		`\# 0`:              {Type: dns.TypeTXT},
	} {
		if got := dataText(r); got != want {
			t.Errorf("got %q, want %q", got, want)
		}
	}
}

// echo lists the names that it is asked for, and without any it lists for ever.
type echo struct{}

func (echo) List(_ context.Context, names []wire.Name, show func(Entry) error) (err error) {
	for len(names) == 0 && err == nil {
		err = show(Entry{})
	}
	for _, name := range names {
		err = errors.Join(err, show(Entry{Name: name.String()}))
	}
	return err
}

func (echo) Release(_ context.Context, name wire.Name) (bool, error) {
	return false, fmt.Errorf("%s stays", name)
}

func (echo) Call(_ context.Context, verb string, in io.Reader, out io.Writer) error {
	if verb != "copy" {
		return errUnknownRequest
	}
	_, err := io.Copy(out, in)
	return err
}

func TestACallCarriesMoreThanTheSocketBuffers(t *testing.T) {
	dir, input := t.TempDir(), strings.Repeat("\n\xffdata", maxRequest/2)
	serve(t, dir)
	var output strings.Builder
	testpeer.NoError(t, Remote{dir}.Call(t.Context(), "copy", strings.NewReader(input), &output))
	if output.String() != input {
		t.Errorf("%d bytes came back as %d others", len(input), output.Len())
	}
	testpeer.Contains(t, fmt.Sprint(Remote{dir}.Call(t.Context(), "drop", strings.NewReader(input), io.Discard)), "does not know")
}

func serve(t *testing.T, dir string) (stop func()) {
	l, done := testpeer.Must(Listen(dir)), make(chan struct{})
	ctx, cancel := context.WithCancel(t.Context())
	go func() {
		defer close(done)
		Serve(ctx, l, echo{}, nil)
	}()
	stop = func() {
		cancel()
		<-done
	}
	t.Cleanup(stop)
	return stop
}

func TestTheSocket(t *testing.T) {
	odd := wire.Name("\x06a.\n \xff\\\x04test\x00")
	t.Chdir(t.TempDir())
	for _, dir := range []string{"@short", filepath.Join(strings.Repeat("x", 100), strings.Repeat("y", 100))} {
		testpeer.NoError(t, os.MkdirAll(dir, 0o700))
		proxy, folder := Remote{dir}, filepath.Dir(SocketPath(dir))
		stale := testpeer.Must(Listen(dir)).(socket)
		testpeer.NoError(t, errors.Join(stale.UnixListener.Close(), os.Chmod(folder, 0o777)))
		if proxy.Reach(t.Context()) == nil {
			t.Error("a stale socket answers")
		}

		stop := serve(t, dir)
		if mode := testpeer.Must(os.Stat(folder)).Mode().Perm(); mode != 0o700 && runtime.GOOS != "windows" {
			t.Errorf("the folder has the mode %o", mode)
		}
		var got string
		testpeer.NoError(t, proxy.List(t.Context(), []wire.Name{odd}, func(h Entry) error { got += h.Name; return nil }))
		if _, err := proxy.Release(t.Context(), odd); got != odd.String() || fmt.Sprint(err) != got+" stays" {
			t.Errorf("got %q and %v", got, err)
		}
		err := proxy.List(t.Context(), nil, func(Entry) error { stop(); return nil })
		testpeer.Contains(t, fmt.Sprint(err), "cut short")
		if left := testpeer.Must(os.ReadDir(dir)); len(left) > 0 {
			t.Errorf("%v is left", left)
		}
	}
}

func TestABadRequestGetsAnError(t *testing.T) {
	dir := t.TempDir()
	serve(t, dir)
	for _, text := range []string{"", "GET / HTTP/1.0\r\n", `{"verb":"drop"}`, `{"verb":"release"}`, `{"verb":"list","names":["a..b"]}`} {
		conn := testpeer.Must(Remote{dir}.dial(t.Context())).(*net.UnixConn)
		testpeer.Must(io.WriteString(conn, text))
		testpeer.NoError(t, conn.CloseWrite())
		testpeer.Contains(t, string(testpeer.Must(io.ReadAll(conn))), `{"error":`)
		testpeer.NoError(t, conn.Close())
	}
}
