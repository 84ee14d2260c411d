// Package clienttest serves scripted replies on loopback, for testing clients.
// A server calls its handler from one goroutine for each transport, and stops
// when the test ends.
package clienttest

import (
	"crypto"
	"crypto/rand"
	"crypto/tls"
	"crypto/x509"
	"io"
	"log"
	"net"
	"net/http"
	"net/http/httptest"
	"net/netip"
	"slices"
	"sync"
	"testing"
	"time"

	"github.com/miekg/dns"

	"github.com/sig0proxy/sig0proxy/internal/format/wire"
	"github.com/sig0proxy/sig0proxy/internal/testpeer"
	"github.com/sig0proxy/sig0proxy/sigzero"
)

// A Handler returns the messages to send for a request. A stream is then closed.
type Handler func(request []byte, stream bool) [][]byte

func must[T any](v T, err error) T {
	if err != nil {
		panic(err)
	}
	return v
}

// Serve answers over UDP and TCP.
func Serve(t testing.TB, h Handler) netip.AddrPort {
	addr := testpeer.FreeAddr(t)
	serveStreams(t, must(net.Listen("tcp", addr.String())), h)
	conn := must(net.ListenUDP("udp", net.UDPAddrFromAddrPort(addr)))
	untilClosed(t, conn, func() error {
		buf := make([]byte, wire.MaxSize)
		n, from, err := conn.ReadFromUDPAddrPort(buf)
		if err != nil {
			return err
		}
		for _, msg := range h(buf[:n], false) {
			_, _ = conn.WriteToUDPAddrPort(msg, from)
		}
		return nil
	})
	return addr
}

// ServeTLS answers over TLS.
func ServeTLS(t testing.TB, certificate tls.Certificate, h Handler) netip.AddrPort {
	listener := must(tls.Listen("tcp", "127.0.0.1:0", &tls.Config{Certificates: []tls.Certificate{certificate}}))
	serveStreams(t, listener, h)
	return netip.MustParseAddrPort(listener.Addr().String())
}

// ServeHTTPS answers with the first message at /dns-query, and redirects other
// paths there.
func ServeHTTPS(t testing.TB, certificate tls.Certificate, h Handler) netip.AddrPort {
	mux := http.NewServeMux()
	mux.Handle("/", http.RedirectHandler("/dns-query", http.StatusTemporaryRedirect))
	mux.HandleFunc("POST /dns-query", func(w http.ResponseWriter, r *http.Request) {
		w.Header().Set("Content-Type", r.Header.Get("Content-Type"))
		_, _ = w.Write(h(must(io.ReadAll(r.Body)), true)[0])
	})
	server := httptest.NewUnstartedServer(mux)
	server.EnableHTTP2, server.TLS = true, &tls.Config{Certificates: []tls.Certificate{certificate}}
	server.Config.ErrorLog = log.New(io.Discard, "", 0)
	server.StartTLS()
	t.Cleanup(server.Close)
	return netip.MustParseAddrPort(server.Listener.Addr().String())
}

func serveStreams(t testing.TB, listener net.Listener, h Handler) {
	untilClosed(t, listener, func() error {
		conn, err := listener.Accept()
		if err != nil {
			return err
		}
		defer conn.Close()
		if request, err := wire.ReadFrame(conn, nil); err == nil {
			for _, msg := range h(request, true) {
				_, _ = conn.Write(wire.AppendFrame(nil, msg))
			}
		}
		return nil
	})
}

func untilClosed(t testing.TB, socket io.Closer, serveOne func() error) {
	var wg sync.WaitGroup
	wg.Go(func() {
		for {
			if serveOne() != nil {
				return
			}
		}
	})
	t.Cleanup(func() {
		_ = socket.Close()
		wg.Wait()
	})
}

// Certificate returns a self-signed certificate.
func Certificate(key crypto.Signer, name string) tls.Certificate {
	template := &x509.Certificate{DNSNames: []string{name}, NotAfter: time.Now().Add(time.Hour)}
	der := must(x509.CreateCertificate(rand.Reader, template, template, key.Public(), key))
	return tls.Certificate{Certificate: [][]byte{der}, PrivateKey: key, Leaf: must(x509.ParseCertificate(der))}
}

// Reply returns a reply to request whose answers are given in zone-file notation.
func Reply(request []byte, rcode int, answers ...string) []byte {
	end := must(wire.QuestionEnd(request))
	reply := slices.Clone(request[:end])
	clear(reply[6:wire.HeaderSize])
	wire.SetFlags(reply, wire.FlagQR|wire.FlagAA|uint16(wire.Opcode(request)<<11|rcode))
	for _, text := range answers {
		rr := must(dns.NewRR(text))
		buf := make([]byte, dns.Len(rr)+1)
		reply = append(reply, buf[:must(dns.PackRR(rr, buf, 0, nil, false))]...)
		wire.AddCount(reply, wire.Answer, 1)
	}
	return reply
}

// Sign signs a reply, or the messages of a stream.
func Sign(signer sigzero.Signer, request []byte, messages ...[]byte) [][]byte {
	signed := [][]byte{must(signer.SignReply(messages[0], request))}
	for i, msg := range messages[1:] {
		signed = append(signed, must(signer.SignNext(msg, signed[i])))
	}
	return signed
}
