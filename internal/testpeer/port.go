package testpeer

import (
	"math/rand/v2"
	"net"
	"net/netip"
	"runtime"
	"syscall"
	"testing"
)

// FreeAddr reserves a loopback port, for UDP and TCP, until the test ends. It
// lies below the ephemeral range, so no outgoing socket takes it meanwhile.
func FreeAddr(t testing.TB) netip.AddrPort {
	t.Helper()
	const first, count = 21000, 10000
	at := func(port int) netip.AddrPort {
		return netip.AddrPortFrom(netip.AddrFrom4([4]byte{127, 0, 0, 1}), uint16(port))
	}
	for range 1000 {
		port := first + rand.IntN(count)
		// A listener on a partner port is the lock that other test processes see.
		lock, err := net.ListenTCP("tcp", net.TCPAddrFromAddrPort(at(port-count)))
		if err != nil {
			continue
		}
		t.Cleanup(func() { _ = lock.Close() })
		if canListen(at(port)) {
			return at(port)
		}
	}
	t.Fatal("no free port on loopback")
	return netip.AddrPort{}
}

func canListen(addr netip.AddrPort) bool {
	if runtime.GOOS == "linux" { // A child forked meanwhile would hold the port until it execs.
		syscall.ForkLock.RLock()
		defer syscall.ForkLock.RUnlock()
	}
	probe, err := net.ListenTCP("tcp", net.TCPAddrFromAddrPort(addr))
	return err == nil && probe.Close() == nil
}
