package resolverclient

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/http/httptrace"
	"strconv"
	"strings"
	"sync/atomic"
	"time"

	"github.com/sig0proxy/sig0proxy/internal/wire"
)

const (
	mediaType = "application/dns-message"
	httpIdle  = 30 * time.Second
)

var errNoMatch = errors.New("the HTTP response held no acceptable reply")

func (c *Client) newTransport(u *upstream) *http.Transport {
	return &http.Transport{
		DialTLSContext: func(context.Context, string, string) (net.Conn, error) {
			conn, _, err := c.dial(c.ctx, u)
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
}

// An httpsLink posts each message (RFC 8484). IDs stay random, though HTTP has no
// use for them: they are what ties a signed reply to this request and no earlier one.
type httpsLink struct {
	client *Client
	line   *line
	ctx    context.Context
	cancel context.CancelFunc
}

func (c *Client) openHTTPS(l *line) {
	ctx, cancel := context.WithCancel(c.ctx)
	l.link = httpsLink{c, l, ctx, cancel}
	l.channel = &Channel{Upstream: l.upstream.name, Stream: true, Certified: true}
}

func (k httpsLink) close() { k.cancel() }

func (k httpsLink) send(msg []byte) error {
	c, l, id := k.client, k.line, wire.ID(msg)
	a, _ := l.ids.Find(id)
	sent, deadline, channel := *a, a.call.deadline, l.channel
	msg = bytes.Clone(msg)
	c.wg.Go(func() {
		ctx, cancel := context.WithDeadline(k.ctx, deadline)
		defer cancel()
		reply, age, err := k.post(ctx, msg)
		if err == nil && (len(reply) < wire.HeaderSize || len(reply) > wire.MaxSize || wire.ID(reply) != id || !wire.Answers(reply, msg)) {
			err = errNoMatch
		}
		if err == nil {
			c.deliver(l, Reply{reply, channel.aged(age)})
			return
		}
		c.mu.Lock()
		defer c.unlock()
		if a, waiting := l.ids.Find(id); waiting && *a == sent {
			if errors.Is(err, ErrNotSent) {
				c.markDown(l.upstream, err)
			}
			c.lose(a, err, time.Now())
		}
	})
	return nil
}

func (k httpsLink) post(ctx context.Context, msg []byte) (reply []byte, age time.Duration, err error) {
	var connected atomic.Bool
	ctx = httptrace.WithClientTrace(ctx, &httptrace.ClientTrace{GotConn: func(httptrace.GotConnInfo) { connected.Store(true) }})
	u := k.line.upstream
	request, err := http.NewRequestWithContext(ctx, http.MethodPost, u.name, bytes.NewReader(msg))
	if err != nil {
		return nil, 0, fmt.Errorf("%w: %w", ErrNotSent, err)
	}
	// With it, net/http posts again, without end, when the server resets the stream with
	// PROTOCOL_ERROR. That does not say that the request had no effect.
	request.GetBody = nil
	request.Host = k.client.config.ServerName
	request.Header.Set("Content-Type", mediaType)
	request.Header.Set("Accept", mediaType)
	response, err := u.http.RoundTrip(request) // Unlike http.Client, it follows no redirect.
	if err != nil && !connected.Load() {
		return nil, 0, fmt.Errorf("%w: %w", ErrNotSent, err)
	} else if err != nil {
		return nil, 0, err
	}
	defer response.Body.Close()
	if response.StatusCode != http.StatusOK {
		return nil, 0, fmt.Errorf("HTTP status %d", response.StatusCode)
	}
	reply, err = io.ReadAll(io.LimitReader(response.Body, wire.MaxSize+1))
	return reply, parseAge(response.Header.Get("Age")), err
}

// parseAge takes the first of a list, and ignores what is no number (RFC 9111, 5.1).
func parseAge(header string) time.Duration {
	first, _, _ := strings.Cut(header, ",")
	seconds, _ := strconv.ParseUint(strings.TrimSpace(first), 10, 31) // One that is too large gives the largest.
	return time.Duration(seconds) * time.Second
}

// aged leaves c as it is, since replies share it.
func (c *Channel) aged(age time.Duration) *Channel {
	if age == 0 {
		return c
	}
	aged := *c
	aged.Age = age
	return &aged
}
