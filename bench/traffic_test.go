//go:build linux

package bench

import (
	"bytes"
	"fmt"
	"maps"
	"net"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/miekg/dns"

	"github.com/sig0proxy/sig0proxy/internal/format/tsig"
	"github.com/sig0proxy/sig0proxy/internal/format/wire"
	"github.com/sig0proxy/sig0proxy/internal/testpeer"
	"github.com/sig0proxy/sig0proxy/internal/trust/keyfile"
	"github.com/sig0proxy/sig0proxy/sigzero"
)

const (
	zone  = "example.test."
	names = 1000
)

var address = net.IP{192, 0, 2, 1}

// A world is the upstream, and the keys that everyone knows.
type world struct {
	server    *testpeer.Server
	queryFile string
	tsigFile  string
	tsig      *tsig.Key
}

// newWorld starts Knot with a zone of short and long names, and more records.
func newWorld(b *testing.B, more string) *world {
	b.Helper()
	return worldOf(b, testpeer.Knot, false, more)
}

// worldOf is newWorld for any server, which may keep its default settings.
func worldOf(b *testing.B, start func(testing.TB, testpeer.Authority) *testpeer.Server, defaults bool, more string) *world {
	b.Helper()
	var records, queries strings.Builder
	for i := range names {
		fmt.Fprintf(&records, "%s 3600 A %s\n", hostName(i), address)
		fmt.Fprintf(&queries, "%s A\n", hostName(i))
	}
	key := testpeer.NewTSIGKey("bench", "hmac-sha256")
	w := &world{
		queryFile: testpeer.WriteFile(b, b.TempDir(), "queries", queries.String()), tsigFile: key.File(b),
		server: confined(b, start(b, testpeer.Authority{
			Keys: []testpeer.TSIGKey{key}, Zones: []testpeer.Zone{{Name: zone, Records: records.String() + more}}, Defaults: defaults,
		})),
	}
	w.tsig = testpeer.Must(keyfile.ReadTSIGKey(w.tsigFile))
	return w
}

// hostName varies in length, as real names do.
func hostName(i int) string { return fmt.Sprintf("h%s%d.%s", strings.Repeat("x", i*7%24), i, zone) }

// settings returns those of a proxy before Knot: the defaults, with metrics on.
func (w *world) settings(b *testing.B, more testpeer.Settings) testpeer.Settings {
	b.Helper()
	s := testpeer.Settings{"LISTEN": testpeer.FreeAddr(b).String(), "HTTP_LISTEN": testpeer.FreeAddr(b).String(), "UPSTREAM": w.server.Addr.String()}
	maps.Copy(s, more)
	return s
}

func newKey(name string, algorithm sigzero.Algorithm) *sigzero.PrivateKey {
	return testpeer.Must(sigzero.GenerateKey(name, sigzero.FlagsHost, algorithm))
}

func keyFile(b *testing.B, key *sigzero.PrivateKey) string {
	b.Helper()
	return testpeer.Must(keyfile.WriteKeyPair(b.TempDir(), key))
}

func trustFile(b *testing.B, keys ...*sigzero.PrivateKey) string {
	b.Helper()
	var text strings.Builder
	for _, key := range keys {
		fmt.Fprintln(&text, key.Public())
	}
	return testpeer.WriteFile(b, b.TempDir(), "trusted.key", text.String())
}

func query(n int) []byte {
	msg := wire.NewQuery(wire.MustName(hostName(n%names)), dns.TypeA, wire.FlagRD, false)
	wire.SetID(msg, uint16(n))
	return msg
}

var updates atomic.Int64

// update returns one that differs from all before, and replaces a TXT record.
func update(owner string) []byte {
	m := new(dns.Msg).SetUpdate(zone)
	rr := &dns.TXT{Hdr: dns.RR_Header{Name: owner, Rrtype: dns.TypeTXT, Ttl: 60}, Txt: []string{fmt.Sprint(updates.Add(1))}}
	m.RemoveRRset([]dns.RR{rr})
	m.Insert([]dns.RR{rr})
	return testpeer.Must(m.Pack())
}

// answers reports whether reply is the success that request should get.
func answers(reply, request []byte) bool {
	return wire.Answers(reply, request) && wire.ID(reply) == wire.ID(request) && wire.Rcode(reply) == dns.RcodeSuccess &&
		!wire.Has(reply, wire.FlagTC) && (wire.Opcode(request) == dns.OpcodeUpdate || bytes.Contains(reply, address))
}

func plain(request []byte) exchange {
	return exchange{request, func(reply []byte) bool { return answers(reply, request) }}
}

func withTSIG(key *tsig.Key, request []byte) exchange {
	session := tsig.NewSession(key, wire.ID(request))
	request = testpeer.Must(session.Sign(request, time.Now()))
	return exchange{request, func(reply []byte) bool {
		var m wire.Message
		if m.Scan(reply, wire.TypeSIGZERO) != nil {
			return false
		}
		record, err := tsig.Parse(&m)
		fresh := session
		return err == nil && fresh.Verify(&record, time.Now()) == nil && answers(reply, request)
	}}
}

// withSIG0 checks the reply's signature too, if there is a server's key.
func withSIG0(key *sigzero.PrivateKey, server *sigzero.PublicKey, request []byte) exchange {
	request = testpeer.Must(sigzero.Signer{Key: key, Scheme: sigzero.SIG0}.SignRequest(request))
	return exchange{request, func(reply []byte) bool {
		m, err := sigzero.Verifier{}.ParseReply(reply, request)
		if err == nil && server != nil {
			_, err = m.Verify(server)
		}
		return err == nil && answers(reply, request)
	}}
}

// prepared makes count exchanges before each round. Queries go round again; updates
// cannot, and end the round early.
func prepared(count int, again bool, make1 func(n int) exchange) func() func(int) (exchange, bool) {
	return func() func(int) (exchange, bool) {
		all := make([]exchange, count)
		for n := range all {
			all[n] = make1(n)
		}
		return func(n int) (exchange, bool) { return all[n%count], again || n < count }
	}
}
