package ship

import (
	"bytes"
	"crypto/tls"
	"fmt"
	"maps"
	"net/netip"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/miekg/dns"
	"github.com/quic-go/quic-go"

	"github.com/sig0proxy/sig0proxy/internal/format/wire"
	"github.com/sig0proxy/sig0proxy/internal/testpeer"
	"github.com/sig0proxy/sig0proxy/sigzero"
)

// The defaults that the trial fills, and the cache of the resolver's guide.
const (
	replayCapacity = 200_000
	keyCacheSize   = 10_000
	keysPerName    = 16
	maxQUIC        = 1024 / 4
	maxTransfers   = 32
	digestMemory   = 64 << 20
	cacheSize      = 10_000
)

// statedLimit returns the least memory limit in some YAML files.
func statedLimit(t *testing.T, files ...string) int {
	t.Helper()
	var limits []int
	for _, file := range files {
		for _, match := range regexp.MustCompile(`limits:\s*(?:#.*\s*)*\{?memory: (\d+)Mi`).FindAllStringSubmatch(testpeer.ReadFile(t, file), -1) {
			limits = append(limits, testpeer.Must(strconv.Atoi(match[1]))<<20)
		}
	}
	if len(limits) == 0 {
		t.Fatalf("no memory limit in %v", files)
	}
	return slices.Min(limits)
}

func TestStatedMemoryLimitsHold(t *testing.T) {
	runsNoProxy := func(file string) bool { return strings.Contains(file, "pod-names") } // It runs publish.
	sidecar := statedLimit(t, slices.DeleteFunc(glob(t, checkout, "examples", "*", "*.yaml"), runsNoProxy)...)
	chart := statedLimit(t, glob(t, checkout, "helm", "sig0proxy", "values.yaml")...)
	const withExtras = 512 << 20
	type load = func(*trial)
	tables := []load{(*trial).fillReplayStore, (*trial).fillKeyCache}
	strangers := []load{(*trial).fillRequests, (*trial).fillConnections}
	features := []load{(*trial).fillTokens, (*trial).fillProvers, (*trial).fillRevocations}
	extras := []load{(*trial).fillAnswerCache, (*trial).expireAnswers, (*trial).fillDigests}
	for _, c := range []struct {
		name     string
		limit    int
		features bool
		settings testpeer.Settings
		loads    []load
	}{
		{"sidecar", sidecar, false, nil, append(tables, (*trial).fillRequests)},
		{"chart", chart, false, nil, slices.Concat(tables, strangers)},
		{"features", withExtras, true, nil, slices.Concat(tables, features, strangers)},
		{
			"cache and digests", withExtras, false,
			testpeer.Settings{"CACHE_SIZE": strconv.Itoa(cacheSize), "TRANSFER_DIGEST": "verify", "SERVE_EXPIRED": "24h", "STATE_DIR": t.TempDir()},
			slices.Concat(tables, extras, strangers),
		},
		{"QUIC", chart, false, nil, slices.Concat(tables, []load{(*trial).fillQUIC}, strangers)},
	} {
		t.Run(c.name, func(t *testing.T) {
			tr := newTrial(t, newMemoryCap(t, c.limit), c.features, c.settings)
			for _, fill := range c.loads {
				fill(tr)
			}
			tr.Await(t, "a new client to be served", func() bool {
				reply, err := testpeer.Exchange("tcp", tr.at["tcp"], testpeer.Query("www."+zone, dns.TypeA))
				return err == nil && testpeer.Status(reply) == "NOERROR"
			})
			tr.wantFull("replay_store_entries", replayCapacity)
			if tr.report("all at once"); tr.peak.Load() > int64(c.limit) {
				t.Error("with its sockets, that is more than the limit")
			}
		})
	}
}

// A trial is the built binary under a cap, before an upstream that helps to fill it.
type trial struct {
	*testpeer.Process
	t       *testing.T
	at      map[string]netip.AddrPort
	ca      *testpeer.CA
	metrics string
	client  testpeer.Credential
	keys    sync.Map // the data of KEY records, by name
	// features is nil unless they are on. failing makes the upstream fail the queries that fill the cache.
	features *features
	failing  atomic.Bool
	limit    int
	peak     atomic.Int64
}

