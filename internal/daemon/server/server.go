// Package server puts the daemon together from its settings, and owns its life:
// start, reload and shutdown. Its methods are safe for concurrent use, except that
// Shutdown or Close comes last.
package server

import (
	"cmp"
	"context"
	"crypto/tls"
	"io"
	"runtime"
	"sync"
	"sync/atomic"
	"time"

	"github.com/rs/zerolog"

	"github.com/sig0proxy/sig0proxy/internal/base/logqueue"
	"github.com/sig0proxy/sig0proxy/internal/base/panics"
	"github.com/sig0proxy/sig0proxy/internal/daemon/config"
	"github.com/sig0proxy/sig0proxy/internal/daemon/metrics"
	"github.com/sig0proxy/sig0proxy/internal/listener"
	"github.com/sig0proxy/sig0proxy/internal/names"
	"github.com/sig0proxy/sig0proxy/internal/socket/descriptors"
	"github.com/sig0proxy/sig0proxy/internal/stage/once"
	"github.com/sig0proxy/sig0proxy/internal/state/answercache"
	"github.com/sig0proxy/sig0proxy/internal/state/store"
	"github.com/sig0proxy/sig0proxy/internal/trust/token"
	"github.com/sig0proxy/sig0proxy/internal/wiring"
	"github.com/sig0proxy/sig0proxy/keycache"
	"github.com/sig0proxy/sig0proxy/proxy"
)

// cryptoRatePerCPU leaves a third of a core, or more, for all else.
const cryptoRatePerCPU = 4000

// A Server is a running proxy.
type Server struct {
	settings *config.Settings
	log      zerolog.Logger
	logQueue *logqueue.Queue
	guard    panics.Guard
	panics   panicCounts
	version  string
	// sockets is what the limit on descriptors leaves for clients and upstreams.
	sockets socketPlan

	upstreams   *Upstreams
	store       *store.Store
	storeHealth storeHealth
	keys        keyLists
	issuers     *token.Issuers
	answers     *answercache.Cache
	proxy       *proxy.Proxy
	listeners   *listener.Group
	ready       atomic.Bool
	credentials credentials

	current atomic.Pointer[config.Files]
	reloads atomic.Pointer[metrics.Reloads]
	// reloading makes reloads take turns, and guards the fields below it.
	reloading sync.Mutex
	seen      fileStates
	failure   string // of the last reload
	// expiring and hasSocket say what startLeases has started.
	expiring, hasSocket bool

	ctx        context.Context // Ends at Close.
	cancel     context.CancelFunc
	background sync.WaitGroup
}

// Start reads the files, opens the listeners and serves, until Close. Its log goes to out.
func Start(settings *config.Settings, out io.Writer, version string) (_ *Server, err error) {
	s := &Server{settings: settings, version: version}
	s.openLog(out)
	s.storeHealth.wanted = make(chan chan struct{})
	s.credentials.wanted, s.credentials.tried = make(wakeUp, 1), make(chan struct{})
	s.ctx, s.cancel = context.WithCancel(context.Background())
	defer func() {
		if err != nil {
			s.Close()
		}
	}()
	files, err := s.loadStable()
	if err != nil {
		return nil, err
	}
	s.current.Store(files)
	if s.store, err = settings.OpenStore(s.files, s.guard); err != nil {
		return nil, err
	}
	if err := s.awaitStateFile(files); err != nil {
		return nil, err
	}
	if settings.CacheSize > 0 {
		if s.answers, err = answercache.New(settings.CacheSize); err != nil {
			return nil, config.Fault{Setting: "CACHE_SIZE", Err: err}
		}
		s.answers.ServeExpired(settings.ServeExpired)
	}
	s.sockets = planSockets(settings, descriptors.Limit())
	s.keys = s.newKeyLists()
	s.upstreams = &Upstreams{settings: settings, revoked: s.keys.revoked, log: s.log, guard: s.guard, maxSockets: s.sockets.perClient}
	_ = s.readRevocations(firstReadWait) // Without them, nothing is granted to a SIG Zero.
	if err := s.upstreams.start(files); err != nil {
		return nil, err
	}
	s.issuers = settings.NewIssuers(files)
	s.background.Go(s.watchIssuers)
	s.proxy = s.newProxy(s.upstreams.keys)
	s.activate(files)
	s.reloads.Store(&metrics.Reloads{Last: time.Now()})
	if err := s.listen(); err != nil {
		return nil, err
	}
	s.startLeases(files)
	s.keepRunning(s.watchStore)
	s.keepRunning(s.watchHolder)
	s.keepRunning(s.watchAnchors)
	s.keepRunning(s.watchOwners)
	if settings.ReloadInterval > 0 {
		s.keepRunning(s.watch)
	}
	s.background.Go(s.tryCredentials)
	s.ready.Store(true)
	s.sockets.announce(&s.log)
	s.announce(files)
	s.FlushLog()
	return s, nil
}

