package listener

import (
	"context"
	"net"
	"net/http"
	"net/netip"
	"sync"
	"testing"
)

// behindBalancer lets a test speak for any client.
var behindBalancer = []netip.Prefix{netip.MustParsePrefix("127.0.0.1/32")}

func (f *fixture) dialFor(client string) net.Conn {
	c, family := f.dialRaw("tcp"), byte(0x11)
	if netip.MustParseAddr(client).Is6() {
		family = 0x21
	}
	_, _ = c.Write(proxyHeader(commandProxy, family, client))
	return c
}

func TestBusyConnectionsOfOneSourceMakeRoomForAnother(t *testing.T) {
	f := start(t, Config{MaxConnections: 16, Balancers: behindBalancer}, "127.0.0.1:0")
	for i := range 16 {
		send(f.dialFor(netip.AddrFrom16([16]byte{0x20, 0x01, 0x0d, 0xb8, 7: byte(i)}).String()), "slow.")
		f.awaitPending(i + 1)
	}
	first, second := f.dialFor("192.0.2.1"), f.dialFor("192.0.2.2")
	roundTrip(t, first)
	roundTrip(t, second)
}

func TestIdleConnectionsOfOneSourceDoNotPushOutAnother(t *testing.T) {
	f := start(t, Config{MaxConnections: 16, Balancers: behindBalancer}, "127.0.0.1:0")
	oldest := f.dialFor("192.0.2.1")
	roundTrip(t, oldest)
	for range 40 {
		roundTrip(t, f.dialFor("192.0.2.2"))
	}
	roundTrip(t, oldest)
}

func TestMaxSocketsCountsEachConnectionOnce(t *testing.T) {
	f := start(t, Config{MaxSockets: 3}, "tls://127.0.0.1:0")
	for range 10 {
		f.dialRaw("tcp")
	}
	f.await("connections to be shed", func() bool { open, shed := f.Connections(); return open == 3 && shed == 7 })
}

func TestOneSourceCannotTakeEveryHTTPRequest(t *testing.T) {
	f := start(t, Config{Balancers: behindBalancer}, "https://127.0.0.1:0")
	clientFor := func(addr string) *http.Client {
		client := f.httpClient(2)
		client.Transport.(*http.Transport).DialContext = func(context.Context, string, string) (net.Conn, error) { return f.dialFor(addr), nil }
		return client
	}
	var all sync.WaitGroup
	for range maxHTTPRequests / maxStreams {
		client := clientFor("192.0.2.1")
		f.post(client, query("a.")) // The client learns the limit on streams.
		for range maxStreams {
			all.Go(func() { f.post(client, query("slow.")) })
		}
	}
	f.awaitPending(maxHTTPRequests)
	for addr, want := range map[string]int{"192.0.2.1": http.StatusServiceUnavailable, "192.0.2.2": http.StatusOK} {
		if got := f.post(clientFor(addr), query("a.")).status; got != want {
			t.Errorf("%s got %d, want %d", addr, got, want)
		}
	}
	f.release(maxHTTPRequests)
	all.Wait()
}
