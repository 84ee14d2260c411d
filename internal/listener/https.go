package listener

import (
	"bytes"
	"context"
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

	"github.com/sig0proxy/sig0proxy/internal/base/budget"
	"github.com/sig0proxy/sig0proxy/internal/format/wire"
	"github.com/sig0proxy/sig0proxy/proxy"
)

const (
	mediaType = "application/dns-message"
	// maxHeaderBytes leaves room for a GET of any ordinary query.
	maxHeaderBytes = 4 << 10
	// maxHTTPRequests is the most HTTP requests that wait for an answer. Each has a goroutine.
	maxHTTPRequests = 512
	maxStreams      = 128
)

type connKey struct{}

// A dohHandler serves RFC 8484 at one path.
type dohHandler struct {
	group *Group
	path  string
	// open is read-locked around each call of the Group's handler.
	open   sync.RWMutex
	closed bool
}

func (g *Group) serveHTTPS(l countingListener, path string) {
	handler := &dohHandler{group: g, path: path}
	idle := g.config.IdleTimeout
	server := &http.Server{
		Handler: handler, Protocols: new(http.Protocols), DisableGeneralOptionsHandler: true,
		ReadHeaderTimeout: idle, ReadTimeout: idle, WriteTimeout: 2 * idle, IdleTimeout: idle, MaxHeaderBytes: maxHeaderBytes,
		HTTP2: &http.HTTP2Config{
			MaxConcurrentStreams: maxStreams, MaxReadFrameSize: 16 << 10, MaxReceiveBufferPerConnection: 128 << 10, WriteByteTimeout: idle,
		},
		// Anyone can cause these errors, so logging them could flood the log.
		ErrorLog: log.New(io.Discard, "", 0),
		ConnContext: func(ctx context.Context, c net.Conn) context.Context {
			return context.WithValue(ctx, connKey{}, c.(*httpConn).raw)
		},
	}
	server.Protocols.SetHTTP1(true)
	server.Protocols.SetUnencryptedHTTP2(true) // The listener handles TLS.
	secure := httpListener{l, g.tlsConfig("h2", "http/1.1")}
	g.httpServers = append(g.httpServers, dohServer{server, handler})
	g.readers.Go(func() { _ = server.Serve(secure) }) // It ends only when l is closed.
}

type dohServer struct {
	*http.Server
	handler *dohHandler
}

// close returns once the Group's handler can no longer be called from here.
func (s dohServer) close() {
	_ = s.Close() // Its connections are being closed anyway.
	s.handler.open.Lock()
	defer s.handler.open.Unlock()
	s.handler.closed = true
}

// ServeHTTP recovers a panic before net/http does, which would not report it.
func (h *dohHandler) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	if h.group.config.Guard.Do(func() { h.serve(w, r) }) != nil {
		http.Error(w, http.StatusText(http.StatusInternalServerError), http.StatusInternalServerError)
	}
}

func (h *dohHandler) serve(w http.ResponseWriter, r *http.Request) {
	x := httpExchange{dohHandler: h, conn: r.Context().Value(connKey{}).(*tcpConn), w: w, control: http.NewResponseController(w)}
	x.conn.used.Store(true)
	if r.ProtoMajor == 2 {
		x.size = streamSize
	}
	x.fromPage = x.shareWithOrigin(r)
	request, status := x.receive(r)
	var reply []byte
	if status == http.StatusOK {
		reply, status = x.ask(request)
	}
	switch status {
	case http.StatusOK:
		x.respond(status, mediaType, cacheControl(request, reply, h.group.config.SIGZEROType), reply)
	case http.StatusNoContent:
		w.WriteHeader(status)
	default:
		x.respond(status, "text/plain", "no-store", []byte(http.StatusText(status)+"\n"))
	}
}

// An httpExchange is one HTTP request. While it waits for the client, its memory counts as
// buffered. While it waits for an answer, it counts against maxHTTPRequests instead.
type httpExchange struct {
	*dohHandler
	conn    *tcpConn
	w       http.ResponseWriter
	control *http.ResponseController
	size    int // The bytes that the connection has already counted for it.
	// fromPage means that it has one of the listed origins.
	fromPage bool
}

