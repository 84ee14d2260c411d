package server

import (
	"fmt"
	"io"
	"log"
	"net"
	"net/http"
	"slices"
	"sync"
	"time"

	"github.com/sig0proxy/sig0proxy/internal/daemon/metrics"
	"github.com/sig0proxy/sig0proxy/internal/state/keylist"
)

const (
	maxHTTPConnections = 64
	httpTimeout        = 5 * time.Second
)

// serveHTTP serves the probes and the metrics, if they are asked for, until Close.
func (s *Server) serveHTTP() error {
	if s.settings.HTTPListen == "" {
		return nil
	}
	l, err := net.Listen("tcp", s.settings.HTTPListen)
	if err != nil {
		return err
	}
	mux := http.NewServeMux()
	mux.HandleFunc("GET /healthz", func(w http.ResponseWriter, _ *http.Request) { fmt.Fprintln(w, "ok") })
	mux.HandleFunc("GET /readyz", s.readyz)
	mux.Handle("GET /metrics", metrics.Handler(s.snapshot, s.guard))
	server := &http.Server{
		Handler: s.guarded(mux), ErrorLog: log.New(io.Discard, "", 0), MaxHeaderBytes: 8 << 10, ConnState: new(recentConns).note,
		ReadTimeout: httpTimeout, WriteTimeout: httpTimeout, IdleTimeout: httpTimeout,
	}
	s.background.Go(func() { _ = server.Serve(l) }) // It ends at Close.
	s.background.Go(func() {
		<-s.ctx.Done()
		_ = server.Close() // Nothing can be done about an error.
	})
	s.log.Info().Stringer("address", l.Addr()).Msg("serving probes and metrics")
	return nil
}

// guarded recovers a panic before net/http does, which would neither log nor count it.
func (s *Server) guarded(next http.Handler) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if s.guard.Do(func() { next.ServeHTTP(w, r) }) != nil {
			http.Error(w, "internal error", http.StatusInternalServerError)
		}
	})
}

// recentConns closes the oldest connection to make room for a new one. A probe that
// had to wait behind idle ones would get us restarted.
type recentConns struct {
	mu   sync.Mutex
	open []net.Conn
}

func (r *recentConns) note(c net.Conn, state http.ConnState) {
	r.mu.Lock()
	defer r.mu.Unlock()
	switch state {
	case http.StateNew:
		if r.open = append(r.open, c); len(r.open) > maxHTTPConnections {
			_ = r.open[0].Close() // Nothing can be done about an error.
			r.open = slices.Delete(r.open, 0, 1)
		}
	case http.StateClosed:
		r.open = slices.DeleteFunc(r.open, func(other net.Conn) bool { return other == c })
	}
}

func (s *Server) snapshot() metrics.Snapshot {
	m := metrics.Snapshot{
		Version: s.version, Ready: s.whyUnready() == nil, Proxy: s.proxy.Stats(),
		Upstreams: s.upstreams.health(), Keys: s.upstreams.keys.Stats(), MaxNames: s.settings.MaxNames,
	}
	m.ReplayUp, m.ReplayForgets = s.storeState()
	if ledger := s.storeHealth.ledger.Load(); ledger != nil {
		m.Ledger = *ledger
	}
	if s.answers != nil {
		m.Answers = s.answers.Stats()
	}
	if entries, known := s.store.MarkCount(); known {
		m.ReplayEntries, m.ReplayCapacity = entries, s.settings.ReplayCapacity
	}
	m.Connections, m.ConnectionsShed = s.listeners.Connections()
	m.RevokedKeys = s.keys.revoked.Len()
	if key := s.files().HostKey; key != nil {
		m.HostKey = new(keylist.Describe(key.Public()))
	}
	m.Signer = s.holderStats()
	m.Validation = s.upstreams.validation.snapshot()
	m.Proofs = simpleExpiries(s.files().SimpleProofs)
	m.Proofs = append(m.Proofs, s.upstreams.ownersExpiries()...)
	m.Panics, m.LogLinesDropped = s.panics.all.Load(), s.logQueue.Dropped()
	m.Issuers = s.issuers.Statuses()
	m.Reloads = *s.reloads.Load()
	return m
}
