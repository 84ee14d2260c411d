//go:build linux

package bench

import (
	"fmt"
	"math"
	"net/netip"
	"regexp"
	"strconv"
	"testing"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/sig0proxy/sig0proxy/internal/testpeer"
)

// BenchmarkUpdates compares the gateway, on each store, with TSIG updates straight to its upstream.
func BenchmarkUpdates(b *testing.B) {
	pinSelf(b)
	table := "| Primary | Direct, a second | Memory | State file | Redis | SIG(0), memory | dnsdist |\n|---|--:|--:|--:|--:|--:|--:|\n"
	for _, server := range []struct {
		name, title string
		start       func(testing.TB, testpeer.Authority) *testpeer.Server
		// stretch lengthens the rounds. The gateway begins each without connections, which
		// costs Knot whole commits.
		stretch int
	}{{"bind", "BIND", testpeer.BIND, 1}, {"knot", "Knot", testpeer.Knot, 2}} {
		b.Run(server.name, func(b *testing.B) {
			reshapeRounds(b, *rounds, *roundTime*time.Duration(server.stretch))
			w := worldOf(b, server.start, true, "")
			signed := generator("tcp", updaters, prepared(updatesPerRound, false, func(n int) exchange {
				return withTSIG(w.tsig, update(hostName(n%names)))
			}))
			through := func(name string, store testpeer.Settings, l load) *subject {
				return startProxy(b, name, w.settings(b, testpeer.Merged(store, testpeer.Settings{
					"TSIG_KEYS": w.tsigFile, "UPSTREAM_TSIG_KEY": w.tsigFile, "POLICY": "grant " + w.tsig.Name().String() + " zonesub TXT;",
				})), l)
			}
			direct, store := &subject{name: "direct", addr: w.server.Addr, load: signed}, startRedis(b)
			gateways := []*subject{
				through("memory", nil, signed),
				through("statefile", testpeer.Settings{"STATE_DIR": b.TempDir()}, signed),
				through("redis", testpeer.Settings{"REPLAY_STORE": "redis://" + store.Addr.String()}, store.watching(signed)),
				w.gateway(b, names),
			}
			gateways[len(gateways)-1].name = "sig0"
			// It only relays, and so shows what any hop costs.
			gateways = append(gateways, startDnsdist(b, w, "", signed))
			measure(b, false, append(gateways, direct)...)
			table += fmt.Sprintf("| %s | %.0f%s |", server.title, median(direct.perSecond), direct.loss())
			for _, s := range gateways {
				share := medianRatio(s.perSecond, direct.perSecond)
				report(b, s.name+"-of-direct", share)
				table += fmt.Sprintf(" **%.2f**%s (%.0f) |", share, s.loss(), median(s.micros))
			}
			table += "\n"
			if server.name == "knot" {
				publish(b, performancePage, "redis", store.sizing())
			}
		})
	}
	publish(b, performancePage, "updates", table)
}

// A watchedRedis notes what each update costs it.
type watchedRedis struct {
	*testpeer.Server
	client *redis.Client
	// One value for each round, the warm-up included.
	micros  []float64
	updates int
	// grown is in bytes. Tables grow in steps, so one round tells little.
	grown float64
}

func startRedis(b *testing.B) *watchedRedis {
	b.Helper()
	r := &watchedRedis{Server: testpeer.Redis(b, "--appendonly", "yes")}
	r.client = redis.NewClient(&redis.Options{Addr: r.Addr.String()})
	b.Cleanup(func() { _ = r.client.Close() })
	return r
}

func (r *watchedRedis) watching(l load) load {
	return func(b *testing.B, to netip.AddrPort, rate int) tally {
		b.Helper()
		held, cpu := r.held(b), cpuTime(r.PID())
		t := l(b, to, rate)
		r.micros = append(r.micros, (cpuTime(r.PID())-cpu).Seconds()*1e6/float64(t.correct))
		r.updates, r.grown = r.updates+t.correct, r.grown+r.held(b)-held
		return t
	}
}

var usedMemory = regexp.MustCompile(`used_memory:(\d+)`)

func (r *watchedRedis) held(b *testing.B) float64 {
	b.Helper()
	info := testpeer.Must(r.client.Info(b.Context(), "memory").Result())
	return testpeer.Must(strconv.ParseFloat(usedMemory.FindStringSubmatch(info)[1], 64))
}

// sizing says what one Redis carries at 70% of a core, if marks last five minutes.
func (r *watchedRedis) sizing() string {
	const load, markSeconds = 0.7, 300
	micros, bytes := median(r.micros), r.grown/float64(r.updates)
	rate := math.Floor(load*1e6/micros/1000) * 1000
	return fmt.Sprintf("An update costs Redis %.0f µs and %.0f bytes, so one Redis carries %.0f a second, in %.0f MB.\n",
		micros, bytes, rate, rate*markSeconds*bytes/1e6)
}
