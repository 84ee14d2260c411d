package resolverclient

import (
	"bytes"
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"io"
	"mime"
	"net"
	"net/http"
	"net/http/httptrace"
	"strconv"
	"strings"
	"sync/atomic"
	"time"

	"github.com/sig0proxy/sig0proxy/internal/format/wire"
)

const (
	mediaType = "application/dns-message"
	httpIdle  = 30 * time.Second
)

var errNoMatch = errors.New("the HTTP response held no acceptable reply")

// A web is the HTTP connections to one upstream.
type web struct {
	*http.Transport
	// dialledAt is when the last was made. It is guarded by the shard's lock.
	dialledAt time.Time
	replaced  atomic.Bool
}

func (s *shard) newWeb(u *upstream) *web {
	w := new(web)
	w.Transport = &http.Transport{
		DialTLSContext: func(context.Context, string, string) (net.Conn, error) {
			conn, _, err := s.dial(s.ctx, u)
			if err == nil {
				s.mu.Lock()
				w.dialledAt = time.Now()
				s.mu.Unlock()
			}
			return conn, err
		},
		ForceAttemptHTTP2:      true,
		DisableCompression:     true,
		MaxConnsPerHost:        oncePool,
		MaxIdleConnsPerHost:    oncePool,
		IdleConnTimeout:        httpIdle,
		MaxResponseHeaderBytes: readBuffer,
		HTTP2:                  &http.HTTP2Config{SendPingTimeout: streamIdle, PingTimeout: streamIdle},
	}
	return w
}

// replaceSilentWeb has the next posts dial anew, since net/http keeps using a connection
// that has gone silent. Those in progress may still be answered.
func (s *shard) replaceSilentWeb(b *bundle, now time.Time) {
	old := b.web
	if old.dialledAt.IsZero() || now.Sub(old.dialledAt) < stallTimeout/2 || !b.upstream.silentSince(now.Add(-stallTimeout)) {
		return
	}
	old.replaced.Store(true)
	s.wg.Go(old.CloseIdleConnections)
	for b.web = s.newWeb(b.upstream); len(b.queryLines) > 0; {
		s.retire(b.queryLines[0])
	}
}

// An httpsLink posts each message (RFC 8484). IDs stay random, though HTTP has no
// use for them: they are what ties a signed reply to this request and no earlier one.
type httpsLink struct {
	shard  *shard
	line   *line
	web    *web
	ctx    context.Context
	cancel context.CancelFunc
}

func (s *shard) openHTTPS(l *line) {
	ctx, cancel := context.WithCancel(s.ctx)
	l.link = httpsLink{s, l, l.bundle.web, ctx, cancel}
	l.channel = &Channel{Upstream: l.upstream.name, Stream: true, Certified: true}
}

func (k httpsLink) close() { k.cancel() }

func (httpsLink) recall(a *attempt) bool { return a.departure.decide(false) }

// A postBody is a message that has left once net/http has begun to read it.
type postBody struct {
	departure
	reader io.Reader
}

func (b *postBody) Read(p []byte) (int, error) {
	if !b.decide(true) {
		return 0, context.Canceled
	}
	return b.reader.Read(p)
}

func (k httpsLink) send(a *attempt) error {
	s, l, msg := k.shard, k.line, bytes.Clone(a.call.Message)
	body, id, deadline := &postBody{reader: bytes.NewReader(msg)}, a.id, a.call.deadline
	a.departure = &body.departure
	s.wg.Go(func() {
		ctx, cancel := context.WithDeadline(k.ctx, deadline)
		defer cancel()
		reply, connected := Reply{}, true // A panic says nothing against the upstream.
		err := s.guard.Try(func() (err error) {
			reply, connected, err = k.post(ctx, msg, body)
			return err
		})
		if k.web.replaced.Load() {
			k.web.CloseIdleConnections()
		}
		if err == nil {
			s.deliver(l, reply)
			return
		}
		s.mu.Lock()
		defer s.unlock()
		if a, waiting := l.ids.Find(id); waiting && a.departure == &body.departure && ctx.Err() == nil { // Timeouts are for expire.
			if !connected {
				s.markDown(l.upstream, err)
			}
			s.lose(a, err, time.Now())
		}
	})
	return nil
}

func (k httpsLink) post(ctx context.Context, msg []byte, body *postBody) (reply Reply, connected bool, err error) {
	var over atomic.Pointer[session]
	ctx = httptrace.WithClientTrace(ctx, &httptrace.ClientTrace{GotConn: func(info httptrace.GotConnInfo) {
		over.Store(info.Conn.(*tls.Conn).NetConn().(watchedConn).session)
	}})
	// It has no GetBody. With one, net/http posts again, without end, when the server resets
	// the stream with PROTOCOL_ERROR. That does not say that the request had no effect.
	request, err := http.NewRequestWithContext(ctx, http.MethodPost, k.line.upstream.name, body)
	if err != nil {
		return Reply{}, false, err
	}
	request.Host, request.ContentLength = k.shard.config.ServerName, int64(len(msg))
	request.Header.Set("Content-Type", mediaType)
	request.Header.Set("Accept", mediaType)
	response, err := k.web.RoundTrip(request) // Unlike http.Client, it follows no redirect.
	if err != nil {
		return Reply{}, over.Load() != nil, err
	}
	defer response.Body.Close()
	if reply.Message, err = readResponse(response, msg); err != nil {
		return Reply{}, true, err
	}
	reply.Channel = k.line.channel
	if age, via := parseAge(response.Header.Get("Age")), over.Load().channel; age > 0 || via.Keyed {
		own := *reply.Channel
		if own.Age = age; via.Keyed {
			own.PeerKey, own.Keyed, own.Certified = via.PeerKey, true, false
		}
		reply.Channel = &own
	}
	return reply, true, nil
}

func readResponse(response *http.Response, request []byte) ([]byte, error) {
	kind, _, _ := mime.ParseMediaType(response.Header.Get("Content-Type"))
	if response.StatusCode != http.StatusOK {
		return nil, fmt.Errorf("HTTP status %d with content type %q; is the path right?", response.StatusCode, kind)
	}
	reply, err := io.ReadAll(io.LimitReader(response.Body, wire.MaxSize+1))
	if err == nil && (len(reply) < wire.HeaderSize || len(reply) > wire.MaxSize || wire.ID(reply) != wire.ID(request) || !wire.Answers(reply, request)) {
		return nil, fmt.Errorf("%w, and has content type %q; is the path right?", errNoMatch, kind)
	}
	return reply, err
}

// parseAge takes the first of a list, and ignores what is no number (RFC 9111, 5.1).
func parseAge(header string) time.Duration {
	first, _, _ := strings.Cut(header, ",")
	seconds, _ := strconv.ParseUint(strings.TrimSpace(first), 10, 31) // One that is too large gives the largest.
	return time.Duration(seconds) * time.Second
}