// files returns the files that are in use.
func (s *Server) files() *config.Files { return s.current.Load() }

func (s *Server) newProxy(keys *keycache.Cache) *proxy.Proxy {
	c := s.settings
	return proxy.New(proxy.Options{
		Verifier: c.Verifier(), SignUnsigned: c.UnsignedReplyScheme(), NeverSign: c.SignReplies == "never",
		RequireSigned: c.RequireSigned, AllowFrom: c.AllowFrom,
		KeyCache: keys, Replay: s.store.Marks(), Answers: s.answers,
		MaxInFlight: c.MaxInFlight, MaxTransfers: c.MaxTransfers,
		CryptoRate:          cmp.Or(c.CryptoRate, cryptoRatePerCPU*runtime.GOMAXPROCS(0)),
		CryptoRatePerSource: c.CryptoRatePerSource, KeyLookupRatePerSource: c.KeyLookupRatePerSource,
		UDPReplyRate: c.UDPReplyRate, UDPReplyExempt: c.UnlimitedNetworks(),
		UpdateTimeout: c.UpdateTimeout, TransferTimeout: c.TransferTimeout, IdleTimeout: c.IdleTimeout,
		Log: s.log,
		Parts: &wiring.Parts{
			LogQueue: s.logQueue, OnPanic: s.guard, MarkQuota: once.NewQuota(c.ReplayCapacity),
			Revoked: s.keys.revoked, Uses: s.keys.uses, Issuers: s.issuers,
			Registrar: names.New(c.Registrar(s.store.Ledger()), c.UpdateTimeout),
		},
	})
}

func (s *Server) listen() (err error) {
	c := s.settings
	s.listeners, err = listener.Listen(listener.Config{
		Endpoints: c.Listen, Handler: s.proxy, Balancers: c.ProxyProtocolFrom,
		Certificate:    func() *tls.Certificate { return s.files().Certificate },
		MaxConnections: c.MaxConnections, IdleTimeout: c.IdleTimeout, SIGZEROType: c.SIGZEROType, Origins: c.HTTPSOrigins,
		MaxSockets: s.sockets.connections, TakesTokens: s.issuers != nil, Guard: s.guard,
	})
	if err != nil {
		return config.Fault{Setting: "LISTEN", Err: withBindHint(err)}
	}
	if err := s.serveHTTP(); err != nil {
		return config.Fault{Setting: "HTTP_LISTEN", Err: withBindHint(err)}
	}
	return nil
}

// Listeners returns the group that receives requests.
func (s *Server) Listeners() *listener.Group { return s.listeners }

// Shutdown turns unready, keeps serving while load balancers take note, lets the
// requests in progress finish, and closes.
func (s *Server) Shutdown() {
	s.ready.Store(false)
	s.log.Info().Stringer("delay", s.settings.ShutdownDelay).Msg("shutting down")
	time.Sleep(s.settings.ShutdownDelay)

	ctx, cancel := context.WithTimeout(context.Background(), s.settings.ShutdownTimeout)
	defer cancel()
	s.listeners.Stop(ctx)
	if s.proxy.Drain(ctx) != nil {
		s.log.Warn().Msg("cutting off the requests that are still in progress after SHUTDOWN_TIMEOUT")
	}
	s.stop()
	s.log.Info().Msg("stopped")
	s.logQueue.Close()
}

// Close stops at once, but for a short wait on the log's reader.
func (s *Server) Close() {
	s.stop()
	s.logQueue.Close()
}

// stop closes the listeners first, and the store last.
func (s *Server) stop() {
	s.cancel()
	s.background.Wait()
	if s.listeners != nil {
		s.listeners.Close()
	}
	if s.upstreams != nil {
		s.upstreams.Close()
	}
	if s.proxy != nil {
		s.proxy.Close()
	}
	if s.listeners != nil {
		s.listeners.Wait()
	}
	if s.store != nil {
		_ = s.store.Close() // Every outcome has been written, or has failed to be.
	}
}
