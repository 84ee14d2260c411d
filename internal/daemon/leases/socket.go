package leases

import (
	"errors"
	"fmt"
	"net"
	"os"
	"path/filepath"
	"runtime"
)

// maxSocketPath is the longest path that every system takes as a socket's address.
const maxSocketPath = 103

// SocketPath returns where the proxy that uses a state folder listens. The socket has a
// folder of its own, since it cannot portably be made with a mode.
func SocketPath(stateDir string) string { return filepath.Join(stateDir, "control", "leases.sock") }

// A socket removes itself and its folder when it is closed.
type socket struct {
	*net.UnixListener
	path string
}

// Listen opens the socket, for this user and root. The caller must hold the state file, which
// shows that a socket that is there already is stale.
func Listen(stateDir string) (net.Listener, error) {
	s := socket{path: SocketPath(stateDir)}
	// A new folder is ours, and has none of the rights that Kubernetes adds for an fsGroup.
	s.remove()
	if err := os.Mkdir(filepath.Dir(s.path), 0o700); err != nil {
		return nil, err
	}
	err := withAddress(s.path, func(address string) (err error) {
		s.UnixListener, err = net.ListenUnix("unix", &net.UnixAddr{Name: address})
		return err
	})
	if err != nil {
		s.remove()
		return nil, err
	}
	s.SetUnlinkOnClose(false)
	return s, nil
}

func (s socket) Close() error {
	defer s.remove()
	return s.UnixListener.Close()
}

// remove needs no error: what stays makes the next Listen fail with the cause.
func (s socket) remove() {
	folder := filepath.Dir(s.path)
	if info, err := os.Lstat(folder); err == nil && info.IsDir() {
		_ = os.Remove(s.path)
		_ = os.Remove(folder)
	}
}

// withAddress calls use with an address for a path, which may be too long to be one itself.
func withAddress(path string, use func(address string) error) error {
	path, err := filepath.Abs(path) // A leading @ would name a socket that has no owner.
	if err != nil {
		return err
	}
	if len(path) <= maxSocketPath {
		return use(path)
	}
	folder, name := filepath.Split(path)
	if runtime.GOOS == "linux" { // A container may have nowhere to put a link.
		open, err := os.Open(folder)
		if err != nil {
			return err
		}
		defer open.Close()
		return use(fmt.Sprintf("/proc/self/fd/%d/%s", open.Fd(), name))
	}
	short, err := os.MkdirTemp("", "")
	if err != nil {
		return err
	}
	link := filepath.Join(short, "l")
	if err = os.Symlink(folder, link); err == nil {
		err = use(filepath.Join(link, name))
	}
	return errors.Join(err, os.RemoveAll(short))
}
