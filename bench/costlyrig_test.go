//go:build linux

package bench

import (
	"bytes"
	"crypto/ed25519"
	"encoding/base64"
	"encoding/binary"
	"io"
	"maps"
	"net/netip"
	"slices"
	"sync/atomic"
	"testing"
	"time"

	"github.com/miekg/dns"

	"github.com/sig0proxy/sig0proxy"
	"github.com/sig0proxy/sig0proxy/internal/format/wire"
	"github.com/sig0proxy/sig0proxy/internal/testpeer"
	"github.com/sig0proxy/sig0proxy/proxy"
)

// mostExchanges keeps one rig's refusals below the number at which their lines are sampled.
const mostExchanges = 90

// A costlyExchange is a request, and the upstream's reply unless that is a bare NOERROR.
type costlyExchange struct{ request, reply []byte }

// A costlyUse is a way for costly records to reach the proxy.
type costlyUse struct {
	name     string
	build    func(testpeer.Costly, testpeer.Shape, int) costlyExchange
	settings testpeer.Settings
	// overQUIC puts a second proxy before the mock, and reaches that over QUIC.
	overQUIC bool
	// status is that of the reply, unless it is NOERROR.
	status string
	// mostAllocated is the test's limit in bytes for each byte of the message, if it is above the usual.
	mostAllocated float64
}

var grantAll = testpeer.Settings{"POLICY": "grant 127.0.0.0/8 subdomain " + testpeer.CostlyZone + " ANY;"}

var costlyUses = []costlyUse{
	{name: "Query", build: costlyQuery},
	{name: "Query with a cookie", build: costlyQueryAfterCookie},
	{name: "Query to a QUIC upstream", build: costlyQueryToEdit, overQUIC: true, mostAllocated: 600},
	{name: "Stranger's update", build: costlyUpdate, settings: testpeer.Settings{"ALLOW_FROM": "none"}, status: "REFUSED"},
	{name: "Stranger's signed update", build: costlySignedUpdate, status: "REFUSED"},
	{name: "Denied update", build: costlyUpdate, status: "REFUSED"},
	{name: "Granted update", build: costlyUpdate, settings: grantAll, mostAllocated: 2500},
	{name: "Granted update that deletes", build: costlyDeletion, settings: grantAll, mostAllocated: 2500},
	{name: "Reply", build: costlyReply},
	{name: "Reply with a cookie", build: costlyReplyAfterCookie},
	{name: "Reply, cache on", build: costlyReply, settings: testpeer.Settings{"CACHE_SIZE": "1000"}},
	{name: "Reply, validated", build: costlySignedReply, settings: testpeer.Settings{"DNSSEC": "validate"}, mostAllocated: 1000},
}

func costlyQuery(c testpeer.Costly, shape testpeer.Shape, size int) costlyExchange {
	return costlyExchange{request: c.Additional(c.Query(), shape, size)}
}

func withOption(msg []byte, code uint16) []byte {
	return testpeer.Scan(msg).WithOption(nil, code, make([]byte, 8))
}

// The records that follow a cookie have to move when it is removed or replaced.
func costlyQueryAfterCookie(c testpeer.Costly, shape testpeer.Shape, size int) costlyExchange {
	return costlyExchange{request: c.Additional(withOption(c.Query(), dns.EDNS0COOKIE), shape, size)}
}

// Each of these options is removed by itself, and the message is scanned again.
func costlyQueryToEdit(c testpeer.Costly, shape testpeer.Shape, size int) costlyExchange {
	query := c.Additional(c.Query(), shape, size)
	for _, code := range []uint16{dns.EDNS0COOKIE, dns.EDNS0TCPKEEPALIVE, dns.EDNS0PADDING} {
		query = withOption(query, code)
	}
	return costlyExchange{request: query}
}

func costlyReplyAfterCookie(c testpeer.Costly, shape testpeer.Shape, size int) costlyExchange {
	query := withOption(c.Query(), dns.EDNS0COOKIE)
	return costlyExchange{query, c.Additional(testpeer.WithFlags(query, wire.FlagQR), shape, size)}
}

func costlyUpdate(c testpeer.Costly, shape testpeer.Shape, size int) costlyExchange {
	return costlyExchange{request: c.Update(shape, size)}
}

var stranger = testpeer.NewCredential("stranger.test", wire.SIG0)

func costlySignedUpdate(c testpeer.Costly, shape testpeer.Shape, size int) costlyExchange {
	return costlyExchange{request: stranger.Sign(c.Update(shape, size))}
}

func costlyDeletion(c testpeer.Costly, shape testpeer.Shape, size int) costlyExchange {
	return costlyExchange{request: c.Deletion(shape, size)}
}

func costlyReply(c testpeer.Costly, shape testpeer.Shape, size int) costlyExchange {
	return costlyExchange{c.Query(), c.Answer(c.Query(), shape, size)}
}

// The query has an unknown option, so that no failure is remembered from round to round.
func costlySignedReply(c testpeer.Costly, shape testpeer.Shape, size int) costlyExchange {
	query := withOption(testpeer.WithFlags(c.Query(), wire.FlagAD), dns.EDNS0LOCALSTART)
	return costlyExchange{query, withSignature(c.Answer(query, shape, size))}
}

var (
	keyQuery      = testpeer.Query(testpeer.CostlyZone, dns.TypeDNSKEY)
	costlyPrivate = ed25519.NewKeyFromSeed(make([]byte, ed25519.SeedSize))
	costlyKey     = &dns.DNSKEY{
		Hdr:   dns.RR_Header{Name: testpeer.CostlyZone, Rrtype: dns.TypeDNSKEY, Class: dns.ClassINET, Ttl: 3600},
		Flags: dns.ZONE | dns.SEP, Protocol: 3, Algorithm: dns.ED25519,
		PublicKey: base64.StdEncoding.EncodeToString(costlyPrivate.Public().(ed25519.PublicKey)),
	}
)

