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
	s := &siege{signer: newKey("honest."+zone, sigzero.ED25519)}
	w := newWorld(b, s.signer.Public().String())
	settings := w.settings(b, more)
	settings["UPSTREAM_TSIG_KEY"], settings["HOST_KEY"] = w.tsigFile, keyFile(b, newKey("gateway."+zone, sigzero.ED25519))
	settings["KEY_ZONES"], settings["POLICY"] = zone, "grant *."+zone+" self . TXT;"
	s.Server, s.metrics = testpeer.Proxy(b, settings), settings["HTTP_LISTEN"]
	if !s.attempt("tcp", s.update()) {
		b.Fatal("the signer fails before the flood")
	}
	return s
}

func (s *siege) update() exchange { return withSIG0(s.signer, nil, update(s.signer.Public().Name())) }

// attempt sends one request from a new socket. It follows TC, and never retransmits.
func (s *siege) attempt(network string, x exchange) bool {
	for deadline := time.Now().Add(patience); ; network = "tcp" {
		c, err := dial(network, honestSource, s.Addr)
		if err != nil {
			return false
		}
		reply, err := c.ask(x.request, deadline)
		c.Close()
		if err != nil || network == "tcp" || !wire.Has(reply, wire.FlagTC) {
			return err == nil && x.correct(reply)
		}
	}
}

// honest makes attempts at a steady rate, however long they take, until stop closes.
func (s *siege) honest(network string, next func() exchange, stop <-chan struct{}) string {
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
			return fmt.Sprintf("%.1f%% of %d, p99 %.0f ms", 100*float64(t.correct)/float64(t.sent), t.sent, t.percentile(99))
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

// flood sends total forgeries at a rate, from so many 127.x addresses. vary may change
// each before it is sent. It returns the rate that it reached.
func (s *siege) flood(b *testing.B, forgery []byte, sources, rate, total int, vary func(packet []byte, n int)) float64 {
	b.Helper()
	sockets := make([]*net.UDPConn, sources)
	for i := range sockets {
		from := netip.AddrFrom4([4]byte{127, 1, byte(i >> 8), byte(i)})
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
		testpeer.Must(sockets[n/burst%sources].Write(packets))
	}
	return float64(total) / time.Since(start).Seconds()
}

// endure runs an attack beside honest updates and plain queries, and returns a row.
func (s *siege) endure(title string, attack func() (rate float64)) string {
	var (
		wg                      sync.WaitGroup
		overUDP, overTCP, query string
		stop                    = make(chan struct{})
	)
	wg.Go(func() { overUDP = s.honest("udp", s.update, stop) })
	wg.Go(func() { overTCP = s.honest("tcp", s.update, stop) })
	wg.Go(func() { query = s.honest("udp", plainQuery, stop) })
	rate := attack()
	close(stop)
	wg.Wait()
	return fmt.Sprintf("| %s | %.0f | %s | %s | %s | %.0f |\n", title, rate, overUDP, overTCP, query, memory(s.PID(), "VmHWM"))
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
	table := fmt.Sprintf("The machine verifies %.0f Ed25519 signatures a second on its %d cores.\n\n", capacity, runtime.NumCPU()) +
		"| Flood | Forgeries a second | Updates over UDP | Updates over TCP | Plain queries | Peak MB |\n|---|--:|---|---|---|--:|\n"
	for _, sources := range []int{1, manySources} {
		b.Run(fmt.Sprintf("sources=%d", sources), func(b *testing.B) {
			s := newSiege(b, nil)
			forgery := s.update().request
			forgery[wire.HeaderSize+1] ^= 0x20 // The case of a letter: it takes the whole verification to notice.
			table += s.endure(fmt.Sprintf("A known key, from %d × 127.x", sources), func() float64 {
				return s.flood(b, forgery, sources, rate, rate*int(floodTime.Seconds()), nil)
			})
		})
	}
	var notes string
	b.Run("names", func(b *testing.B) {
		// With the default budgets, few of the names would get as far as the key cache.
		s := newSiege(b, testpeer.Settings{"CRYPTO_RATE": "1000000"})
		var row string
		row, notes = s.floodNames(b)
		table += row
	})
	publish(b, "flood.md", "flood", table+notes)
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
	row = s.endure("A million signer names", func() float64 {
		return s.flood(b, forgery, manySources, rate, manyNames, func(packet []byte, n int) {
			copy(packet[at:], fmt.Sprintf("%08d", n))
			if (n+1)%(manyNames/4) == 0 {
				resident = append(resident, fmt.Sprintf("%.0f", memory(s.PID(), "VmRSS")))
			}
		})
	})
	return row, fmt.Sprintf("\nOf the million names, %.0f reached the key cache. They caused %.0f lookups a second, against a limit of 100.\n"+
		"Resident memory after each quarter of them was %s MB.\n", s.metric(`key_cache_requests_total{result="miss"}`),
		(s.metric("key_lookups_total")-lookups)/time.Since(start).Seconds(), strings.Join(resident, ", "))
}
