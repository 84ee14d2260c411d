package integration

import (
	"bytes"
	"encoding/json"
	"fmt"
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
	// waitLimit bounds waits that end sooner unless the test fails.
	waitLimit = 30 * time.Second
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
	base := settings{"UPSTREAM": upstream.String(), "UPSTREAM_TIMEOUT": waitLimit.String(), "UPDATE_TIMEOUT": waitLimit.String()}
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

func udp(t *testing.T, to *testpeer.Server) testpeer.Line { return testpeer.Dial(t, "udp", to.Addr) }
func tcp(t *testing.T, to *testpeer.Server) testpeer.Line { return testpeer.Dial(t, "tcp", to.Addr) }

// holds fails the test unless the server has just this data at a name in the zone.
func holds(t *testing.T, server *testpeer.Server, name string, qtype uint16, want ...string) {
	t.Helper()
	got := dataOf(tcp(t, server).Send(testpeer.Query(name+"."+zone, qtype)).Receive())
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
	answers := testpeer.Unpack(tcp(t, server).Send(testpeer.Query(zone, dns.TypeSOA)).Receive()).Answer
	if len(answers) == 0 {
		return 0
	}
	return answers[0].(*dns.SOA).Serial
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
		if testpeer.Scan(p.Bytes).QName() == testpeer.Scan(request).QName() {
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
	if _, found := testpeer.Scan(arrived).Option(wire.OptionNonce); found {
		arrived = testpeer.Scan(arrived).WithoutNonce(nil, testpeer.Scan(request).HasEDNS())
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
