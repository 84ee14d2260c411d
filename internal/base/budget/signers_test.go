package budget

import (
	"net/netip"
	"testing"
	"testing/synctest"
	"time"
)

func reserved(addr string) Source { return Source{Addr: netip.MustParseAddr(addr), Reserved: true} }

func TestTheReserveOutlastsAFloodAndLeavesStreamsTheirs(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		b := New(0, 1000)
		b.Charge(datagram("192.0.2.1"), 1_000_000)
		expect(t, "the reserve", drain(b, reserved("192.0.2.2")), 125)
		b.Charge(reserved("192.0.2.2"), 1_000_000)
		expect(t, "streams after its overdraft", drain(b, stream("192.0.2.3")), 63)
	})
}

func TestTheReserveAddsToNoLimit(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		b, flood, signers := New(0, 1000), 0, 0
		for tick := range 1100 {
			f, r := drain(b, datagram("192.0.2.1")), drain(b, reserved("192.0.2.2"))
			if tick >= 100 { // What was saved up is gone.
				flood, signers = flood+f, signers+r
			}
			time.Sleep(20 * time.Millisecond)
		}
		expect(t, "the flood in 20 s", flood, 15_000)
		expect(t, "the reserve in 20 s", signers, 5000)

		b = New(10, 1000)
		drain(b, datagram("192.0.2.1"))
		expect(t, "a source that has spent its own", drain(b, reserved("192.0.2.1")), 0)
	})
}

func tickets(r *RecentSigners, from netip.Addr) (n int) {
	for n < 1_000_000 && r.TakeTicket(from) {
		n++
	}
	return n
}

func TestOnlyRewardsBringTickets(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r, from := NewRecentSigners(), netip.MustParseAddr("192.0.2.1")
		r.Reward(from)
		r.Reward(from)
		expect(t, "a neighbour", tickets(r, from.Next()), 0)
		expect(t, "at first", tickets(r, from), maxTickets)
		time.Sleep(time.Hour)
		expect(t, "after waiting", tickets(r, from), 0)
		r.Reward(from)
		expect(t, "after one more", tickets(r, from), ticketsPerVisit)
		r.Reward(from)
		r.Forfeit(from)
		expect(t, "after a forfeit", tickets(r, from), 0)
		r.Reward(from)
		time.Sleep(regularFor)
		expect(t, "a day later", tickets(r, from), 0)
	})
}

func TestAFullTableKeepsTheLatestSigners(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		const places, sources = signerSets * signersPerSet, 200_000
		r, steady, kept := NewRecentSigners(), netip.MustParseAddr("192.0.2.1"), 0
		nth := func(i int) netip.Addr { return netip.AddrFrom4([4]byte{10, byte(i >> 16), byte(i >> 8), byte(i)}) }
		for i := range sources {
			r.Reward(steady)
			r.Reward(nth(i))
			if !r.HasTicket(steady) {
				t.Fatalf("source %d has pushed out one that keeps coming", i)
			}
			time.Sleep(time.Millisecond)
		}
		for i := range sources {
			if r.HasTicket(nth(i)) {
				kept++
			}
		}
		expect(t, "others kept", kept, places-1)
	})
}
