package sig0proxy_test

import (
	"crypto/tls"
	"errors"
	"fmt"
	"io"
	"net"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/miekg/dns"
	"go.uber.org/goleak"

	"github.com/sig0proxy/sig0proxy"
	"github.com/sig0proxy/sig0proxy/internal/format/wire"
	"github.com/sig0proxy/sig0proxy/internal/testpeer"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

const (
	zone    = "example.test."
	timeout = time.Minute
)

type settings = testpeer.Settings

func check(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func start(t *testing.T, all ...settings) *sig0proxy.Server {
	t.Helper()
	s, err := sig0proxy.Start(sig0proxy.Config{Settings: testpeer.Merged(all...), Log: testpeer.FailOnPanic(t, t.Output())})
	check(t, err)
	t.Cleanup(s.Close)
	return s
}

func mockUpstream(t *testing.T, script testpeer.Script) settings {
	return settings{"UPSTREAM": testpeer.NewMock(t, script).Addr.String(), "UPSTREAM_TIMEOUT": "1m"}
}

func dial(t *testing.T, addr net.Addr) *dns.Conn {
	conn := testpeer.Must(dns.Dial(addr.Network(), addr.String()))
	conn.UDPSize = dns.MaxMsgSize
	t.Cleanup(func() { _ = conn.Close() })
	return conn
}

func exchange(t *testing.T, conn *dns.Conn, request []byte) []byte {
	t.Helper()
	check(t, conn.SetDeadline(time.Now().Add(timeout)))
	testpeer.Must(conn.Write(request))
	reply, err := conn.ReadMsgHeader(nil)
	check(t, err)
	return reply
}

// These hide the types of package net, as a program's own wrappers do.
type (
	wrappedListener   struct{ net.Listener }
	wrappedConn       struct{ net.Conn }
	wrappedPacketConn struct{ net.PacketConn }
)

func (l wrappedListener) Accept() (net.Conn, error) {
	conn, err := l.Listener.Accept()
	if err != nil {
		return nil, errors.New("an error of its own")
	}
	return wrappedConn{conn}, nil
}

// An entrance hands a socket of one kind to the proxy, and returns a connection to it.
type entrance func(*testing.T, *sig0proxy.Server) *dns.Conn

func entrances(t *testing.T) map[string]entrance {
	ca := testpeer.NewCA(t)
	serverTLS := &tls.Config{Certificates: []tls.Certificate{ca.Issue(t, "127.0.0.1").TLS}}
	all := map[string]entrance{}
	for kind, open := range map[string]func() (net.Listener, net.PacketConn){
		"tcp":         func() (net.Listener, net.PacketConn) { return listenTCP(), nil },
		"wrapped tcp": func() (net.Listener, net.PacketConn) { return wrappedListener{listenTCP()}, nil },
		"tls":         func() (net.Listener, net.PacketConn) { return tls.NewListener(listenTCP(), serverTLS), nil },
		"udp":         func() (net.Listener, net.PacketConn) { return nil, listenUDP() },
		"wrapped udp": func() (net.Listener, net.PacketConn) { return nil, wrappedPacketConn{listenUDP()} },
	} {
		connect := func(t *testing.T, l net.Listener, p net.PacketConn) *dns.Conn {
			if l == nil {
				return dial(t, p.LocalAddr())
			}
			conn := dial(t, l.Addr())
			if kind == "tls" {
				conn.Conn = tls.Client(conn.Conn, &tls.Config{RootCAs: ca.Pool, ServerName: "127.0.0.1"})
			}
			return conn
		}
		all[kind] = func(t *testing.T, s *sig0proxy.Server) *dns.Conn {
			l, p := open()
			if l != nil {
				check(t, s.AddListener(l))
			} else {
				check(t, s.AddPacketConn(p))
			}
			return connect(t, l, p)
		}
		all["miekg "+kind] = func(t *testing.T, s *sig0proxy.Server) *dns.Conn {
			l, p := open()
			attach(t, s, &dns.Server{Listener: l, PacketConn: p})
			return connect(t, l, p)
		}
	}
	return all
}

func listenTCP() net.Listener   { return testpeer.Must(net.Listen("tcp", "127.0.0.1:0")) }
func listenUDP() net.PacketConn { return testpeer.Must(net.ListenPacket("udp", "127.0.0.1:0")) }

// attach starts front, which leaves the zone to s.
func attach(t *testing.T, s *sig0proxy.Server, front *dns.Server) {
	started := make(chan struct{})
	front.Handler, front.ReadTimeout, front.NotifyStartedFunc = says("front"), timeout, func() { close(started) }
	s.Attach(front, func(r *dns.Msg) bool { return dns.IsSubDomain(zone, r.Question[0].Name) })
	go front.ActivateAndServe() //nolint:errcheck // It ends at Shutdown.
	<-started
	t.Cleanup(func() { check(t, front.Shutdown()) })
}

func TestThePolicyAppliesOnEveryListener(t *testing.T) {
	key := testpeer.NewTSIGKey("gateway-key", "hmac-sha256")
	var filler strings.Builder // The transfer takes several messages.
	for i := range 500 {
		fmt.Fprintf(&filler, "filler%d TXT %s\n", i, strings.Repeat("x", 200))
	}
	bind := testpeer.BIND(t, testpeer.Authority{Zones: []testpeer.Zone{{Name: zone, Records: filler.String()}}, Keys: []testpeer.TSIGKey{key}})
	laptop, gateway := testpeer.NewCredential("laptop."+zone, wire.SIG0), testpeer.NewCredential("gateway."+zone, wire.SIG0)
	s := start(t, testpeer.Trusting(t, laptop), gateway.AsHost(t), settings{
		"UPSTREAM": bind.Addr.String(), "UPSTREAM_TSIG_KEY": key.File(t), "UPSTREAM_TIMEOUT": "1m", "UPDATE_TIMEOUT": "1m",
		"POLICY": "grant laptop.example.test selfsub . TXT; grant 127.0.0.1 transfer example.test;",
	})
	for name, enter := range entrances(t) {
		t.Run(name, func(t *testing.T) {
			conn, owner := enter(t, s), strings.ReplaceAll(name, " ", "-")+".laptop."+zone
			long := strings.Repeat(strings.Repeat("x", 200)+" ", 3) // More than miekg/dns reads by default.
			forged := laptop.Forge(testpeer.Update(zone, "add "+owner+" 60 TXT forged"))
			if got := testpeer.Status(exchange(t, conn, forged)); got != "NOTAUTH" {
				t.Errorf("a forgery gets %s", got)
			}
			request := laptop.Sign(testpeer.Update(zone, "add "+owner+" 60 TXT "+long))
			reply := exchange(t, conn, request)
			if err := gateway.CheckReply(request, reply); err != nil || testpeer.Status(reply) != "NOERROR" {
				t.Errorf("the update gets %s, %v", testpeer.Status(reply), err)
			}
			stored := testpeer.Unpack(exchange(t, conn, testpeer.WithEDNS(testpeer.Query(owner, dns.TypeTXT), 1232))).Answer
			if len(stored) != 1 || len(stored[0].(*dns.TXT).Txt) != 3 {
				t.Errorf("the zone holds %v", stored)
			}
			if !strings.HasSuffix(name, "udp") {
				records := testpeer.Unpack(exchange(t, conn, testpeer.Query(zone, dns.TypeAXFR))).Answer
				for len(records) < 500 || records[len(records)-1].Header().Rrtype != dns.TypeSOA {
					records = append(records, testpeer.Must(conn.ReadMsg()).Answer...)
				}
			}
			other := testpeer.Unpack(exchange(t, conn, testpeer.Query("other.test.", dns.TypeTXT)))
			if fromFront := len(other.Answer) == 1; fromFront != strings.HasPrefix(name, "miekg") {
				t.Errorf("another zone gets %v", other)
			}
		})
	}
}

func TestShutdownAnswersWhatIsInProgress(t *testing.T) {
	for name, enter := range entrances(t) {
		t.Run(name, func(t *testing.T) {
			arrived := make(chan *testpeer.Packet, 64)
			s := start(t, mockUpstream(t, func(p *testpeer.Packet) { arrived <- p }), settings{"SHUTDOWN_TIMEOUT": "1m"})
			conn, probe := enter(t, s), listenTCP()
			check(t, s.AddListener(probe))
			testpeer.Must(conn.Write(testpeer.Query("www."+zone, dns.TypeA)))
			p := <-arrived

			var stopping sync.WaitGroup
			defer stopping.Wait()
			stopping.Go(s.Shutdown)
			testpeer.Eventually(t, "the server stops listening", func() bool { return errors.Is(s.AddListener(listenTCP()), net.ErrClosed) })
			p.Send(testpeer.Answer(p.Bytes))
			check(t, conn.SetDeadline(time.Now().Add(timeout)))
			if reply, err := conn.ReadMsg(); err != nil || len(reply.Answer) != 1 {
				t.Errorf("%v, %v", reply, err)
			}
		})
	}
}

func TestAClosedServerTakesNothing(t *testing.T) {
	s := start(t, mockUpstream(t, testpeer.Credential{}.Answers))
	before, after, front := wrappedPacketConn{listenUDP()}, listenUDP(), &dns.Server{Listener: listenTCP()}
	check(t, s.AddPacketConn(before))
	attach(t, s, front)
	s.Close()
	s.Shutdown()

	for i, err := range []error{s.Reload(), s.AddPacketConn(after), before.Close(), after.Close()} {
		if !errors.Is(err, net.ErrClosed) {
			t.Errorf("call %d: %v", i, err)
		}
	}
	conn := dial(t, front.Listener.Addr())
	testpeer.Must(conn.Write(testpeer.Query("www."+zone, dns.TypeA)))
	if reply, err := conn.ReadMsg(); !errors.Is(err, io.EOF) {
		t.Errorf("a request for the proxy gets %v, %v", reply, err)
	}
}

func TestOnlyLISTENOpensPorts(t *testing.T) {
	upstream := mockUpstream(t, testpeer.Credential{}.Answers)
	if addrs := start(t, upstream).Addrs(); len(addrs) > 0 {
		t.Errorf("it listens on %v", addrs)
	}
	addr := start(t, upstream, settings{"LISTEN": "127.0.0.1:0"}).Addrs()[0]
	if got := testpeer.Status(exchange(t, dial(t, net.UDPAddrFromAddrPort(addr)), testpeer.Query(zone, dns.TypeA))); got != "NOERROR" {
		t.Error(got)
	}
}

func TestASocketWithoutIPAddressesIsRefused(t *testing.T) {
	t.Chdir(t.TempDir())
	err := start(t, mockUpstream(t, testpeer.Drop)).AddListener(testpeer.Must(net.Listen("unix", "socket")))
	if err == nil || !strings.Contains(err.Error(), "not an IP address") {
		t.Error(err)
	}
}

func TestStartTellsBadSettingsFromBadFiles(t *testing.T) {
	upstream := mockUpstream(t, testpeer.Drop)
	_, err := sig0proxy.Start(sig0proxy.Config{Settings: testpeer.Merged(upstream, settings{"POLICI": "x"})})
	if !errors.Is(err, sig0proxy.ErrSettings) || !strings.Contains(err.Error(), "did you mean") {
		t.Error(err)
	}
	_, err = sig0proxy.Start(sig0proxy.Config{Settings: testpeer.Merged(upstream, settings{"POLICY_FILE": filepath.Join(t.TempDir(), "none")})})
	if errors.Is(err, sig0proxy.ErrSettings) || !errors.Is(err, os.ErrNotExist) {
		t.Error(err)
	}
}

func TestReloadReportsABadFile(t *testing.T) {
	dir := t.TempDir()
	s := start(t, mockUpstream(t, testpeer.Drop), settings{"POLICY_FILE": testpeer.WriteFile(t, dir, "policy", ""), "RELOAD_INTERVAL": "0"})
	check(t, s.Reload())
	testpeer.WriteFile(t, dir, "policy", "grunt;")
	if err := s.Reload(); err == nil || !strings.Contains(err.Error(), "POLICY_FILE") {
		t.Error(err)
	}
}

func TestAuthorizeGrantsOnlyWhatCanBeAppliedAsItStands(t *testing.T) {
	policy := testpeer.Must(sig0proxy.ReadPolicy(testpeer.WriteFile(t, t.TempDir(), "policy", "grant *.example.test self . A; grant 0.0.0.0/0 zonesub;")))
	keys := testpeer.Must(sig0proxy.ReadPublicKeys("testdata/laptop.key"))
	add := testpeer.Update(zone, "add laptop 60 A 192.0.2.7")
	check(t, policy.Authorize(add, keys...))
	for name, err := range map[string]error{
		"no signer":    policy.Authorize(add),
		"no rules":     new(sig0proxy.Policy).Authorize(add, keys...),
		"cut short":    policy.Authorize(add[:len(add)-1], keys...),
		"another type": policy.Authorize(testpeer.Update(zone, "add laptop 60 TXT x"), keys...),
		"every type":   policy.Authorize(testpeer.Update(zone, "delete laptop"), keys...),
		"a query":      policy.Authorize(testpeer.Query(zone, dns.TypeA), keys...),
	} {
		if err == nil {
			t.Errorf("%s is granted", name)
		}
	}
}