func (x httpExchange) receive(r *http.Request) (msg []byte, status int) {
	body := &countedBody{ReadCloser: r.Body, conn: x.conn}
	defer func() { x.conn.addBuffered(-body.count) }()
	defer x.conn.finishReading()

	var err error
	switch {
	case r.URL.Path != x.path:
		return nil, http.StatusNotFound
	case r.Method == http.MethodOptions && x.fromPage:
		return nil, x.preflight()
	case r.Method == http.MethodGet:
		msg, err = base64.RawURLEncoding.DecodeString(strings.TrimRight(r.URL.Query().Get("dns"), "="))
	case r.Method == http.MethodPost:
		if kind, _, _ := mime.ParseMediaType(r.Header.Get("Content-Type")); kind != mediaType {
			return nil, http.StatusUnsupportedMediaType
		}
		msg, err = io.ReadAll(http.MaxBytesReader(x.w, body, wire.MaxSize))
	default:
		x.w.Header().Set("Allow", "GET, POST")
		return nil, http.StatusMethodNotAllowed
	}
	switch _, tooLarge := errors.AsType[*http.MaxBytesError](err); {
	case tooLarge:
		return nil, http.StatusRequestEntityTooLarge
	case err != nil:
		return nil, http.StatusBadRequest
	case x.fromPage && !x.allowedForPages(msg):
		return nil, http.StatusForbidden
	}
	return msg, http.StatusOK
}

// A countedBody counts a body as buffered. The connection's own count will not do,
// because any other stream's request resets it.
type countedBody struct {
	io.ReadCloser
	conn  *tcpConn
	count int
}

func (r *countedBody) Read(b []byte) (int, error) {
	n, err := r.ReadCloser.Read(b)
	r.count += n
	r.conn.addBuffered(n)
	return n, err
}

func (x httpExchange) ask(request []byte) (reply []byte, status int) {
	share := x.group.httpRequests.For(budget.Source{Addr: x.conn.client.Addr.Addr(), Proven: x.conn.client.Proven})
	if !share.Grow(1) {
		return nil, http.StatusServiceUnavailable
	}
	defer share.Release()
	x.conn.beginRequest()
	defer x.conn.endRequest()
	x.conn.addBuffered(-x.size)
	defer x.conn.addBuffered(x.size)
	_ = x.control.SetWriteDeadline(time.Time{}) // The client is not to blame for a slow answer.

	client := dohClient{x.conn.client, make(chan []byte, 1)}
	x.callHandler(client, request)
	if reply = <-client.reply; reply == nil {
		return nil, http.StatusBadRequest
	}
	return reply, http.StatusOK
}

func (h *dohHandler) callHandler(client dohClient, request []byte) {
	h.open.RLock()
	defer h.open.RUnlock()
	if h.closed {
		client.Reply(nil)
		return
	}
	h.group.config.Handler.Serve(client, request)
}

// respond ignores errors: a client that has left needs no more.
func (x httpExchange) respond(status int, contentType, caching string, body []byte) {
	x.conn.addBuffered(len(body))
	defer x.conn.addBuffered(-len(body))
	_ = x.control.SetWriteDeadline(time.Now().Add(x.group.config.IdleTimeout))
	x.w.Header().Set("Content-Type", contentType)
	x.w.Header().Set("Content-Length", strconv.Itoa(len(body)))
	x.w.Header().Set("Cache-Control", caching)
	x.w.WriteHeader(status)
	_, _ = x.w.Write(body)
}

type dohClient struct {
	source proxy.Source
	reply  chan []byte
}

func (c dohClient) Source() proxy.Source { return c.source }
func (c dohClient) Reply(msg []byte)     { c.reply <- bytes.Clone(msg) }

// cacheControl lets an answer be kept for its least TTL (RFC 8484, 5.1), unless it is
// signed or privileged: those belong to one request.
func cacheControl(request, reply []byte, sigzeroType uint16) string {
	var q, a wire.Message
	if q.Scan(request, sigzeroType) != nil || a.Scan(reply, sigzeroType) != nil || q.IsPrivileged() ||
		q.Signatures+a.Signatures > 0 || a.Rcode() != dns.RcodeSuccess && a.Rcode() != dns.RcodeNameError {
		return "no-store"
	}
	age, complete := uint32(math.MaxInt32), false
	for r := range a.Records() {
		if minimum, ok := a.NegativeTTL(r); ok && r.Section == wire.Authority {
			age, complete = min(age, minimum), true
		}
		complete = complete || r.Section == wire.Answer && r.Type == q.QType
		if r.Type != dns.TypeOPT {
			age = min(age, uint32(max(0, int32(r.TTL)))) // RFC 2181, 8
		}
	}
	// Without an SOA, nothing says how long a denial may be kept. Clients ask for an SOA to see changes.
	if !complete || q.QType == dns.TypeSOA {
		age = 0
	}
	return "max-age=" + strconv.Itoa(int(age))
}
