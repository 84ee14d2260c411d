package listener

import (
	"bytes"
	"context"
	"crypto/tls"
	"encoding/base64"
	"errors"
	"io"
	"log"
	"math"
	"mime"
	"net"
	"net/http"
	"strconv"
	"strings"
	"sync"
	"time"

	"github.com/miekg/dns"

	"github.com/sig0proxy/sig0proxy/internal/wire"
	"github.com/sig0proxy/sig0proxy/proxy"
)

const (
	mediaType = "application/dns-message"
	// maxHeaderBytes leaves room for a GET of any ordinary query.
	maxHeaderBytes = 16 << 10
	// maxWebRequests is the most HTTP requests, each a goroutine, on one endpoint.
	maxWebRequests = 1024
	maxStreams     = 256
)

type connKey struct{}

// A dohHandler serves RFC 8484 at one path.
type dohHandler struct {
	group *Group
	path  string
	slots chan struct{}
	// open is held, for reading, around each call of the Group's handler.
	open   sync.RWMutex
	closed bool
}

func (g *Group) serveHTTPS(l gate, path string) {
	handler := &dohHandler{group: g, path: path, slots: make(chan struct{}, maxWebRequests)}
	idle := g.config.IdleTimeout
	server := &http.Server{
		Handler: handler, TLSConfig: g.tlsConfig("h2", "http/1.1"),
		ReadHeaderTimeout: idle, ReadTimeout: idle, WriteTimeout: 2 * idle, IdleTimeout: idle, MaxHeaderBytes: maxHeaderBytes,
		HTTP2: &http.HTTP2Config{MaxConcurrentStreams: maxStreams, MaxReadFrameSize: 16 << 10, MaxReceiveBufferPerConnection: 128 << 10},
		// Strangers' failed handshakes are not news, and would be an unbounded log.
		ErrorLog: log.New(io.Discard, "", 0),
		ConnContext: func(ctx context.Context, c net.Conn) context.Context {
			return context.WithValue(ctx, connKey{}, c.(*tls.Conn).NetConn())
		},
	}
	g.web = append(g.web, webServer{server, handler})
	g.readers.Go(func() { _ = server.ServeTLS(l, "", "") }) // It ends only when l is closed.
}

type webServer struct {
	*http.Server
	handler *dohHandler
}

// close returns once the Group's handler can no longer be called from here.
func (s webServer) close() {
	_ = s.Close() // Its connections are being closed anyway.
	s.handler.open.Lock()
	defer s.handler.open.Unlock()
	s.handler.closed = true
}

func (h *dohHandler) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	select {
	case h.slots <- struct{}{}:
		defer func() { <-h.slots }()
	default:
		http.Error(w, "too many requests in progress", http.StatusServiceUnavailable)
		return
	}
	request, status := h.readRequest(w, r)
	if status != http.StatusOK {
		http.Error(w, http.StatusText(status), status)
		return
	}
	reply := h.ask(r.Context().Value(connKey{}).(*conn), request)
	if reply == nil {
		http.Error(w, "not a DNS request", http.StatusBadRequest)
		return
	}
	w.Header().Set("Content-Type", mediaType)
	w.Header().Set("Content-Length", strconv.Itoa(len(reply)))
	w.Header().Set("Cache-Control", cacheControl(request, reply, h.group.config.SIGZEROType))
	_, _ = w.Write(reply) //nolint:gosec // A DNS message, declared as one. A client that has left needs no more.
}

func (h *dohHandler) readRequest(w http.ResponseWriter, r *http.Request) (msg []byte, status int) {
	var err error
	switch {
	case r.URL.Path != h.path:
		return nil, http.StatusNotFound
	case r.Method == http.MethodGet:
		msg, err = base64.RawURLEncoding.DecodeString(strings.TrimRight(r.URL.Query().Get("dns"), "="))
	case r.Method == http.MethodPost:
		if kind, _, _ := mime.ParseMediaType(r.Header.Get("Content-Type")); kind != mediaType {
			return nil, http.StatusUnsupportedMediaType
		}
		msg, err = io.ReadAll(http.MaxBytesReader(w, r.Body, wire.MaxSize))
	default:
		w.Header().Set("Allow", "GET, POST")
		return nil, http.StatusMethodNotAllowed
	}
	if _, tooLarge := errors.AsType[*http.MaxBytesError](err); tooLarge {
		return nil, http.StatusRequestEntityTooLarge
	} else if err != nil {
		return nil, http.StatusBadRequest
	}
	return msg, http.StatusOK
}

func (h *dohHandler) ask(c *conn, request []byte) []byte {
	c.touch(time.Now())
	c.requests.Add(1)
	defer c.requests.Add(-1)
	client := webClient{c.client, make(chan []byte, 1)}
	h.open.RLock()
	if h.closed {
		client.Reply(nil)
	} else {
		h.group.config.Handler.Serve(client, request)
	}
	h.open.RUnlock()
	return <-client.reply
}

type webClient struct {
	source proxy.Source
	reply  chan []byte
}

func (c webClient) Source() proxy.Source { return c.source }
func (c webClient) Reply(msg []byte)     { c.reply <- bytes.Clone(msg) }

// cacheControl lets an answer be kept for its least TTL (RFC 8484, 5.1), unless it is
// signed or privileged: those belong to one request.
func cacheControl(request, reply []byte, sigzeroType uint16) string {
	var q, a wire.Message
	if q.Scan(request, sigzeroType) != nil || a.Scan(reply, sigzeroType) != nil || q.IsPrivileged() ||
		q.Signatures+a.Signatures > 0 || a.Rcode() != dns.RcodeSuccess && a.Rcode() != dns.RcodeNameError {
		return "no-store"
	}
	age := uint32(math.MaxUint32)
	for r := range a.Records() {
		if minimum, ok := a.NegativeTTL(r); ok && r.Section == wire.Authority {
			age = min(age, minimum)
		}
		if r.Type != dns.TypeOPT {
			age = min(age, r.TTL)
		}
	}
	if age > math.MaxInt32 {
		age = 0
	}
	return "max-age=" + strconv.Itoa(int(age))
}
