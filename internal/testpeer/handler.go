package testpeer

import (
	"crypto/tls"
	"io"
	"log"
	"net"
	"net/http"
	"net/http/httptest"
	"net/netip"
	"testing"
)

// A Handler returns the messages to send for a request. A stream is then closed. Unlike a
// [Script], it can serve every transport.
type Handler func(request []byte, stream bool) [][]byte

func (h Handler) script(p *Packet) {
	for _, msg := range h(p.Bytes, p.Stream) {
		p.Send(msg)
	}
	p.HangUp()
}

// Serve answers over UDP and TCP, as a [Mock], until the test ends.
func Serve(t testing.TB, h Handler) netip.AddrPort {
	t.Helper()
	return NewMock(t, h.script).Addr
}

// ServeTLS answers over TLS.
func ServeTLS(t testing.TB, certificate tls.Certificate, h Handler) netip.AddrPort {
	t.Helper()
	config := &tls.Config{Certificates: []tls.Certificate{certificate}}
	var s station
	s.open(t, func([]byte, net.Conn) {}, func(raw net.Conn) {
		conn := tls.Server(raw, config)
		s.read(conn, conn, h.script)
	})
	return s.Addr
}

// ServeHTTPS answers with the first message at /dns-query, and redirects other paths there.
func ServeHTTPS(t testing.TB, certificate tls.Certificate, h Handler) netip.AddrPort {
	mux := http.NewServeMux()
	mux.Handle("/", http.RedirectHandler("/dns-query", http.StatusTemporaryRedirect))
	mux.HandleFunc("POST /dns-query", func(w http.ResponseWriter, r *http.Request) {
		w.Header().Set("Content-Type", r.Header.Get("Content-Type"))
		_, _ = w.Write(h(Must(io.ReadAll(r.Body)), true)[0])
	})
	server := httptest.NewUnstartedServer(mux)
	server.EnableHTTP2, server.TLS = true, &tls.Config{Certificates: []tls.Certificate{certificate}}
	server.Config.ErrorLog = log.New(io.Discard, "", 0)
	server.StartTLS()
	t.Cleanup(server.Close)
	return netip.MustParseAddrPort(server.Listener.Addr().String())
}
