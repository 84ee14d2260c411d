package listener

import (
	"crypto/tls"
	"net"
	"sync/atomic"
	"testing"

	"github.com/quic-go/quic-go"

	"github.com/sig0proxy/sig0proxy/internal/format/doq"
	"github.com/sig0proxy/sig0proxy/internal/testpeer"
)

func TestAPanicInAHandshakeEndsOnlyItsConnection(t *testing.T) {
	testpeer.Each(t, []string{"tls", "https", "quic"}, func(t *testing.T, scheme string) {
		var reported atomic.Int64
		certificate := testpeer.NewCA(t).Issue(t, "127.0.0.1").TLS
		g := testpeer.Must(Listen(Config{
			Endpoints: []Endpoint{testpeer.Must(ParseEndpoint(scheme + "://127.0.0.1:0"))}, MaxConnections: 8, IdleTimeout: longTimeout,
			Guard: func(error) { reported.Add(1) },
			Certificate: func() *tls.Certificate {
				if reported.Load() == 0 {
					panic("in Certificate")
				}
				return &certificate
			},
		}))
		defer g.Wait()
		defer g.Close()
		shakeHands := func() error {
			addr, config := g.Endpoints()[0].Addr.String(), &tls.Config{InsecureSkipVerify: true, NextProtos: []string{"dot", "h2", doq.ALPN}}
			if scheme == "quic" {
				c, err := quic.DialAddr(t.Context(), addr, config, &quic.Config{HandshakeIdleTimeout: longTimeout})
				if err == nil {
					_ = c.CloseWithError(0, "")
				}
				return err
			}
			c, err := tls.Dial("tcp", addr, config)
			if err == nil {
				_ = c.Close()
			}
			return err
		}
		if first, second := shakeHands(), shakeHands(); first == nil || second != nil || reported.Load() != 1 {
			t.Errorf("got %v and then %v, with %d panics reported", first, second, reported.Load())
		}
	})
}

// A panickingListener panics in its first Accept.
type panickingListener struct {
	net.Listener
	panicked atomic.Bool
}

func (l *panickingListener) Accept() (net.Conn, error) {
	if !l.panicked.Swap(true) {
		panic("in Accept")
	}
	return l.Listener.Accept()
}

func TestAListenerOutlivesAPanic(t *testing.T) {
	t.Parallel()
	reported := make(chan error, 1)
	f, l := start(t, Config{Guard: func(err error) { reported <- err }}), testpeer.Must(net.Listen("tcp", "127.0.0.1:0"))
	testpeer.NoError(t, f.AddListener(&panickingListener{Listener: l}))
	testpeer.Contains(t, (<-reported).Error(), "in Accept")
	testpeer.Dial(t, "tcp", l.Addr().(*net.TCPAddr).AddrPort()).Expect(query("a."), "NOERROR")
}