// withSignature signs the RRset that a reply's question asks for (RFC 4034, 3.1.8.1).
// miekg/dns cannot, since it does not write every record as it has read it.
func withSignature(reply []byte) []byte {
	const ttl = 3600
	be, m, now := binary.BigEndian, testpeer.Scan(reply), uint32(time.Now().Unix())
	name := m.QName()
	var set [][]byte
	for r := range m.Records() {
		if rr, err := m.RR(r); err == nil && rr.Type == m.QType && rr.Name() == name {
			set = append(set, rr.CanonicalData())
		}
	}
	slices.SortFunc(set, bytes.Compare)
	sig := append(be.AppendUint16(nil, m.QType), dns.ED25519, byte(dns.CountLabel(name.String())))
	sig = be.AppendUint32(be.AppendUint32(be.AppendUint32(sig, ttl), now+ttl), now-ttl)
	sig = append(be.AppendUint16(sig, costlyKey.KeyTag()), wire.MustName(testpeer.CostlyZone)...)
	signed := slices.Clone(sig)
	for _, data := range slices.CompactFunc(set, bytes.Equal) {
		signed = wire.RR{Owner: string(name), Type: m.QType, Class: dns.ClassINET, TTL: ttl, Data: string(data)}.Append(signed)
	}
	sig = append(sig, ed25519.Sign(costlyPrivate, signed)...)
	wire.AddCount(reply, wire.Answer, 1)
	return wire.RR{Owner: string(name), Type: dns.TypeRRSIG, Class: dns.ClassINET, TTL: ttl, Data: string(sig)}.Append(reply)
}

// A costlyRig is a proxy in this process, where the listener's share of the work can be
// told from the rest, and a mock behind it.
type costlyRig struct {
	*sig0proxy.Server
	upstream *testpeer.Mock
	reply    atomic.Pointer[[]byte]
	log      auditCounter
}

// An auditCounter is a log that keeps nothing but the number of lines that list changes.
type auditCounter struct{ atomic.Int64 }

func (c *auditCounter) Write(lines []byte) (int, error) {
	c.Add(int64(bytes.Count(lines, []byte(`"changes":["`))))
	return len(lines), nil
}

func newCostlyRig(t testing.TB, use costlyUse) *costlyRig {
	t.Helper()
	r := new(costlyRig)
	r.reply.Store(new([]byte))
	r.upstream = testpeer.NewMock(t, func(p *testpeer.Packet) { p.Send(r.answer(p.Bytes)) })
	settings := map[string]string{
		"UPSTREAM": r.upstream.Addr.String(), "REPLAY_STORE": "memory", "LOG_FORMAT": "json",
		"TRUST_ANCHORS": testpeer.WriteFile(t, t.TempDir(), "anchor", costlyKey.String()),
		"CRYPTO_RATE":   "1000000", "CRYPTO_RATE_PER_SOURCE": "1000000", "UPSTREAM_TIMEOUT": "30s",
	}
	maps.Copy(settings, use.settings)
	if use.overQUIC {
		ca := testpeer.NewCA(t)
		certificate := ca.Issue(t, "127.0.0.1")
		second := startInProcess(t, io.Discard, testpeer.Settings{
			"UPSTREAM": settings["UPSTREAM"], "REPLAY_STORE": "memory", "UPSTREAM_TIMEOUT": "30s",
			"LISTEN": "quic://127.0.0.1:0", "TLS_CERT": certificate.File, "TLS_KEY": certificate.KeyFile,
		})
		settings["UPSTREAM"], settings["UPSTREAM_CA_FILE"] = "quic://"+second.Addrs()[0].String(), ca.File
	}
	r.Server = startInProcess(t, &r.log, settings)
	<-r.send(use.build(testpeer.CostlyForm("A"), testpeer.Long, smallSize)) // It connects, and fetches the zone's key.
	return r
}

func startInProcess(t testing.TB, log io.Writer, settings testpeer.Settings) *sig0proxy.Server {
	t.Helper()
	server, err := sig0proxy.Start(sig0proxy.Config{Settings: settings, Log: log})
	testpeer.NoError(t, err)
	t.Cleanup(server.Close)
	return server
}

func (r *costlyRig) answer(request []byte) []byte {
	end, reply := testpeer.Must(wire.QuestionEnd(request)), *r.reply.Load()
	switch {
	case reply != nil && bytes.HasPrefix(reply[wire.HeaderSize:], request[wire.HeaderSize:end]):
		return testpeer.WithID(reply, wire.ID(request))
	case bytes.Equal(request[wire.HeaderSize:end], keyQuery[wire.HeaderSize:]):
		return withSignature(testpeer.Reply(request, dns.RcodeSuccess, costlyKey.String()))
	case reply == nil:
		return testpeer.Reply(request, dns.RcodeSuccess)
	}
	return testpeer.Reply(request, dns.RcodeNameError)
}

// send does what a TCP listener does with a request.
func (r *costlyRig) send(x costlyExchange) <-chan []byte {
	r.upstream.TakeRequests()
	r.reply.Store(&x.reply)
	client := make(costlyClient, 1)
	r.Serve(client, x.request)
	return client
}

type costlyClient chan []byte

func (costlyClient) Source() proxy.Source {
	return proxy.Source{Addr: netip.MustParseAddrPort("127.0.0.1:5353"), Transport: proxy.TCP, Proven: true}
}

func (c costlyClient) Reply(msg []byte) { c <- bytes.Clone(msg) }
