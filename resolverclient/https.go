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
	mediaType    = "application/dns-message"
	httpIdle     = 30 * time.Second
	maxHTTPConns = 32
)

var errNoMatch = errors.New("the HTTP response held no acceptable reply")

// An httpClient is the HTTP connections to one upstream.
type httpClient struct {
	*http.Transport
	// dialledAt is when the last was made. It is guarded by the shard's lock.
	dialledAt time.Time
	replaced  atomic.Bool
}

func (s *shard) httpsTransport(u *upstream) *transport {
	client := s.newHTTPClient(u) // The variable is guarded by the shard's lock.
	return &transport{
		stream: true, depth: pipelineDepth,
		open: func(conn *connection) (link, error) {
			conn.channel = &Channel{Upstream: u.name, Stream: true, Certified: true}
			return s.newRequestLink(conn, &httpsRoundTripper{s, client, conn.channel}), nil
		},
		dialTransfer: func(context.Context, *upstream, *Query) (transferConn, *Channel, error) {
			return nil, nil, fmt.Errorf("%s: HTTPS cannot carry a zone transfer", u.name)
		},
		// net/http keeps using a connection that has gone silent, so later posts get a new
		// client. Those in progress may still be answered.
		onStall: func(p *pool, now time.Time) {
			if client.dialledAt.IsZero() || now.Sub(client.dialledAt) < stallTimeout/2 || !u.silentSince(now.Add(-stallTimeout)) {
				return
			}
			client.replaced.Store(true)
			s.wg.Go(client.CloseIdleConnections)
			client = s.newHTTPClient(u)
			s.retireAll(&p.conns)
		},
	}
}

func (s *shard) newHTTPClient(u *upstream) *httpClient {
	client := new(httpClient)
	client.Transport = &http.Transport{
		DialTLSContext: func(context.Context, string, string) (net.Conn, error) {
			conn, _, err := s.dial(s.ctx, u)
			if err == nil {
				s.mu.Lock()
				client.dialledAt = time.Now()
				s.mu.Unlock()
			}
			return conn, err
		},
		ForceAttemptHTTP2:      true,
		DisableCompression:     true,
		MaxConnsPerHost:        maxHTTPConns,
		MaxIdleConnsPerHost:    maxHTTPConns,
		IdleConnTimeout:        httpIdle,
		MaxResponseHeaderBytes: readBuffer,
		HTTP2:                  &http.HTTP2Config{SendPingTimeout: streamIdle, PingTimeout: streamIdle},
	}
	return client
}

// An httpsRoundTripper posts each message (RFC 8484). HTTP does not need the ID, but it stays
// random, because it ties a signed reply to this request and to no earlier one.
type httpsRoundTripper struct {
	shard   *shard
	client  *httpClient
	channel *Channel
}

// A postBody commits its request when net/http begins to read it.
type postBody struct {
	request *request
	reader  io.Reader
}

func (b postBody) Read(p []byte) (int, error) {
	if !b.request.commit() {
		return 0, context.Canceled
	}
	return b.reader.Read(p)
}

// An unreachableError is from a post that got no connection.
type unreachableError struct{ error }

func (e unreachableError) Unwrap() error { return e.error }

func (h *httpsRoundTripper) failed(a *attempt, cause error) {
	if unreachable, ok := errors.AsType[unreachableError](cause); ok {
		h.shard.markDown(a.conn.upstream, unreachable.error)
	}
}

func (h *httpsRoundTripper) roundTrip(ctx context.Context, r *request) (Reply, error) {
	ctx, cancel := context.WithDeadline(ctx, r.deadline)
	defer cancel()
	reply, err := h.post(ctx, r)
	if h.client.replaced.Load() {
		h.client.CloseIdleConnections()
	}
	return reply, err
}

func (h *httpsRoundTripper) post(ctx context.Context, r *request) (reply Reply, err error) {
	var used atomic.Pointer[session]
	ctx = httptrace.WithClientTrace(ctx, &httptrace.ClientTrace{GotConn: func(info httptrace.GotConnInfo) {
		used.Store(info.Conn.(*tls.Conn).NetConn().(sessionConn).session)
	}})
	// The post must have no GetBody. With one, net/http posts again, without end, when the server
	// resets the stream with PROTOCOL_ERROR. But such a request may have had its effect.
	post, err := http.NewRequestWithContext(ctx, http.MethodPost, h.channel.Upstream, postBody{r, bytes.NewReader(r.msg)})
	if err != nil {
		return Reply{}, unreachableError{err}
	}
	post.Host, post.ContentLength = h.shard.config.ServerName, int64(len(r.msg))
	post.Header.Set("Content-Type", mediaType)
	post.Header.Set("Accept", mediaType)
	response, err := h.client.RoundTrip(post) // Unlike http.Client, it follows no redirect.
	if err != nil && used.Load() == nil {
		return Reply{}, unreachableError{err}
	} else if err != nil {
		return Reply{}, err
	}
	defer response.Body.Close()
	if reply.Message, err = readResponse(response, r.msg); err != nil {
		return Reply{}, err
	}
	reply.Channel = h.channel
	if age, via := parseAge(response.Header.Get("Age")), used.Load().channel; age > 0 || via.Keyed {
		own := *h.channel
		own.Age = age
		if via.Keyed {
			own.PeerKey, own.Keyed, own.Certified = via.PeerKey, true, false
		}
		reply.Channel = &own
	}
	return reply, nil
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

// parseAge takes the first of a list, and ignores anything that is not a number (RFC 9111, 5.1).
func parseAge(header string) time.Duration {
	first, _, _ := strings.Cut(header, ",")
	seconds, _ := strconv.ParseUint(strings.TrimSpace(first), 10, 31) // One that is too large gives the largest.
	return time.Duration(seconds) * time.Second
}
