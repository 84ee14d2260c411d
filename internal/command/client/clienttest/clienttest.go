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
	"net"
	"net/netip"
	"sync"
	"testing"
	"time"

	"github.com/sig0proxy/sig0proxy/internal/format/wire"
	"github.com/sig0proxy/sig0proxy/internal/testpeer"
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
