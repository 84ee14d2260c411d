//go:build linux

package bench

import (
	"bufio"
	"bytes"
	"fmt"
	"net"
	"net/netip"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/sig0proxy/sig0proxy/internal/format/wire"
	"github.com/sig0proxy/sig0proxy/internal/testpeer"
)

// patience is how long a client waits before it counts a request as lost.
const patience = 2 * time.Second

// A tally is what one run of a load saw. A wrong reply counts as lost.
type tally struct {
	sent, correct int
	seconds       float64
	latencies     []time.Duration
}

func (t tally) percentile(p int) float64 {
	if len(t.latencies) == 0 {
		return 0
	}
	slices.Sort(t.latencies)
	return t.latencies[len(t.latencies)*p/100].Seconds() * 1e3
}

// A load sends requests for one round: as fast as they are answered or, if rate is
// not 0, that many a second.
type load func(b *testing.B, to netip.AddrPort, rate int) tally

// dnsperf returns a load of plain queries from a file.
func dnsperf(queries string, args ...string) load {
	return func(b *testing.B, to netip.AddrPort, rate int) (t tally) {
		b.Helper()
		all := append([]string{
			"-s", to.Addr().String(), "-p", strconv.Itoa(int(to.Port())), "-d", queries, "-e", "-b", "4096",
			"-l", fmt.Sprint(roundTime.Seconds()), "-t", fmt.Sprint(patience.Seconds()),
		}, args...)
		if rate > 0 {
			all = append(all, "-Q", strconv.Itoa(rate), "-v")
		}
		out := testpeer.MustRun(b, "", "dnsperf", all...)
		for line := range strings.Lines(out) {
			if fields := strings.Fields(line); strings.HasPrefix(line, "> NOERROR") {
				t.latencies = append(t.latencies, testpeer.Must(time.ParseDuration(fields[len(fields)-1]+"s")))
			}
		}
		number := func(pattern string) float64 {
			match := regexp.MustCompile(pattern + `\s+([\d.]+)`).FindStringSubmatch(out[strings.LastIndex(out, "Statistics:\n\n  Queries"):])
			if match == nil {
				b.Fatalf("no %s in dnsperf's output:\n%s", pattern, out[max(0, len(out)-2000):])
			}
			return testpeer.Must(strconv.ParseFloat(match[1], 64))
		}
		t.sent, t.correct, t.seconds = int(number("Queries sent:")), int(number("codes:.*NOERROR")), number(`Run time \(s\):`)
		return t
	}
}

// An exchange is a request and the test of its reply.
type exchange struct {
	request []byte
	correct func(reply []byte) bool
}

// generator returns a load of clients that each have one request outstanding.
// prepare runs before the clock starts, and returns the source of the nth request.
// Replies are checked after it stops, so that checking takes nothing from the subject.
func generator(network string, clients int, prepare func() func(n int) (exchange, bool)) load {
	return generatorOf(func(to netip.AddrPort, clients int) (conns []asker) {
		for range clients {
			conns = append(conns, testpeer.Must(dial(network, netip.Addr{}, to)))
		}
		return conns
	}, clients, prepare)
}

// An asker is one client's way to the subject.
type asker interface {
	ask(request []byte, deadline time.Time) ([]byte, error)
	Close() error
}

func generatorOf(connect func(to netip.AddrPort, clients int) []asker, clients int, prepare func() func(n int) (exchange, bool)) load {
	return func(b *testing.B, to netip.AddrPort, rate int) (t tally) {
		b.Helper()
		next := prepare()
		var (
			wg      sync.WaitGroup
			results = make([][]result, clients)
			conns   = connect(to, clients)
		)
		for _, c := range conns {
			defer c.Close()
		}
		start := time.Now()
		for i, c := range conns {
			wg.Go(func() {
				for n := i; time.Since(start) < *roundTime; n += clients {
					if rate > 0 {
						time.Sleep(time.Until(start.Add(time.Duration(n) * time.Second / time.Duration(rate))))
					}
					x, more := next(n)
					if !more {
						return
					}
					sentAt := time.Now()
					reply, _ := c.ask(x.request, sentAt.Add(patience)) // No reply is a wrong one.
					results[i] = append(results[i], result{x.correct, bytes.Clone(reply), time.Since(sentAt)})
				}
			})
		}
		wg.Wait()
		t.seconds = time.Since(start).Seconds()
		for _, r := range slices.Concat(results...) {
			if t.sent++; r.correct(r.reply) {
				t.correct, t.latencies = t.correct+1, append(t.latencies, r.took)
			}
		}
		return t
	}
}

type result struct {
	correct func([]byte) bool
	reply   []byte
	took    time.Duration
}

type client struct {
	net.Conn
	stream *bufio.Reader // nil for UDP
	buf    []byte
}

// dial connects from a given loopback address, or from any.
func dial(network string, from netip.Addr, to netip.AddrPort) (*client, error) {
	dialer := net.Dialer{Timeout: patience, LocalAddr: net.UDPAddrFromAddrPort(netip.AddrPortFrom(from, 0))}
	if network == "tcp" {
		dialer.LocalAddr = net.TCPAddrFromAddrPort(netip.AddrPortFrom(from, 0))
	}
	conn, err := dialer.Dial(network, to.String())
	c := &client{Conn: conn, buf: make([]byte, 2048)}
	if network == "tcp" {
		c.stream = bufio.NewReader(conn)
	}
	return c, err
}

func (c *client) ask(request []byte, deadline time.Time) ([]byte, error) {
	if c.stream != nil {
		request = wire.AppendFrame(c.buf[:0], request)
	}
	if err := c.SetDeadline(deadline); err != nil {
		return nil, err
	}
	if _, err := c.Write(request); err != nil {
		return nil, err
	}
	if c.stream != nil {
		return wire.ReadFrame(c.stream, c.buf)
	}
	n, err := c.Read(c.buf)
	return c.buf[:n], err
}
