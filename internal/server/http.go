package server

import (
	"context"
	"fmt"
	"io"
	"log"
	"net"
	"net/http"
	"time"

	"golang.org/x/net/netutil"

	"github.com/sig0proxy/sig0proxy/internal/metrics"
)

const (
	maxHTTPConnections = 256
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
	mux.Handle("GET /metrics", metrics.Handler(s.snapshot))
	server := &http.Server{
		Handler: mux, ErrorLog: log.New(io.Discard, "", 0), MaxHeaderBytes: 8 << 10,
		ReadTimeout: httpTimeout, WriteTimeout: httpTimeout, IdleTimeout: httpTimeout,
	}
	s.background.Go(func() { _ = server.Serve(netutil.LimitListener(l, maxHTTPConnections)) }) // It ends at Close.
	s.background.Go(func() {
		<-s.ctx.Done()
		_ = server.Close() // Nobody is left to tell.
	})
	s.log.Info().Stringer("address", l.Addr()).Msg("serving probes and metrics")
	return nil
}

// readyz does not depend on the upstreams or the replay store. Every replica shares
// those, and taking all out of service would turn a clear SERVFAIL into silence.
func (s *Server) readyz(w http.ResponseWriter, _ *http.Request) {
	if !s.ready.Load() {
		http.Error(w, "not ready", http.StatusServiceUnavailable)
		return
	}
	fmt.Fprintln(w, "ok")
}

func (s *Server) snapshot() metrics.Snapshot {
	ctx, cancel := context.WithTimeout(s.ctx, storeTimeout)
	defer cancel()
	m := metrics.Snapshot{
		Version: s.version, Ready: s.ready.Load(), Proxy: s.proxy.Stats(),
		Upstreams: s.upstreams.health(), Keys: s.upstreams.keys.Stats(), ReplayUp: s.replay.Ping(ctx) == nil,
	}
	if s.answers != nil {
		m.Answers = s.answers.Stats()
	}
	if entries, known := s.replay.Len(); known {
		m.ReplayEntries, m.ReplayCapacity = entries, s.settings.ReplayCapacity
	}
	m.Connections, m.ConnectionsShed = s.listeners.Connections()
	s.reloading.Lock()
	defer s.reloading.Unlock()
	m.Reloads = s.reloads
	return m
}