func newTrial(t *testing.T, limit memoryCap, withFeatures bool, more testpeer.Settings) *trial {
	limit.prove(t)
	tr := &trial{t: t, ca: testpeer.NewCA(t), metrics: testpeer.FreeAddr(t).String(), client: testpeer.NewCredential("client.test", wire.TSIG), limit: limit.bytes}
	tr.at = map[string]netip.AddrPort{"tcp": testpeer.FreeAddr(t), "tls": testpeer.FreeAddr(t), "https": testpeer.FreeAddr(t), "quic": testpeer.FreeAddr(t)}
	certificate := tr.ca.Issue(t, "dns.test")
	if withFeatures {
		tr.features = newFeatures(t, tr.client)
		more = testpeer.Merged(tr.features.settings, more)
	}
	var env []string
	for name, value := range testpeer.Merged(testpeer.Trusting(t, tr.client), more, testpeer.Settings{
		"LISTEN":   fmt.Sprintf("%s,tls://%s,https://%s,quic://%s", tr.at["tcp"], tr.at["tls"], tr.at["https"], tr.at["quic"]),
		"TLS_CERT": certificate.File, "TLS_KEY": certificate.KeyFile, "HTTP_LISTEN": tr.metrics, "LOG_LEVEL": "off",
		"UPSTREAM": testpeer.NewMock(t, tr.answer).Addr.String(), "KEY_ZONES": zone,
		"POLICY": "grant client.test zonesub; grant client.test transfer *;",
		// These decide how soon the tables fill and empty, and not how much they hold.
		"KEY_LOOKUP_RATE": "1000000", "KEY_LOOKUP_RATE_PER_SOURCE": "1000000", "CRYPTO_RATE": "1000000", "CRYPTO_RATE_PER_SOURCE": "1000000",
		"IDLE_TIMEOUT": "10m", "UPDATE_TIMEOUT": "10m", "UPSTREAM_TIMEOUT": "10s",
	}) {
		env = append(env, "SIG0PROXY_"+name+"="+value)
	}
	tr.Process = testpeer.Start(t, limit.command(env, built(t, "bin/sig0proxy")))
	tr.Await(t, "the collector to follow the cap", func() bool {
		metrics, _ := testpeer.Scrape(tr.metrics)
		return metrics["go_gc_gomemlimit_bytes"] == float64(limit.collectorTarget())
	})
	var watcher sync.WaitGroup
	t.Cleanup(watcher.Wait)
	watcher.Go(func() {
		for tick := time.Tick(10 * time.Millisecond); t.Context().Err() == nil; <-tick {
			tr.peak.Store(max(tr.peak.Load(), int64(limit.used(tr.PID()))))
		}
	})
	return tr
}

func (tr *trial) report(after string) {
	tr.t.Helper()
	tr.t.Logf("%s: peak %d of %d MiB", after, tr.peak.Load()>>20, tr.limit>>20)
}

func (tr *trial) metric(series string) int {
	metrics, _ := testpeer.Scrape(tr.metrics)
	return int(metrics["sig0proxy_"+series])
}

func (tr *trial) wantFull(series string, least int) {
	tr.t.Helper()
	tr.Await(tr.t, fmt.Sprintf("%s to reach %d", series, least), func() bool { return tr.metric(series) >= least })
	tr.report(series)
}

func (tr *trial) answer(p *testpeer.Packet) {
	switch m := testpeer.Scan(p.Bytes); {
	case m.IsTransfer():
		sendMostOfAZone(p)
	case m.QType == dns.TypeKEY:
		p.Send(tr.keysOf(m.QName(), p))
	case tr.features != nil && m.QName().Within(provenNames):
		p.Send(tr.features.answer(m))
	case bytes.Contains(m.RawQName(), []byte("cached")) && tr.failing.Load():
		p.Send(testpeer.Reply(p.Bytes, dns.RcodeServerFailure))
	case bytes.Contains(m.RawQName(), []byte("cached")):
		p.Send(largestToCache(p.Bytes))
	default:
		testpeer.AnswersHoards(p)
	}
}

func (tr *trial) keysOf(name wire.Name, p *testpeer.Packet) []byte {
	keys, found := tr.keys.Load(name.String())
	if !found {
		return testpeer.Reply(p.Bytes, dns.RcodeNameError)
	}
	reply := testpeer.Reply(p.Bytes, dns.RcodeSuccess)
	if !p.Stream {
		return testpeer.WithFlags(reply, wire.FlagTC)
	}
	for _, data := range keys.([][]byte) {
		reply = withAnswer(reply, dns.TypeKEY, data)
	}
	return reply
}

