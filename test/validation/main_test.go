// Package validation tests DNSSEC and ZONEMD in the built binary, against zones that real
// signers have made. Every server is on loopback, under a root of the tests' own.
package validation

import (
	"flag"
	"net/netip"
	"os"
	"testing"
	"time"

	"github.com/miekg/dns"

	"github.com/sig0proxy/sig0proxy/internal/testpeer"
)

var (
	seed = flag.Uint64("seed", 1, "seed of the damage to zones and replies, and of the questions")
	long = flag.Bool("long", false, "ask every question of more zones, and tamper with more replies")
)

func TestMain(m *testing.M) {
	testpeer.Overlap(4)
	os.Exit(testpeer.Main(m))
}

type settings = testpeer.Settings

// waitLimit bounds waits that end sooner unless the test fails.
const waitLimit = 30 * time.Second

// validating returns the settings of a proxy that validates to the tree's root.
func (tr *tree) validating(t *testing.T, upstream netip.AddrPort, more ...settings) settings {
	t.Helper()
	return testpeer.Merged(settings{
		"UPSTREAM": upstream.String(), "UPSTREAM_TIMEOUT": waitLimit.String(), "DNSSEC": "validate",
		"TRUST_ANCHORS": tr.anchorFile(t), "CRYPTO_RATE": "1000000", "CRYPTO_RATE_PER_SOURCE": "1000000",
	}, testpeer.Merged(more...))
}

// query returns one that asks for AD, and for DNSSEC records too if do is set.
func query(name string, qtype uint16, do bool) *dns.Msg {
	m := new(dns.Msg).SetQuestion(name, qtype).SetEdns0(1232, do)
	m.AuthenticatedData = true
	return m
}

// ask turns to TCP if it is told to.
func ask(t *testing.T, server netip.AddrPort, m *dns.Msg) *dns.Msg {
	t.Helper()
	reply, _, err := (&dns.Client{Timeout: 3 * waitLimit}).Exchange(m, server.String())
	if err == nil && reply.Truncated {
		reply, _, err = (&dns.Client{Net: "tcp", Timeout: 3 * waitLimit}).Exchange(m, server.String())
	}
	if err != nil {
		t.Fatalf("%s: %v", m.Question[0].String(), err)
	}
	return reply
}

// status returns the RCODE, then "AD" if that is set, and then the Extended DNS Error.
func status(m *dns.Msg) string {
	text := dns.RcodeToString[m.Rcode]
	if m.AuthenticatedData {
		text += " AD"
	}
	if opt := m.IsEdns0(); opt != nil {
		for _, option := range opt.Option {
			if ede, ok := option.(*dns.EDNS0_EDE); ok {
				text += " (" + dns.ExtendedErrorCodeToString[ede.InfoCode] + ")"
			}
		}
	}
	return text
}

func expect(t *testing.T, server *testpeer.Server, m *dns.Msg, want string) *dns.Msg {
	t.Helper()
	reply := ask(t, server.Addr, m)
	if got := status(reply); got != want {
		t.Errorf("%s: got %s, want %s", m.Question[0].String(), got, want)
	}
	return reply
}

func metrics(web string) string {
	_, text := testpeer.Get(web, "/metrics")
	return text
}

// editing is the script of a relay that changes what replies hold.
func editing(edit func(*dns.Msg)) testpeer.Script {
	return func(p *testpeer.Packet) {
		m := testpeer.Unpack(p.Bytes)
		edit(m)
		m.Compress = true
		p.Send(testpeer.Must(m.Pack()))
	}
}
