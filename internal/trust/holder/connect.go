package holder

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"net"
	"syscall"
)

var errTimeout = errors.New("it does not answer in time; see whether it has hung, or waits for a PIN, a touch or a confirmation")

// holderError names the holder in an error. If ctx has ended, it reports a timeout instead.
func holderError(ctx context.Context, holder fmt.Stringer, err error) error {
	switch {
	case err == nil:
		return nil
	case ctx.Err() != nil:
		err = errTimeout
	}
	return fmt.Errorf("%s: %w", holder, err)
}

// withSocket gives talk a connection that is closed when ctx ends. setting is the name of
// the setting that path came from.
func withSocket(ctx context.Context, path, setting string, talk func(net.Conn) error) error {
	conn, err := new(net.Dialer).DialContext(ctx, "unix", path)
	if err != nil {
		return unreachable(err, setting)
	}
	defer conn.Close()
	defer context.AfterFunc(ctx, func() { _ = conn.Close() })() // talk reports it.
	return talk(conn)
}

func unreachable(err error, setting string) error {
	fix := "start it, or correct " + setting
	switch {
	case errors.Is(err, fs.ErrPermission):
		fix = "let this user read and write it"
	case errors.Is(err, syscall.EAFNOSUPPORT):
		fix = "allow AF_UNIX in the service's RestrictAddressFamilies"
	}
	if errno, ok := errors.AsType[syscall.Errno](err); ok {
		err = errno // The rest repeats the path.
	}
	return fmt.Errorf("it cannot be reached: %w; %s", err, fix)
}