// withAnswer appends a record at the question's name.
func withAnswer(reply []byte, rrtype uint16, data []byte) []byte {
	reply = append(wire.AppendFixed(append(reply, 0xC0, wire.HeaderSize), rrtype, dns.ClassINET, 3600, len(data)), data...)
	wire.AddCount(reply, wire.Answer, 1)
	return reply
}

// pipeline sends so many requests on one connection, and wants a reply to each.
func (tr *trial) pipeline(count int, nth func(int) []byte) {
	tr.t.Helper()
	tr.pipelineOn(testpeer.Dial(tr.t, "tcp", tr.at["tcp"]), count, nth)
}

func (tr *trial) pipelineOn(line testpeer.Line, count int, nth func(int) []byte) {
	tr.t.Helper()
	const window = 200 // No more than the key cache looks up at once.
	defer line.Close()
	for i := range count + window {
		if i < count {
			line.Send(nth(i))
		}
		if i >= window {
			if reply := line.Receive(); wire.Rcode(reply) != dns.RcodeSuccess {
				tr.t.Fatalf("got %s: %s", testpeer.Status(reply), testpeer.Why(reply))
			}
		}
	}
}

func (tr *trial) fillReplayStore() {
	const fudge = 1800 // The marks must outlast the trial on a busy machine.
	key := tr.client.TSIG
	tr.pipeline(replayCapacity, func(i int) []byte {
		update := testpeer.Unpack(testpeer.Update(zone, fmt.Sprintf("add n%d A 192.0.2.1", i))).SetEdns0(wire.OwnUDPSize, false)
		signed, _, err := dns.TsigGenerate(update.SetTsig(key.Name, dns.HmacSHA256, fudge, time.Now().Unix()), key.Secret, "", false)
		return testpeer.Must(signed, err)
	})
	tr.wantFull("replay_store_entries", replayCapacity)
}

// fillKeyCache fills its bytes with few names, and then its places too. Each name signs with an Ed25519
// key, and its other keys are of ML-DSA, the longest.
func (tr *trial) fillKeyCache() {
	const crowdedNames, mldsaSize = 1200, 1312
	var long [][]byte
	for i := range keysPerName - 1 {
		long = append(long, append([]byte{2, 0, 3, byte(sigzero.MLDSA44)}, bytes.Repeat([]byte{byte(i)}, mldsaSize)...))
	}
	fill := func(label string, count int, others [][]byte) {
		tr.pipeline(count, func(i int) []byte {
			signer := testpeer.NewCredential(fmt.Sprintf("%s%d.%s", label, i, zone), wire.SIG0)
			tr.keys.Store(signer.Name, append([][]byte{signer.Key.Public().Data()}, others...))
			return signer.Sign(testpeer.Query("www."+zone, dns.TypeA))
		})
	}
	if fill("crowded", crowdedNames, long); tr.metric("key_cache_entries") >= crowdedNames {
		tr.t.Error("the key cache has kept every name with sixteen keys")
	}
	fill("signer", keyCacheSize, long[:1])
	tr.wantFull("key_cache_entries", keyCacheSize)
}

// largestToCache returns an answer of 4 KiB, with as many owners as the cache will note. It expires in a second.
func largestToCache(request []byte) []byte {
	reply := testpeer.Answer(request)
	for owner := range 30 {
		reply = append(reply, 2, 'a'+byte(owner/10), '0'+byte(owner%10), 0xC0, wire.HeaderSize)
		reply = append(wire.AppendFixed(reply, dns.TypeA, dns.ClassINET, 1, 4), 192, 0, 2, 1)
		wire.AddCount(reply, wire.Answer, 1)
	}
	return testpeer.WithSize(reply, wire.Answer, 4096)
}

// longLabels leave room in a name for a few short ones.
var longLabels = strings.Repeat(strings.Repeat("x", 55)+".", 4)

// cachedQueries are more than the cache holds, since its parts fill unevenly.
const cachedQueries = cacheSize * 5 / 4

func cachedQuery(i int) []byte {
	return testpeer.Query(fmt.Sprintf("cached%d.%stest", i, longLabels), dns.TypeA)
}

func (tr *trial) fillAnswerCache() {
	tr.pipeline(cachedQueries, cachedQuery)
	tr.wantFull("answer_cache_entries", cacheSize*99/100)
}

