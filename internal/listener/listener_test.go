// Post-quantum handshakes are too slow under the race detector.
//go:debug tlsmlkem=0

package listener

import (
	"bytes"
	"cmp"
	"context"
	"crypto/tls"
	"errors"
	"io"
	"net"
	"net/netip"
	"os"
	"slices"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/miekg/dns"
	"go.uber.org/goleak"

	"github.com/sig0proxy/sig0proxy/internal/format/wire"
	"github.com/sig0proxy/sig0proxy/internal/testpeer"
	"github.com/sig0proxy/sig0proxy/proxy"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

// longTimeout is long because it matters only on failure.
const longTimeout = 60 * time.Second

type handlerFunc func(proxy.Client, []byte)

func (f handlerFunc) Serve(c proxy.Client, msg []byte) { f(c, msg) }

// A fixture answers each request at once, with the client's address in a TXT record.
// Queries for "slow" wait in pending, and those for "big" get the largest reply.
type fixture struct {
	*Group
	t       *testing.T
	ca      *testpeer.CA
	pending chan func()
}

func start(t *testing.T, config Config, endpoints ...string) *fixture {
	t.Helper()
	f := &fixture{t: t, ca: testpeer.NewCA(t), pending: make(chan func(), 4096)}
	certificate := f.ca.Issue(t, "127.0.0.1", "::1").TLS
	config.Certificate = func() *tls.Certificate { return &certificate }
	config.MaxConnections, config.IdleTimeout = cmp.Or(config.MaxConnections, 1024), cmp.Or(config.IdleTimeout, 2*longTimeout)
	if config.Handler == nil {
		config.Handler = f
	}
	for _, e := range endpoints {
		config.Endpoints = append(config.Endpoints, testpeer.Must(ParseEndpoint(e)))
	}
	f.Group = testpeer.Must(Listen(config))
	t.Cleanup(func() {
		f.Close()
		f.release(len(f.pending))
		f.Wait()
		f.awaitOpen(0)
		if f.conns.weight != 0 || f.conns.buffered.Load() != 0 {
			t.Errorf("no connections weigh %d and buffer %d bytes", f.conns.weight, f.conns.buffered.Load())
		}
	})
	return f
}

func describe(s proxy.Source) string {
	return s.Transport.String() + " " + s.Addr.Addr().String() + map[bool]string{true: " proven"}[s.Proven]
}

func (f *fixture) Serve(c proxy.Client, msg []byte) {
	if _, err := wire.QuestionEnd(msg); err != nil {
		c.Reply(nil)
		return
	}
	reply := testpeer.Reply(msg, dns.RcodeSuccess, `. 60 TXT "`+describe(c.Source())+`"`)
	if bytes.Contains(msg, []byte("big")) {
		reply = testpeer.WithSize(reply, wire.Answer, wire.MaxSize)
	}
	if bytes.Contains(msg, []byte("slow")) {
		f.pending <- func() { c.Reply(reply) }
	} else {
		c.Reply(reply)
	}
}

func (f *fixture) release(count int) {
	for range count {
		(<-f.pending)()
	}
}

func (f *fixture) await(what string, done func() bool) {
	f.t.Helper()
	testpeer.Eventually(f.t, what, done)
}

func (f *fixture) awaitPending(count int) {
	f.t.Helper()
	f.await("requests to arrive", func() bool { return len(f.pending) >= count })
}

func (f *fixture) awaitOpen(count int) {
	f.t.Helper()
	f.await("connections to open or close", func() bool { open, _ := f.Connections(); return open == count })
}

func (f *fixture) dialRaw(network string) net.Conn {
	c := testpeer.Must(net.Dial(network, f.endpoints[0].Addr.String()))
	f.t.Cleanup(func() { _ = c.Close() })
	_ = c.SetDeadline(time.Now().Add(longTimeout))
	return c
}

func (f *fixture) secure(c net.Conn, protocols ...string) net.Conn {
	if !f.endpoints[0].Encrypted() {
		return c
	}
	return tls.Client(c, &tls.Config{RootCAs: f.ca.Pool, ServerName: "127.0.0.1", NextProtos: protocols})
}

func (f *fixture) dial() net.Conn { return f.secure(f.dialRaw("tcp")) }

func query(name string) []byte { return testpeer.Query(name, dns.TypeTXT) }

func send(c net.Conn, names ...string) {
	var frames []byte
	for _, name := range names {
		frames = wire.AppendFrame(frames, query(name))
	}
	_, _ = c.Write(frames)
}

func receive(t *testing.T, c net.Conn) (name, source string) {
	t.Helper()
	msg, err := wire.ReadFrame(c, nil)
	if err != nil {
		t.Fatal(err)
	}
	return testpeer.Unpack(msg).Question[0].Name, sourceIn(msg)
}

func sourceIn(reply []byte) string { return testpeer.Unpack(reply).Answer[0].(*dns.TXT).Txt[0] }

func roundTrip(t *testing.T, c net.Conn) (source string) {
	t.Helper()
	send(c, "a.")
	_, source = receive(t, c)
	return source
}

func datagramTrip(t *testing.T, c net.Conn, header []byte) (source string) {
	t.Helper()
	_, _ = c.Write(append(header, query("a.")...))
	buf := make([]byte, 512)
	return sourceIn(buf[:testpeer.Must(c.Read(buf))])
}

// expectClosed reads to the end, and returns how much came.
func expectClosed(t *testing.T, c net.Conn) int64 {
	t.Helper()
	n, err := io.Copy(io.Discard, c)
	if errors.Is(err, os.ErrDeadlineExceeded) {
		t.Fatal("the connection stays open")
	}
	return n
}

func overStreams(t *testing.T, config Config, test func(*testing.T, *fixture)) {
	for _, scheme := range []string{"tcp", "tls"} {
		t.Run(scheme, func(t *testing.T) { test(t, start(t, config, scheme+"://127.0.0.1:0")) })
	}
}

func TestSources(t *testing.T) {
	for _, host := range []string{"127.0.0.1", "::1"} {
		addr := net.JoinHostPort(host, "0")
		plain, web := start(t, Config{}, addr), start(t, Config{}, "https://"+addr)
		for want, got := range map[string]string{
			"udp " + host:               datagramTrip(t, plain.dialRaw("udp"), nil),
			"tcp " + host + " proven":   roundTrip(t, plain.dial()),
			"tls " + host + " proven":   roundTrip(t, start(t, Config{}, "tls://"+addr).dial()),
			"https " + host + " proven": sourceIn(web.post(web.httpClient(2), query("a.")).body),
		} {
			if got != want {
				t.Errorf("%q, want %q", got, want)
			}
		}
	}
}

func TestListenOpensAllOrNone(t *testing.T) {
	free, taken := Endpoint{Addr: testpeer.FreeAddr(t)}, start(t, Config{}, "127.0.0.1:0").Endpoints()[0]
	if _, err := Listen(Config{Endpoints: []Endpoint{free, taken}}); err == nil || !strings.Contains(err.Error(), taken.String()) {
		t.Fatalf("a second instance: %v", err)
	}
	start(t, Config{}, free.String())
}

func TestPipelinedRequestsDoNotWaitForEachOther(t *testing.T) {
	overStreams(t, Config{}, func(t *testing.T, f *fixture) {
		c := f.dial()
		send(c, append([]string{"slow."}, slices.Repeat([]string{"a."}, 500)...)...)
		for range 500 {
			receive(t, c)
		}
		// A client that has said all that it has to say still gets its reply.
		_ = c.(interface{ CloseWrite() error }).CloseWrite()
		f.release(1)
		if name, _ := receive(t, c); name != "slow." || expectClosed(t, c) != 0 {
			t.Errorf("the last reply is for %s", name)
		}
	})
}

func TestPipelineIsBounded(t *testing.T) {
	f := start(t, Config{}, "127.0.0.1:0")
	c := f.dial()
	send(c, slices.Repeat([]string{"slow."}, maxPipelined+100)...)
	f.awaitPending(maxPipelined)
	roundTrip(t, f.dial())
	if len(f.pending) != maxPipelined {
		t.Errorf("%d requests in progress", len(f.pending))
	}
	for range maxPipelined + 100 {
		f.release(1)
		receive(t, c)
	}
}

// Each is written at once while the socket has room, and by the writer after that.
func TestLoneRepliesOutlastAFullSocket(t *testing.T) {
	served := make(chan *streamClient)
	f := start(t, Config{Handler: handlerFunc(func(c proxy.Client, msg []byte) {
		c.Reply(testpeer.WithSize(msg, wire.Additional, readBuffer-1))
		served <- c.(*streamClient)
	})}, "127.0.0.1:0")
	c, count := f.dial(), 0
	for behind := false; !behind; count++ {
		_, _ = c.Write(wire.AppendFrame(nil, testpeer.WithID(query("a."), uint16(count))))
		behind = (<-served).out.Behind()
	}
	for i := range count {
		if reply := testpeer.Must(wire.ReadFrame(c, nil)); len(reply) != readBuffer-1 || wire.ID(reply) != uint16(i) {
			t.Fatalf("reply %d of %d has %d bytes and ID %d", i, count, len(reply), wire.ID(reply))
		}
	}
}

func TestMessageInPieces(t *testing.T) {
	overStreams(t, Config{}, func(t *testing.T, f *fixture) {
		c := f.dial()
		for piece := range slices.Chunk(wire.AppendFrame([]byte{0, 0}, testpeer.WithSize(query("a."), wire.Additional, wire.MaxSize)), 999) {
			_, _ = c.Write(piece)
		}
		receive(t, c)
	})
}

func TestIdleTimeout(t *testing.T) {
	const idle = 200 * time.Millisecond
	overStreams(t, Config{IdleTimeout: idle}, func(t *testing.T, f *fixture) {
		expectClosed(t, f.dialRaw("tcp"))

		trickling := f.dial()
		f.await("a client that trickles to be cut off", func() bool {
			_, err := trickling.Write([]byte{0xFF})
			return err != nil
		})

		send(f.dial(), slices.Repeat([]string{"big."}, 200)...)
		f.awaitOpen(0)
	})
}

func TestConnectionWithARequestInProgressIsNotIdle(t *testing.T) {
	overStreams(t, Config{IdleTimeout: time.Second}, func(t *testing.T, f *fixture) {
		t.Parallel()
		c := f.dial()
		send(c, "slow.")
		f.awaitPending(1)
		for range 2 { // Each takes the timeout.
			expectClosed(t, f.dialRaw("tcp"))
		}
		roundTrip(t, c)
		f.release(1)
		receive(t, c)
		expectClosed(t, c)
	})
}

func TestTransferWaitsForItsReader(t *testing.T) {
	const count = 200
	var sent atomic.Int64
	f := start(t, Config{Handler: handlerFunc(func(c proxy.Client, _ []byte) {
		go func() {
			stream := c.(proxy.StreamClient)
			for sent.Load() < count && stream.Send(make([]byte, wire.MaxSize)) == nil {
				sent.Add(1)
			}
			stream.HangUp()
			stream.Reply(nil)
		}()
	})}, "127.0.0.1:0")
	c := f.dial()
	send(c, "zone.")
	f.await("the transfer to stall", func() bool { return f.conns.buffered.Load() > socketBuffers })
	if n := sent.Load(); n == count {
		t.Error("all was queued before any was read")
	}
	if n := expectClosed(t, c); n != count*(2+wire.MaxSize) {
		t.Errorf("%d bytes", n)
	}
}

func TestIdleConnectionsMakeRoom(t *testing.T) {
	f := start(t, Config{MaxConnections: 3}, "127.0.0.1:0")
	busy := f.dial()
	send(busy, "slow.")
	f.awaitPending(1)
	oldest := f.dial() // It is silent: a reply can be read before its connection counts as idle again.
	f.awaitOpen(2)
	recent := f.dial()
	roundTrip(t, recent)
	newcomer := f.dial()
	roundTrip(t, newcomer)
	expectClosed(t, oldest)

	send(recent, "slow.")
	send(newcomer, "slow.")
	f.awaitPending(3)
	expectClosed(t, f.dial()) // None is idle.
	f.release(3)
	for _, c := range []net.Conn{busy, recent, newcomer} {
		receive(t, c)
	}
	if open, shed := f.Connections(); open != 3 || shed != 2 {
		t.Errorf("%d open, %d shed", open, shed)
	}
}

func TestClosedConnectionCountsUntilItsRequestsEnd(t *testing.T) {
	f := start(t, Config{MaxConnections: 1}, "127.0.0.1:0")
	c := f.dialRaw("tcp").(*net.TCPConn)
	send(c, "slow.", "slow.")
	f.awaitPending(2)
	_, _ = c.SetLinger(0), c.Close()
	f.release(1) // Writing it fails.
	expectClosed(t, f.dial())
	f.release(1)
	f.awaitOpen(0)
}

func TestEncryptedConnectionsWeighMore(t *testing.T) {
	for scheme, want := range map[string]int{"tcp": 8, "tls": 4, "https": 2} {
		f := start(t, Config{MaxConnections: 8}, scheme+"://127.0.0.1:0")
		for range 10 {
			f.dialRaw("tcp")
		}
		f.await(scheme+" connections to be shed", func() bool { open, shed := f.Connections(); return open == want && int(shed) == 10-want })
	}
	roundTrip(t, start(t, Config{MaxConnections: 1}, "tls://127.0.0.1:0").dial())
}

// smallTable has room for the memory of a few of the largest messages.
func smallTable(t *testing.T, endpoint string) *fixture {
	return start(t, Config{maxBuffered: 1 << 20}, endpoint)
}

func (f *fixture) awaitShedding() {
	f.t.Helper()
	f.await("connections to be shed", func() bool {
		_, shed := f.Connections()
		return shed > 0 && f.conns.buffered.Load() <= f.conns.maxBuffered
	})
}

func TestConnectionsThatBufferTooMuchAreClosed(t *testing.T) {
	for name, fillBuffers := range map[string]func(net.Conn){
		"unfinished requests": func(c net.Conn) { _, _ = c.Write(bytes.Repeat([]byte{0xFF}, wire.MaxSize)) },
		"unread replies":      func(c net.Conn) { send(c, slices.Repeat([]string{"big."}, 100)...) },
	} {
		for _, scheme := range []string{"tcp", "tls"} {
			t.Run(name+" over "+scheme, func(t *testing.T) {
				f := smallTable(t, scheme+"://127.0.0.1:0")
				modest := f.dial()
				roundTrip(t, modest)
				for range 20 {
					fillBuffers(f.dial())
				}
				f.awaitShedding()
				roundTrip(t, modest)
			})
		}
	}
}

func TestLongClientHelloIsRefused(t *testing.T) {
	f := start(t, Config{}, "tls://127.0.0.1:0")
	for count, ok := range map[int]bool{10: true, 40: false} {
		protocols := append(slices.Repeat([]string{strings.Repeat("x", 250)}, count), "dot")
		if err := f.secure(f.dialRaw("tcp"), protocols...).(*tls.Conn).Handshake(); (err == nil) != ok {
			t.Errorf("with %d bytes of protocols: %v", count*250, err)
		}
	}
}

func TestStopFinishesWhatIsInProgress(t *testing.T) {
	f := start(t, Config{}, "127.0.0.1:0")
	udp, tcp, idle := f.dialRaw("udp"), f.dial(), f.dial()
	_, _ = udp.Write(query("slow."))
	send(tcp, "slow.")
	roundTrip(t, idle)
	f.awaitPending(2)
	stopped := make(chan struct{})
	go func() {
		f.Stop(t.Context())
		close(stopped)
	}()
	expectClosed(t, idle)
	if c, err := net.Dial("tcp", f.endpoints[0].Addr.String()); err == nil {
		_ = c.Close()
		t.Error("a new connection was taken")
	}
	send(tcp, "unread.") // Closing on this would reset the connection.
	f.release(2)
	<-stopped
	testpeer.Must(udp.Read(make([]byte, 512)))
	if name, _ := receive(t, tcp); name != "slow." {
		t.Errorf("a reply for %s", name)
	}
}

func TestStopGivesUp(t *testing.T) {
	f := start(t, Config{}, "127.0.0.1:0")
	c := f.dial()
	send(c, slices.Repeat([]string{"slow."}, maxPipelined+1)...)
	f.awaitPending(maxPipelined)
	ctx, cancel := context.WithTimeout(t.Context(), 10*time.Millisecond)
	defer cancel()
	f.Stop(ctx)
	f.Close()
	expectClosed(t, c)
}

func TestRequestsDoNotAllocate(t *testing.T) {
	if testpeer.RaceEnabled() {
		t.Skip("the race detector allocates")
	}
	echo := handlerFunc(func(c proxy.Client, msg []byte) { c.Reply(msg) })
	f := start(t, Config{Handler: echo}, "127.0.0.1:0")
	balanced := start(t, Config{Handler: echo, Balancers: []netip.Prefix{netip.MustParsePrefix("127.0.0.1/32")}}, "127.0.0.1:0")
	for name, c := range map[string]struct {
		net.Conn
		request []byte
	}{
		"UDP":           {f.dialRaw("udp"), query("a.")},
		"TCP":           {f.dial(), wire.AppendFrame(nil, query("a."))},
		"UDP, balanced": {balanced.dialRaw("udp"), append(proxyHeader(commandProxy, 0x12, "192.0.2.1"), query("a.")...)},
	} {
		buf := make([]byte, 512)
		if n := testing.AllocsPerRun(200, func() {
			_, _ = c.Write(c.request)
			testpeer.Must(c.Read(buf))
		}); n != 0 {
			t.Errorf("%s: %v allocations", name, n)
		}
	}
}
