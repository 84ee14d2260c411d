//go:build linux

package bench

import (
	"bytes"
	"fmt"
	"net"
	"net/netip"
	"os"
	"runtime"
	"strings"
	"sync"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/sig0proxy/sig0proxy/internal/format/wire"
	"github.com/sig0proxy/sig0proxy/internal/testpeer"
	"github.com/sig0proxy/sig0proxy/sigzero"
)

const (
	floodTime = 10 * time.Second
	// Honest clients each send this many requests a second.
	honestRate = 50
	// burst is the forgeries in one system call, so that making them leaves the
	// machine to the proxy.
	burst       = 32
	manySources = 4096
	manyNames   = 1_000_000
)

var honestSource = netip.MustParseAddr("127.0.0.2")

// A siege is a gateway at its default settings, and a signer whose KEY it looks up.
type siege struct {
	*testpeer.Server
	metrics string
	signer  *sigzero.PrivateKey
}

func newSiege(b *testing.B, more testpeer.Settings) *siege {
	b.Helper()
	return newSiegeWith(b, more, "")
}

func newSiegeWith(b *testing.B, more testpeer.Settings, moreRules string) *siege {
	b.Helper()
	s := &siege{signer: newKey("honest."+zone, sigzero.ED25519)}
	w := newWorld(b, s.signer.Public().String())
	settings := w.settings(b, more)
	settings["UPSTREAM_TSIG_KEY"], settings["HOST_KEY"] = w.tsigFile, keyFile(b, newKey("gateway."+zone, sigzero.ED25519))
	settings["KEY_ZONES"], settings["POLICY"] = zone, "grant *."+zone+" self . TXT;"+moreRules
	s.Server, s.metrics = testpeer.Proxy(b, settings), settings["HTTP_LISTEN"]
	if !s.attempt("tcp", s.update()) {
		b.Fatal("the signer fails before the flood")
	}
	return s
}

func (s *siege) update() exchange { return withSIG0(s.signer, nil, update(s.signer.Public().Name())) }

// attempt sends one request from a new socket. It neither follows TC nor retransmits.
func (s *siege) attempt(network string, x exchange) bool {
	deadline := time.Now().Add(patience)
	c, err := dial(network, honestSource, s.Addr)
	if err != nil {
		return false
	}
	defer c.Close()
	reply, err := c.ask(x.request, deadline)
	return err == nil && !wire.Has(reply, wire.FlagTC) && x.correct(reply)
}

// honest makes attempts at a steady rate, however long they take, until stop closes.
func (s *siege) honest(network string, next func() exchange, stop <-chan struct{}) tally {
	var (
		wg sync.WaitGroup
		mu sync.Mutex
		t  tally
	)
	ticker := time.NewTicker(time.Second / honestRate)
	defer ticker.Stop()
	for {
		select {
		case <-stop:
			wg.Wait()
			return t
		case <-ticker.C:
		}
		t.sent++
		wg.Go(func() {
			x, start := next(), time.Now()
			if s.attempt(network, x) {
				mu.Lock()
				defer mu.Unlock()
				t.correct, t.latencies = t.correct+1, append(t.latencies, time.Since(start))
			}
		})
	}
}

// strangers returns so many loopback addresses.
func strangers(n int) (all []netip.Addr) {
	for i := range n {
		all = append(all, netip.AddrFrom4([4]byte{127, 1, byte(i >> 8), byte(i)}))
	}
	return all
}

// flood sends total forgeries at a rate, from each source in turn. vary may change
// each before it is sent. It returns the rate that it reached.
func (s *siege) flood(b *testing.B, forgery []byte, sources []netip.Addr, rate, total int, vary func(packet []byte, n int)) float64 {
	b.Helper()
	sockets := make([]*net.UDPConn, len(sources))
	for i, from := range sources {
		sockets[i] = testpeer.Must(dial("udp", from, s.Addr)).Conn.(*net.UDPConn)
		defer sockets[i].Close()
		testpeer.Must(0, sockets[i].SetReadBuffer(0))
		testpeer.Must(0, testpeer.Must(sockets[i].SyscallConn()).Control(func(fd uintptr) {
			testpeer.Must(0, unix.SetsockoptInt(int(fd), unix.SOL_UDP, unix.UDP_SEGMENT, len(forgery)))
		}))
	}
	packets, start := bytes.Repeat(forgery, burst), time.Now()
	for n := 0; n < total; n += burst {
		for i := 0; vary != nil && i < burst; i++ {
			vary(packets[i*len(forgery):][:len(forgery)], n+i)
		}
		time.Sleep(time.Until(start.Add(time.Duration(n) * time.Second / time.Duration(rate))))
		testpeer.Must(sockets[n/burst%len(sockets)].Write(packets))
	}
	return float64(total) / time.Since(start).Seconds()
}