// expireAnswers has the latest answers served after their TTL. Those are sure to be in the cache.
func (tr *trial) expireAnswers() {
	const count = cacheSize * 3 / 4
	tr.failing.Store(true)
	tr.Await(tr.t, "the answers to expire", func() bool {
		tr.pipeline(count, func(i int) []byte { return cachedQuery(cachedQueries - count + i) })
		return tr.metric("answer_cache_expired_total") >= count
	})
	tr.report("expired answers")
}

// Each record of an unfinished zone counts as 112 bytes, its data and twice its name.
const (
	recordsPerMessage = 500
	messagesPerZone   = digestMemory / maxTransfers / recordsPerMessage / (112 + 8 + 2*24)
)

func sendMostOfAZone(p *testpeer.Packet) {
	p.Send(testpeer.Reply(p.Bytes, dns.RcodeSuccess, testpeer.SOA(zone, 1), zone+" 60 ZONEMD 1 1 1 "+strings.Repeat("00", 48)))
	for i := range messagesPerZone {
		msg := testpeer.Reply(p.Bytes, dns.RcodeSuccess)
		for j := range recordsPerMessage {
			msg = append(fmt.Appendf(msg, "\x06%03d%03d", i, j), 0xC0, wire.HeaderSize)
			msg = append(wire.AppendFixed(msg, dns.TypeA, dns.ClassINET, 60, 4), 192, 0, 2, 1)
		}
		wire.SetCount(msg, wire.Answer, recordsPerMessage)
		p.Send(msg)
	}
}

func (tr *trial) fillDigests() {
	for range maxTransfers {
		line := testpeer.Dial(tr.t, "tcp", tr.at["tcp"]).Send(tr.client.Sign(testpeer.Query(zone, dns.TypeAXFR)))
		for range 1 + messagesPerZone {
			if reply := line.Receive(); wire.Rcode(reply) != dns.RcodeSuccess {
				tr.t.Fatalf("a transfer failed: %s", testpeer.Why(reply))
			}
		}
	}
	tr.report("digests")
}

// fillRequests sends queries that the upstream never answers, until one is turned away.
func (tr *trial) fillRequests() {
	line, n := testpeer.Dial(tr.t, "udp", tr.at["tcp"]), 0
	tr.Await(tr.t, "MAX_IN_FLIGHT to be reached", func() bool {
		for range 500 {
			n++
			line.Send(testpeer.WithSize(testpeer.Query(fmt.Sprintf("slow.n%d.test", n), dns.TypeA), wire.Additional, 1023))
		}
		return tr.metric(`rejections_total{reason="overloaded"}`) > 0
	})
	tr.report("requests")
}

func (tr *trial) fillConnections() {
	testpeer.OpenHoards(tr.t, slices.Collect(maps.Values(testpeer.Hoards())), tr.at, tr.ca, func() {})
	tr.wantFull("connections_shed_total", 1)
}

// fillQUIC takes every place, and on each connection every stream. The proxy may close them
// at any time.
func (tr *trial) fillQUIC() {
	const streams = 100
	whole := func(name string) []byte { return testpeer.Frames(testpeer.WithID(testpeer.Query(name, dns.TypeA), 0)) }
	for _, kind := range []struct {
		name     string
		send     []byte
		finished bool
	}{{"unfinished", []byte{0xFF, 0xFF, 0}, false}, {"unread", whole("big.test"), true}, {"unanswered", whole("slow.test"), true}} {
		for range maxQUIC {
			conn, err := quic.DialAddr(tr.t.Context(), tr.at["quic"].String(),
				&tls.Config{RootCAs: tr.ca.Pool, ServerName: "dns.test", NextProtos: []string{"doq"}},
				&quic.Config{InitialStreamReceiveWindow: 1, MaxIdleTimeout: time.Hour})
			if err != nil {
				tr.Await(tr.t, "its metrics", func() bool { return tr.metric("ready") == 1 })
				continue
			}
			tr.t.Cleanup(func() { _ = conn.CloseWithError(0, "") })
			for range streams {
				if stream, err := conn.OpenStream(); err == nil {
					if _, err = stream.Write(kind.send); err == nil && kind.finished {
						_ = stream.Close()
					}
				}
			}
		}
		tr.wantFull("connections", 1)
		tr.report("QUIC, " + kind.name)
	}
}
