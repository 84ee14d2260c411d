// Package sig0proxy runs the signing DNS forwarder inside another program, and reads its
// key files and policies. The sig0proxy command is one such program.
//
// [Start] takes the settings of docs/reference/settings.md, by name. Requests then come from the
// addresses in LISTEN, and from wherever else the program has them:
//
//	a socket of its own     [Server.AddListener], [Server.AddPacketConn]
//	a miekg/dns server      [Server.Attach]
//	any other transport     [Server.Serve]
//
// [ReadPrivateKey], [ReadPublicKeys] and [ReadPolicy] need no server. They go with
// package [sigzero], which signs and verifies messages.
//
// Everything here is safe for concurrent use.
package sig0proxy

import (
	"cmp"
	"errors"
	"io"
	"maps"
	"net"
	"net/netip"
	"os"
	"runtime/debug"
	"sync"
	"time"

	"github.com/sig0proxy/sig0proxy/internal/daemon/config"
	"github.com/sig0proxy/sig0proxy/internal/daemon/memlimit"
	"github.com/sig0proxy/sig0proxy/internal/daemon/server"
	"github.com/sig0proxy/sig0proxy/proxy"
)

// Config describes a [Server].
type Config struct {
	// Settings have their documented names, without SIG0PROXY_, and their documented
	// defaults, except that LISTEN has none. The environment is not read for them.
	Settings map[string]string
	// Log gets the log and the audit lines, as LOG_LEVEL and LOG_FORMAT ask. Nil means
	// standard error. One goroutine writes to it, a line at a time, and it may block: no
	// query waits for it. While it stays blocked or fails, updates are refused. Go ends a
	// program whose standard error is a broken pipe, unless that program ignores SIGPIPE.
	Log io.Writer
	// Version is what the log and the metrics call this build.
	Version string
	// LimitMemory fits the whole process's garbage collection to its container's memory
	// limit, unless GOMEMLIMIT is set.
	LimitMemory bool
}

// ErrSettings matches the error of [Start] for a setting that is unknown, malformed or at
// odds with another, but not for a file or a port that cannot be opened.
var ErrSettings = errors.New("bad settings")

type settingsError struct{ error }

func (e settingsError) Is(target error) bool { return target == ErrSettings }
func (e settingsError) Unwrap() error        { return e.error }

// A Server is a running proxy.
type Server struct {
	daemon      *server.Server
	idleTimeout time.Duration

	life   sync.Mutex // Keeps a reload from running during or after Close.
	closed bool
}

// Start reads the files that the settings name, and serves until [Server.Shutdown] or
// [Server.Close].
func Start(c Config) (*Server, error) {
	settings, err := parseSettings(c.Settings)
	if errors.Is(err, config.ErrResolvConf) {
		return nil, err
	} else if err != nil {
		return nil, settingsError{err}
	}
	if c.Log == nil {
		c.Log = os.Stderr
	}
	var memory int64
	if c.LimitMemory && os.Getenv("GOMEMLIMIT") == "" {
		if memory = memlimit.Find(os.DirFS("/")); memory > 0 {
			// The rest is for the program itself and the kernel's socket buffers.
			debug.SetMemoryLimit(memory / 8 * 5)
		}
	}
	daemon, err := server.Start(settings, c.Log, cmp.Or(c.Version, "embedded"))
	if err != nil {
		return nil, err
	}
	if memory > 0 {
		daemon.Log().Info().Int64("bytes", memory).Msg("following the container's memory limit")
	}
	return &Server{daemon: daemon, idleTimeout: settings.IdleTimeout}, nil
}

func parseSettings(values config.Values) (*config.Settings, error) {
	if values.Has("LISTEN") {
		return values.Parse()
	}
	// The default address would make an upstream there look like a loop. No upstream has port 0.
	unbound := config.Values{}
	maps.Copy(unbound, values)
	unbound["LISTEN"] = "127.0.0.1:0"
	settings, err := unbound.Parse()
	if err == nil {
		settings.Listen = nil
	}
	return settings, err
}

// Addrs returns the addresses in LISTEN, in order, with the ports that they got.
func (s *Server) Addrs() (addrs []netip.AddrPort) {
	for _, e := range s.daemon.Listeners().Endpoints() {
		addrs = append(addrs, e.Addr)
	}
	return addrs
}

// AddListener serves DNS over TCP on l, or over TLS if l is from package crypto/tls. It
// returns at once. The server closes l: when it ends, or here if there is an error.
func (s *Server) AddListener(l net.Listener) error { return s.daemon.Listeners().AddListener(l) }

// AddPacketConn is [Server.AddListener] for DNS over UDP. A [*net.UDPConn] is read and
// written in batches. Any other conn must not block in WriteTo.
func (s *Server) AddPacketConn(conn net.PacketConn) error {
	return s.daemon.Listeners().AddPacketConn(conn)
}

// Serve takes one request, in the very bytes that the client sent: signatures do not
// survive unpacking and packing. It does not block, and does not keep request. The
// client's Source is believed, so it decides ALLOW_FROM and the grants to networks.
// Once the server has stopped, the reply is nil.
func (s *Server) Serve(client proxy.Client, request []byte) {
	s.daemon.Listeners().Serve(client, request)
}

// Reload reads keys, policy and certificates again. If any is bad, all stay as they were.
// The server also does so by itself when a file changes, unless RELOAD_INTERVAL is 0.
func (s *Server) Reload() error {
	s.life.Lock()
	defer s.life.Unlock()
	if s.closed {
		return net.ErrClosed
	}
	return s.daemon.Reload()
}

// FlushLog waits until [Config.Log] has had the lines so far, but for a second at most.
// Start, Reload, Shutdown and Close do so themselves.
func (s *Server) FlushLog() { s.daemon.FlushLog() }

// Shutdown keeps serving for SHUTDOWN_DELAY, gives the requests in progress
// SHUTDOWN_TIMEOUT to finish, and closes.
func (s *Server) Shutdown() { s.end(s.daemon.Shutdown) }

// Close fails the requests in progress and closes the sockets. After another call of
// Close or Shutdown, it only waits for that.
func (s *Server) Close() { s.end(s.daemon.Close) }

func (s *Server) end(stop func()) {
	s.life.Lock()
	defer s.life.Unlock()
	if !s.closed {
		s.closed = true
		stop()
	}
}
