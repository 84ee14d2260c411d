package control

import (
	"crypto/rand"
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

// Listen opens the socket, for this user and root. The caller must have locked the state file,
// so any socket that is already there is stale.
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

// remove ignores errors: if a file stays, the next Listen fails and names it.
func (s socket) remove() {
	folder := filepath.Dir(s.path)
	if info, err := os.Lstat(folder); err == nil && info.IsDir() {
		_ = os.Remove(s.path)
		_ = os.Remove(folder)
	}
}

// withAddress calls use with the socket's path. If that is too long for an address, it goes
// through a short link to the folder.
func withAddress(path string, use func(address string) error) error {
	path, err := filepath.Abs(path) // A leading @ would name an abstract socket, which anyone can use.
	if err != nil {
		return err
	}
	if len(path) <= maxSocketPath {
		return use(path)
	}
	folder, name := filepath.Split(path)
	if runtime.GOOS == "linux" { // Its link needs no writable folder, which a container may not have.
		open, err := os.Open(folder)
		if err != nil {
			return err
		}
		defer open.Close()
		return use(fmt.Sprintf("/proc/self/fd/%d/%s", open.Fd(), name))
	}
	link := filepath.Join(os.TempDir(), rand.Text()[:12])
	if err := os.Symlink(folder, link); err != nil {
		return err
	}
	defer os.Remove(link)
	return use(filepath.Join(link, name))
}
