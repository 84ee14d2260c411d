//go:build linux

package bench

import (
	"fmt"
	"net"
	"slices"
	"sync"
	"testing"
	"time"

	"github.com/miekg/dns"

	"github.com/sig0proxy/sig0proxy/internal/format/wire"
	"github.com/sig0proxy/sig0proxy/internal/testpeer"
	"github.com/sig0proxy/sig0proxy/sigzero"
)

// BenchmarkPowerCut has devices register within a second, each with an address and a
// service, and then has them all do so again.
func BenchmarkPowerCut(b *testing.B) {
	const devices = 1000
	table := "| Devices | Median, s | Last, s | Sent again |\n|---|--:|--:|--:|\n"
	key := testpeer.NewCredential("gateway.test", wire.TSIG)
	for _, s := range []struct {
		name, options string
		start         func(testing.TB, testpeer.Authority) *testpeer.Server
	}{{"BIND", "max-records-per-type 0;", testpeer.BIND}, {"Knot", "", testpeer.Knot}} {
		server := s.start(b, testpeer.Authority{Keys: []testpeer.TSIGKey{key.TSIG}, Zones: []testpeer.Zone{{Name: "iot.test"}}, Options: s.options})
		proxy := testpeer.Proxy(b, testpeer.Merged(key.AsSigner(b), testpeer.Settings{
			"UPSTREAM": server.Addr.String(), "POLICY": "register 127.0.0.0/8 iot.test;", "STATE_DIR": b.TempDir(),
		}))
		all := make([]testpeer.Device, devices)
		for i := range all {
			all[i] = newP256Device(fmt.Sprint("device", i))
		}
		for _, round := range []string{"new", "known"} {
			served, again := powerOn(all, proxy)
			if len(served) < devices {
				b.Fatalf("%s: only %d devices were served", s.name, len(served))
			}
			table += fmt.Sprintf("| %s, %s | %.1f | %.1f | %d |\n", s.name, round, served[len(served)/2].Seconds(), served[len(served)-1].Seconds(), again)
		}
		browse := testpeer.Dial(b, "tcp", server.Addr).Expect(testpeer.Query("_matter._tcp.iot.test", dns.TypePTR), "NOERROR")
		if n := len(testpeer.Unpack(browse).Answer); n != devices {
			b.Errorf("%s lists %d of %d", s.name, n, devices)
		}
		proxy.Kill()
		server.Kill()
	}
	publish(b, performancePage, "powercut", table)
}

// powerOn returns, in order, how long after the first device's start each was served.
func powerOn(devices []testpeer.Device, proxy *testpeer.Server) (served []time.Duration, again int) {
	requests := make([][]byte, len(devices))
	for i, d := range devices {
		requests[i] = d.Register(7200, 1209600, append(d.Service(d.Host+"._matter._tcp"), fmt.Sprintf("add %s AAAA 2001:db8::%x", d.Host, i))...)
	}
	var (
		wg    sync.WaitGroup
		mu    sync.Mutex
		began = time.Now()
	)
	for i, request := range requests {
		wg.Go(func() {
			time.Sleep(time.Duration(i) * time.Second / time.Duration(len(requests)))
			tries, ok := insist(request, proxy)
			mu.Lock()
			defer mu.Unlock()
			if again += tries - 1; ok {
				served = append(served, time.Since(began))
			}
		})
	}
	wg.Wait()
	slices.Sort(served)
	return served, again
}

// insist sends a datagram until it is acknowledged, with OpenThread's waits: 1.8 s, and
// then 1.7 times as long each time.
func insist(request []byte, proxy *testpeer.Server) (tries int, ok bool) {
	const mostTries = 6
	conn := testpeer.Must(net.Dial("udp", proxy.Addr.String()))
	defer conn.Close()
	reply := make([]byte, wire.MinUDPSize)
	for wait := 1800 * time.Millisecond; tries < mostTries; wait = wait * 17 / 10 {
		tries++
		_ = conn.SetDeadline(time.Now().Add(wait))
		for _, err := conn.Write(request); err == nil; {
			if _, err = conn.Read(reply); err == nil && wire.Rcode(reply) == dns.RcodeSuccess && !wire.Has(reply, wire.FlagTC) {
				return tries, true
			}
		}
	}
	return tries, false
}

func newP256Device(host string) testpeer.Device {
	return testpeer.Device{Host: host, Key: testpeer.Must(sigzero.GenerateKey(host, 0, sigzero.ECDSAP256SHA256))}
}
