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

	"github.com/sig0proxy/sig0proxy/internal/format/wire"
	"github.com/sig0proxy/sig0proxy/internal/state/budget"
	"github.com/sig0proxy/sig0proxy/proxy"
)

const (
	mediaType = "application/dns-message"
	// maxHeaderBytes leaves room for a GET of any ordinary query.
	maxHeaderBytes = 4 << 10
	// maxWebRequests is the most HTTP requests that wait for an answer, each a goroutine.
	maxWebRequests = 512
	maxStreams     = 128
)

type connKey struct{}

// A dohHandler serves RFC 8484 at one path.
type dohHandler struct {
	group *Group
	path  string
	// open is held, for reading, around each call of the Group's handler.
	open   sync.RWMutex
	closed bool
}

func (g *Group) serveHTTPS(l gate, path string) {
	handler := &dohHandler{group: g, path: path}
	idle := g.config.IdleTimeout
	server := &http.Server{
		Handler: handler, Protocols: new(http.Protocols), DisableGeneralOptionsHandler: true,
		ReadHeaderTimeout: idle, ReadTimeout: idle, WriteTimeout: 2 * idle, IdleTimeout: idle, MaxHeaderBytes: maxHeaderBytes,
		HTTP2: &http.HTTP2Config{
			MaxConcurrentStreams: maxStreams, MaxReadFrameSize: 16 << 10, MaxReceiveBufferPerConnection: 128 << 10, WriteByteTimeout: idle,
		},
		// Strangers' mistakes are not news, and would be an unbounded log.
		ErrorLog: log.New(io.Discard, "", 0),
		ConnContext: func(ctx context.Context, c net.Conn) context.Context {
			return context.WithValue(ctx, connKey{}, c.(*webConn).raw)
		},
	}
	server.Protocols.SetHTTP1(true)
	server.Protocols.SetUnencryptedHTTP2(true) // The gate has seen to TLS.
	secure := webGate{l, g.tlsConfig("h2", "http/1.1")}
	g.web = append(g.web, webServer{server, handler})
	g.readers.Go(func() { _ = server.Serve(secure) }) // It ends only when l is closed.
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

// ServeHTTP recovers a panic before net/http does, which would tell nobody.
func (h *dohHandler) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	if h.group.config.Guard.Do(func() { h.serve(w, r) }) != nil {
		http.Error(w, http.StatusText(http.StatusInternalServerError), http.StatusInternalServerError)
	}
}

func (h *dohHandler) serve(w http.ResponseWriter, r *http.Request) {
	x := webExchange{dohHandler: h, conn: r.Context().Value(connKey{}).(*conn), w: w, control: http.NewResponseController(w)}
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

// A webExchange is one HTTP request. While it waits for the client, its memory counts
// as held by the connection; while it waits for an answer, it takes up a slot.
type webExchange struct {
	*dohHandler
	conn    *conn
	w       http.ResponseWriter
	control *http.ResponseController
	size    int // What the connection holds for it from the start.
	// fromPage means that it has one of the listed origins.
	fromPage bool
}

func (x webExchange) receive(r *http.Request) (msg []byte, status int) {
	body := &heldReader{ReadCloser: r.Body, conn: x.conn}
	defer func() { x.conn.hold(-body.held) }()
	defer x.conn.settle()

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
	case x.fromPage && !x.fitForPages(msg):
		return nil, http.StatusForbidden
	}
	return msg, http.StatusOK
}

// A heldReader counts a body as held, since other streams settle the connection.
type heldReader struct {
	io.ReadCloser
	conn *conn
	held int
}

func (r *heldReader) Read(b []byte) (int, error) {
	n, err := r.ReadCloser.Read(b)
	r.held += n
	r.conn.hold(n)
	return n, err
}

func (x webExchange) ask(request []byte) (reply []byte, status int) {
	slot := x.group.webSlots.For(budget.Source{Addr: x.conn.client.Addr.Addr(), Proven: x.conn.client.Proven})
	if !slot.Grow(1) {
		return nil, http.StatusServiceUnavailable
	}
	defer slot.Release()
	x.conn.beginRequest()
	defer x.conn.endRequest()
	x.conn.hold(-x.size)
	defer x.conn.hold(x.size)
	_ = x.control.SetWriteDeadline(time.Time{}) // The time that an answer takes is not the client's.

	client := webClient{x.conn.client, make(chan []byte, 1)}
	x.handOn(client, request)
	if reply = <-client.reply; reply == nil {
		return nil, http.StatusBadRequest
	}
	return reply, http.StatusOK
}

func (h *dohHandler) handOn(client webClient, request []byte) {
	h.open.RLock()
	defer h.open.RUnlock()
	if h.closed {
		client.Reply(nil)
		return
	}
	h.group.config.Handler.Serve(client, request)
}

// respond ignores errors: a client that has left needs no more.
func (x webExchange) respond(status int, contentType, caching string, body []byte) {
	x.conn.hold(len(body))
	defer x.conn.hold(-len(body))
	_ = x.control.SetWriteDeadline(time.Now().Add(x.group.config.IdleTimeout))
	x.w.Header().Set("Content-Type", contentType)
	x.w.Header().Set("Content-Length", strconv.Itoa(len(body)))
	x.w.Header().Set("Cache-Control", caching)
	x.w.WriteHeader(status)
	_, _ = x.w.Write(body)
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
	// Without an SOA, nothing says how long an absence holds. An SOA is asked for to see a change.
	if !complete || q.QType == dns.TypeSOA {
		age = 0
	}
	return "max-age=" + strconv.Itoa(int(age))
}
