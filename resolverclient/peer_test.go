// Post-quantum handshakes are too slow under the race detector.
//go:debug tlsmlkem=0

package resolverclient

import (
	"bytes"
	"context"
	"crypto/tls"
	"crypto/x509"
	"io"
	"log"
	"net"
	"net/http"
	"os"
	"slices"
	"sync"
	"testing"

	"github.com/miekg/dns"
	"go.uber.org/goleak"

	"github.com/sig0proxy/sig0proxy/internal/format/wire"
	"github.com/sig0proxy/sig0proxy/internal/testpeer"
)

func TestMain(m *testing.M) {
	testpeer.Overlap(8)
	goleak.VerifyTestMain(m)
}

var (
	streams    = []string{"tcp", "tls", "https", "https/1.1", "quic"}
	transports = append([]string{"udp"}, streams...)
)

// A packet is a message that a peer has received. It may be answered later.
type packet struct {
	msg    []byte
	from   string
	send   func([]byte)
	hangUp func()
}

func answer(p packet) { p.send(testpeer.Answer(p.msg)) }
func silence(packet)  {}

// A peer is an upstream. Unlike a [testpeer.Mock] it speaks every transport, and its
// script sees probes and sockets.
type peer struct {
	Address
	ca     *testpeer.CA
	config *tls.Config
	ctx    context.Context
	wg     sync.WaitGroup
	stop   func()

	mu     sync.Mutex
	script func(packet)
	seen   []packet
}

// downPeer has an address at which nothing listens until start.
func downPeer(t *testing.T, transport string, script func(packet)) *peer {
	p := &peer{script: script, ca: testpeer.NewCA(t)}
	p.config = &tls.Config{Certificates: []tls.Certificate{p.ca.Issue(t, "127.0.0.1", "dns.test").TLS}}
	switch transport {
	case "https":
		p.config.NextProtos = []string{"h2"}
	case "https/1.1":
		transport = "https"
	}
	p.Address = testpeer.Must(ParseAddress(transport + "://" + testpeer.FreeAddr(t).String()))
	return p
}

func newPeer(t *testing.T, transport string, script func(packet)) *peer {
	p := downPeer(t, transport, script)
	p.start(t)
	return p
}

func (p *peer) start(t *testing.T) {
	if p.IsQUIC() {
		p.serveQUIC(t, p.receiveStream)
		return
	}
	l := p.listen(t)
	if p.protocol == overHTTPS {
		server := &http.Server{Handler: p, ErrorLog: log.New(io.Discard, "", 0)}
		p.use(server, func() { _ = server.Serve(l) })
		return
	}
	if p.protocol == overUDP {
		p.serveDatagrams()
	}
	p.accept(l, func(conn net.Conn) {
		send := func(msg []byte) { _, _ = conn.Write(wire.AppendFrame(nil, msg)) }
		for msg, err := wire.ReadFrame(conn, nil); err == nil; msg, err = wire.ReadFrame(conn, nil) {
			hungUp := make(chan struct{}, 1)
			p.receive(packet{msg, conn.RemoteAddr().String(), send, func() { _ = conn.Close(); hungUp <- struct{}{} }})
			if len(hungUp) > 0 {
				return
			}
		}
	})
}

func (p *peer) begin(t *testing.T) {
	ctx, cancel := context.WithCancel(context.Background())
	p.ctx, p.stop = ctx, func() { cancel(); p.wg.Wait() }
	t.Cleanup(p.stop)
}

func (p *peer) listen(t *testing.T) net.Listener {
	p.begin(t)
	l := testpeer.Must(net.Listen("tcp", p.HostPort()))
	if p.IsEncrypted() {
		return tls.NewListener(l, p.config)
	}
	return l
}

// use runs work, and closes its socket when it ends or the peer stops.
func (p *peer) use(socket io.Closer, work func()) {
	ctx := p.ctx
	p.wg.Go(func() {
		defer socket.Close()
		defer context.AfterFunc(ctx, func() { _ = socket.Close() })()
		work()
	})
}

func (p *peer) accept(l net.Listener, serve func(net.Conn)) {
	p.use(l, func() {
		for {
			conn, err := l.Accept()
			if err != nil {
				return
			}
			p.use(conn, func() { serve(conn) })
		}
	})
}