// endure runs an attack beside honest updates and plain queries, and returns a row.
func (s *siege) endure(b *testing.B, title string, attack func() (rate float64)) string {
	b.Helper()
	var (
		wg     sync.WaitGroup
		honest [3]tally
		stop   = make(chan struct{})
	)
	wg.Go(func() { honest[0] = s.honest("udp", s.update, stop) })
	wg.Go(func() { honest[1] = s.honest("tcp", s.update, stop) })
	wg.Go(func() { honest[2] = s.honest("udp", plainQuery, stop) })
	start := time.Now()
	rate := attack()
	took := time.Since(start)
	close(stop)
	wg.Wait()
	verified := s.metric(`requests_total{class="verified"`) + s.metric(`requests_total{class="failed"`)
	b.Logf("%.0f sent and %.0f verified a second, peak %.0f MB", rate, verified/took.Seconds(), memory(s.PID(), "VmHWM"))
	row := "| " + title
	for _, t := range honest {
		b.Logf("%d of %d, p99 %.0f ms", t.correct, t.sent, t.percentile(99))
		row += fmt.Sprintf(" | %.1f%%", 100*float64(t.correct)/float64(t.sent))
	}
	return row + " |\n"
}

func plainQuery() exchange { return plain(query(0)) }

// metric sums the series that begin with prefix.
func (s *siege) metric(prefix string) float64 {
	return testpeer.Must(testpeer.Scrape(s.metrics)).Sum("sig0proxy_" + prefix)
}

// verifyRate returns how many signatures all cores together can verify in a second.
func verifyRate(request []byte, key *sigzero.PublicKey) float64 {
	const calls = 5000
	before := cpuTime(os.Getpid())
	for range calls {
		testpeer.Must(testpeer.Must(sigzero.Verifier{}.ParseRequest(request)).Verify(key))
	}
	return float64(runtime.NumCPU()) * calls / (cpuTime(os.Getpid()) - before).Seconds()
}

// BenchmarkFlood pins nothing: proxy, Knot, flood and honest clients share the machine.
func BenchmarkFlood(b *testing.B) {
	probe := newKey("probe."+zone, sigzero.ED25519)
	capacity := verifyRate(withSIG0(probe, nil, update(zone)).request, probe.Public())
	rate := int(10 * capacity)
	table := "| Flood | UDP updates | TCP updates | Queries |\n|---|--:|--:|--:|\n"
	withSigner := strangers(manySources)
	for i := 0; i < manySources; i += 16 {
		withSigner[i] = honestSource
	}
	for _, c := range []struct {
		name, title string
		sources     []netip.Addr
		replays     bool
	}{
		{"one", "Forgeries, one source", strangers(1), false},
		{"many", "Forgeries, 4,096 sources", strangers(manySources), false},
		{"replays", "Replays, 4,096 sources", strangers(manySources), true},
		{"own", "Forgeries, the signer's address too", withSigner, false},
	} {
		b.Run(c.name, func(b *testing.B) {
			s := newSiege(b, nil)
			x := s.update()
			if !c.replays {
				x.request[wire.HeaderSize+1] ^= 0x20 // The case of a letter: it takes the whole verification to notice.
			} else if !s.attempt("udp", x) {
				b.Fatal("the update to be replayed fails")
			}
			table += s.endure(b, c.title, func() float64 {
				return s.flood(b, x.request, c.sources, rate, rate*int(floodTime.Seconds()), nil)
			})
		})
	}
	notes := fmt.Sprintf("\nThe first four floods send %d requests a second, which is ten times as many as the machine can verify.\n", rate/1000*1000)
	b.Run("names", func(b *testing.B) {
		// With the default budgets, few of the names would get as far as the key cache.
		row, note := newSiege(b, testpeer.Settings{"CRYPTO_RATE": "1000000"}).floodNames(b)
		table, notes = table+row, notes+note
	})
	publish(b, floodPage, "flood", table+notes)
}

func (s *siege) floodNames(b *testing.B) (row, notes string) {
	b.Helper()
	const (
		rate        = 25000
		placeholder = "00000000"
	)
	forgery := withSIG0(newKey(placeholder+"."+zone, sigzero.ED25519), nil, update(zone)).request
	at := bytes.LastIndex(forgery, []byte(placeholder))
	var resident []string
	start, lookups := time.Now(), s.metric("key_lookups_total")
	row = s.endure(b, "A million signer names", func() float64 {
		return s.flood(b, forgery, strangers(manySources), rate, manyNames, func(packet []byte, n int) {
			copy(packet[at:], fmt.Sprintf("%08d", n))
			if (n+1)%(manyNames/4) == 0 {
				resident = append(resident, fmt.Sprintf("%.0f", memory(s.PID(), "VmRSS")))
			}
		})
	})
	b.Logf("%.0f names reached the key cache; resident after each quarter: %s MB", s.metric(`key_cache_requests_total{result="miss"}`), strings.Join(resident, ", "))
	return row, fmt.Sprintf("The flood of signer names sends %d requests a second, with `CRYPTO_RATE` raised so that they reach the key cache.\n"+
		"It caused %.0f KEY lookups a second, and the proxy's memory peaked at %.0f MB.\n",
		rate, (s.metric("key_lookups_total")-lookups)/time.Since(start).Seconds(), memory(s.PID(), "VmHWM"))
}
