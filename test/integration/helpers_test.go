package integration

import (
	"bytes"
	"encoding/json"
	"fmt"
	"net"
	"net/netip"
	"slices"
	"strconv"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/miekg/dns"

	"github.com/sig0proxy/sig0proxy/internal/format/wire"
	"github.com/sig0proxy/sig0proxy/internal/testpeer"
)

type (
	settings   = testpeer.Settings
	credential = testpeer.Credential
)

const (
	zone = "example.test."
	// patience bounds waits that end sooner unless the test fails.
	patience = 30 * time.Second
	// aliceMayDoAnything is a policy.
	aliceMayDoAnything = "grant alice.example.test zonesub ANY; grant alice.example.test transfer *; grant alice.example.test notify *;"
)

var (
	// gateway is the proxy next to the server, and sidecar one in front of that.
	gateway = testpeer.NewCredential("gateway."+zone, wire.TSIG)
	sidecar = testpeer.NewCredential("sidecar."+zone, wire.SIGZERO)
	// primary is an upstream that signs its replies.
	primary = testpeer.NewCredential("ns.test", wire.SIGZERO)
	// A gateway trusts alice and bob in every scheme, and mallory in none.
	alice   = testpeer.NewCredential("alice."+zone, wire.SIGZERO)
	bob     = testpeer.NewCredential("bob."+zone, wire.SIGZERO)
	mallory = testpeer.NewCredential("mallory."+zone, wire.SIGZERO)
	nobody  credential

	sigZeros = []wire.Scheme{wire.SIGZERO, wire.SIG0}
	// impatient is for a proxy that the test makes wait in vain.
	impatient = settings{"UPSTREAM_TIMEOUT": "3s", "UPDATE_TIMEOUT": "3s"}
)

func must[T any](v T, err error) T {
	if err != nil {
		panic(err)
	}
	return v
}

// each runs a parallel subtest for each value.
func each[T fmt.Stringer](t *testing.T, values []T, test func(*testing.T, T)) {
	t.Parallel()
	for _, v := range values {
		t.Run(v.String(), func(t *testing.T) {
			t.Parallel()
			test(t, v)
		})
	}
}

// An authority is a real server.
type authority struct {
	name  string
	start func(testing.TB, testpeer.Authority) *testpeer.Server
}

var (
	bind        = authority{"BIND", testpeer.BIND}
	knot        = authority{"Knot", testpeer.Knot}
	authorities = []authority{bind, knot}
)

func (a authority) String() string { return a.name }

// serve starts it with the zone, which only the gateway's TSIG key may change or transfer.
func (a authority) serve(t *testing.T, records ...string) *testpeer.Server {
	t.Helper()
	return a.start(t, testpeer.Authority{
		Keys: []testpeer.TSIGKey{gateway.TSIG}, Zones: []testpeer.Zone{{Name: zone, Records: strings.Join(records, "\n")}},
	})
}

func startProxy(t *testing.T, upstream netip.AddrPort, more ...settings) *testpeer.Server {
	t.Helper()
	base := settings{"UPSTREAM": upstream.String(), "UPSTREAM_TIMEOUT": patience.String(), "UPDATE_TIMEOUT": patience.String()}
	return testpeer.Proxy(t, testpeer.Merged(base, testpeer.Merged(more...)))
}

// startGateway starts a proxy that signs upstream with TSIG and lets alice do anything,
// unless more says otherwise.
func startGateway(t *testing.T, upstream netip.AddrPort, more ...settings) *testpeer.Server {
	t.Helper()
	return startProxy(t, upstream, gateway.AsSigner(t), settings{"POLICY": aliceMayDoAnything},
		testpeer.Trusting(t, alice, alice.In(wire.TSIG), bob, bob.In(wire.TSIG), sidecar, primary), testpeer.Merged(more...))
}

// startSidecar starts a proxy that signs all that comes from loopback, and takes only
// the gateway's word.
func startSidecar(t *testing.T, upstream netip.AddrPort, scheme wire.Scheme, more ...settings) *testpeer.Server {
	t.Helper()
	return startProxy(t, upstream, sidecar.In(scheme).AsSigner(t), testpeer.Trusting(t, gateway.In(scheme)), settings{
		"UPSTREAM_SIGN_QUERIES": "true", "UPSTREAM_SIGNER": gateway.Name,
		"POLICY": "grant 127.0.0.0/8 zonesub; grant 127.0.0.0/8 transfer *;",
	}, testpeer.Merged(more...))
}

// A line is a client's socket. It sends each message once and checks nothing.
type line struct {
	t    *testing.T
	conn net.Conn
}

func dial(t *testing.T, network string, to netip.AddrPort) line {
	t.Helper()
	conn, err := net.Dial(network, to.String())
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = conn.Close() })
	return line{t, conn}
}

func udp(t *testing.T, to *testpeer.Server) line { return dial(t, "udp", to.Addr) }
func tcp(t *testing.T, to *testpeer.Server) line { return dial(t, "tcp", to.Addr) }

func (l line) stream() bool { return l.conn.LocalAddr().Network() == "tcp" }

func (l line) send(msg []byte) line {
	l.t.Helper()
	if l.stream() {
		msg = wire.AppendFrame(nil, msg)
	}
	if _, err := l.conn.Write(msg); err != nil {
		l.t.Fatal(err)
	}
	return l
}

func (l line) read() ([]byte, error) {
	_ = l.conn.SetReadDeadline(time.Now().Add(2 * patience))
	if l.stream() {
		return wire.ReadFrame(l.conn, nil)
	}
	buf := make([]byte, wire.MaxSize)
	n, err := l.conn.Read(buf)
	return buf[:n], err
}