func (p *peer) serveDatagrams() {
	conn := testpeer.Must(net.ListenPacket("udp", p.HostPort())).(*net.UDPConn)
	_ = conn.SetReadBuffer(4 << 20)
	p.use(conn, func() {
		for buf := make([]byte, wire.MaxSize); ; {
			n, from, err := conn.ReadFrom(buf)
			if err != nil {
				return
			}
			p.receive(packet{bytes.Clone(buf[:n]), "udp " + from.String(), func(msg []byte) { _, _ = conn.WriteTo(msg, from) }, func() {}})
		}
	})
}

func (p *peer) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	msg, err := io.ReadAll(r.Body)
	if err != nil || r.Method != http.MethodPost || r.URL.Path != "/dns-query" || r.Header.Get("Content-Type") != mediaType {
		w.WriteHeader(http.StatusBadRequest)
		return
	}
	replies := make(chan []byte, 8)
	p.receive(packet{msg, r.RemoteAddr, func(msg []byte) { replies <- msg }, func() { replies <- nil }})
	select {
	case reply := <-replies:
		if reply != nil {
			_, _ = w.Write(reply)
			return
		}
	case <-r.Context().Done():
	}
	panic(http.ErrAbortHandler)
}

func isProbe(msg []byte) bool { return bytes.Contains(msg, []byte(probePrefix)) }

func (p *peer) receive(pk packet) {
	p.mu.Lock()
	if !isProbe(pk.msg) {
		p.seen = append(p.seen, pk)
	}
	script := p.script
	p.mu.Unlock()
	script(pk)
}

func (p *peer) follow(script func(packet)) {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.script = script
}

// requests returns what has come, but for probes.
func (p *peer) requests() []packet {
	p.mu.Lock()
	defer p.mu.Unlock()
	return slices.Clone(p.seen)
}

func (p *peer) await(t *testing.T, count int) []packet {
	t.Helper()
	testpeer.Eventually(t, "requests to arrive", func() bool { return len(p.requests()) >= count })
	return p.requests()
}

// bySocket counts the requests from each of the client's sockets.
func (p *peer) bySocket() map[string]int {
	counts := map[string]int{}
	for _, pk := range p.requests() {
		counts[pk.from]++
	}
	return counts
}

// newClient trusts the peers' authorities, unless config says otherwise.
func newClient(t *testing.T, config Config, peers ...*peer) *Client {
	roots := x509.NewCertPool()
	for _, p := range peers {
		config.Upstreams = append(config.Upstreams, p.Address)
		roots.AppendCertsFromPEM(testpeer.Must(os.ReadFile(p.ca.File)))
	}
	if config.Roots == nil {
		config.Roots = func() *x509.CertPool { return roots }
	}
	if config.Timeout == 0 {
		config.Timeout = longTimeout
	}
	c := testpeer.Must(New(config))
	t.Cleanup(c.Close)
	return c
}

func query(name string) Query { return Query{Message: testpeer.Query(name, dns.TypeA)} }

func update() Query {
	return Query{Message: testpeer.Update("zone.test", "add a 60 A 192.0.2.1"), Once: true, Stream: true}
}

func acceptAll(Reply) error { return nil }

func ask(t *testing.T, c *Client, q Query) Reply {
	t.Helper()
	reply, err := c.Exchange(t.Context(), q, acceptAll)
	if err != nil {
		t.Fatal(err)
	}
	return reply
}

// A result is a call whose handler takes the first reply.
type result chan event

func begin(c *Client, q Query) result {
	r := make(result, 2)
	c.Start(&Call{Query: q, Handler: r})
	return r
}

func (result) Accept(Reply) bool { return true }

func (r result) Done(reply Reply, err error) {
	r <- event{reply: Reply{bytes.Clone(reply.Message), reply.Channel}, err: err}
}

func (r result) reply(t *testing.T) Reply {
	t.Helper()
	e := <-r
	if e.err != nil {
		t.Fatal(e.err)
	}
	return e.reply
}

// reach asks until p answers. On a busy machine a handshake can take too long.
func reach(t *testing.T, c *Client, q Query, p *peer) {
	t.Helper()
	testpeer.Eventually(t, "a reply from "+p.String(), func() bool { return ask(t, c, q).Upstream == p.String() })
}

func expectFrom(t *testing.T, reply Reply, p *peer) {
	t.Helper()
	if reply.Upstream != p.String() {
		t.Errorf("the reply is from %s, want %s", reply.Upstream, p)
	}
}