func (l line) receive() []byte {
	l.t.Helper()
	msg, err := l.read()
	if err != nil {
		l.t.Fatal(err)
	}
	return msg
}

// expect sends a request, and returns the reply if it has the request's ID and the
// [testpeer.Status] wanted.
func (l line) expect(request []byte, status string) []byte {
	l.t.Helper()
	reply := l.send(request).receive()
	if got := testpeer.Status(reply); got != status || wire.ID(reply) != wire.ID(request) {
		l.t.Fatalf("got %s with ID %d, want %s with ID %d", got, wire.ID(reply), status, wire.ID(request))
	}
	return reply
}

// holds fails the test unless the server has just this data at a name in the zone.
func holds(t *testing.T, server *testpeer.Server, name string, qtype uint16, want ...string) {
	t.Helper()
	got := dataOf(tcp(t, server).send(testpeer.Query(name+"."+zone, qtype)).receive())
	if slices.Sort(got); !slices.Equal(got, want) {
		t.Errorf("%s %s is %q, want %q", name, dns.Type(qtype), got, want)
	}
}

// dataOf returns the RDATA of the answers in messages.
func dataOf(messages ...[]byte) (data []string) {
	for _, msg := range messages {
		for _, rr := range testpeer.Unpack(msg).Answer {
			data = append(data, strings.SplitN(rr.String(), "\t", 5)[4])
		}
	}
	return data
}

func serialOf(t *testing.T, server *testpeer.Server) uint32 {
	t.Helper()
	answers := testpeer.Unpack(tcp(t, server).send(testpeer.Query(zone, dns.TypeSOA)).receive()).Answer
	if len(answers) == 0 {
		return 0
	}
	return answers[0].(*dns.SOA).Serial
}

func scanned(msg []byte) *wire.Message {
	m := new(wire.Message)
	return must(m, m.Scan(msg, wire.TypeSIGZERO))
}

var names atomic.Int64

// fresh returns a name below parent that no other request has.
func fresh(parent string) string { return fmt.Sprintf("n%d.%s", names.Add(1), parent) }

func freshQuery() []byte { return testpeer.Query(fresh(zone), dns.TypeA) }

type recorder interface{ Requests() []testpeer.Packet }

// arrival returns a request as it first reached a mock or relay, or nil. It knows
// it by its question.
func arrival(at recorder, request []byte) []byte {
	for _, p := range at.Requests() {
		if scanned(p.Bytes).QName() == scanned(request).QName() {
			return p.Bytes
		}
	}
	return nil
}

func updatesAt(at recorder) []testpeer.Packet {
	return slices.DeleteFunc(at.Requests(), func(p testpeer.Packet) bool { return wire.Opcode(p.Bytes) != dns.OpcodeUpdate })
}

// sameBody reports whether what arrived differs from a request at most in its ID, its
// signatures and a nonce.
func sameBody(arrived, request []byte) bool {
	if arrived == nil {
		return false
	}
	if _, found := scanned(arrived).Option(wire.OptionNonce); found {
		arrived = scanned(arrived).WithoutNonce(nil, scanned(request).HasEDNS())
	}
	return bytes.Equal(testpeer.Unsigned(arrived)[2:], testpeer.Unsigned(request)[2:])
}

// signedFor returns who signs the gateway's replies to a client.
func signedFor(client credential) credential {
	if client.Scheme.PublicKey() {
		return gateway.In(client.Scheme)
	}
	return client
}

func noError(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func contains(t *testing.T, text string, wanted ...string) {
	t.Helper()
	for _, want := range wanted {
		if !strings.Contains(text, want) {
			t.Errorf("no %q in:\n%s", want, text)
		}
	}
}

func port(addr netip.AddrPort) string { return strconv.Itoa(int(addr.Port())) }

// dig asks once, and returns what it printed, whatever its exit code.
func dig(t *testing.T, server *testpeer.Server, args ...string) string {
	t.Helper()
	out, _ := testpeer.Run(t, "", "dig", append([]string{"-r", "@127.0.0.1", "-p", server.Port(), "+tries=1", "+time=60"}, args...)...)
	return out
}

// nsupdate sends one update, and returns all that it printed: nothing, if all went well.
func nsupdate(t *testing.T, to netip.AddrPort, commands string, args ...string) string {
	t.Helper()
	out, err := testpeer.Run(t, fmt.Sprintf("server 127.0.0.1 %s\n%s\nsend\n", port(to), commands), "nsupdate", args...)
	if err != nil {
		out += err.Error()
	}
	return out
}

type logLine map[string]json.RawMessage

func (l logLine) text(field string) string { return strings.Trim(string(l[field]), `"`) }

// logged returns the whole lines that have a field with this value.
func logged(p *testpeer.Process, field, value string) (lines []logLine) {
	for text := range strings.Lines(p.Log()) {
		var l logLine
		if json.Unmarshal([]byte(text), &l) == nil && l.text(field) == value {
			lines = append(lines, l)
		}
	}
	return lines
}

// lineAbout waits for the last line about a request.
func lineAbout(t *testing.T, p *testpeer.Server, request []byte) logLine {
	t.Helper()
	var lines []logLine
	p.Await(t, "a line about the request", func() bool {
		lines = logged(p.Process, "id", strconv.Itoa(int(wire.ID(request))))
		return len(lines) > 0
	})
	return lines[len(lines)-1]
}
