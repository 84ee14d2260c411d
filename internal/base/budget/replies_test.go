package budget

import (
	"net/netip"
	"testing"
	"testing/synctest"
	"time"
)

// draw returns how many replies with some gain an address gets at this instant.
func draw(r *Replies, to netip.Addr, gain int) (n int) {
	for n < 100_000 && r.Take(to, gain) {
		n++
	}
	return n
}

var victim = netip.MustParseAddr("192.0.2.1")

func TestRepliesCountByWhatTheyGain(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r := NewReplies(1000, nil)
		for gain, want := range map[int]int{1: 1000, 128: 1000, 129: 500, 4096: 32} {
			expect(t, "replies", draw(r, victim, gain), want)
			expect(t, "replies without gain", draw(r, victim, 0), 100_000)
			time.Sleep(time.Hour)
		}
		draw(r, victim, 1)
		time.Sleep(100 * time.Millisecond)
		expect(t, "after a tenth of a second", draw(r, victim, 1), 100)
	})
}

func TestWhichNetworksShareReplies(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		for pair, share := range map[[2]string]bool{
			{"192.0.2.1", "192.0.2.255"}: true, {"192.0.2.1", "192.0.3.1"}: false,
			{"2001:db8:0:100::1", "2001:db8:0:1ff::2"}: true, {"2001:db8:0:100::1", "2001:db8:0:200::1"}: false,
		} {
			shared := true
			for range 3 { // Any two hash alike in one table of thousands.
				r := NewReplies(10, nil)
				draw(r, netip.MustParseAddr(pair[0]), 1)
				shared = shared && !r.Take(netip.MustParseAddr(pair[1]), 1)
			}
			if shared != share {
				t.Errorf("%v share: %v", pair, shared)
			}
		}
	})
}

func TestAVictimWithManyNetworksGetsSixteenAllowances(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r, in4, in6 := NewReplies(100, nil), 0, 0
		for i := range 256 {
			in4 += draw(r, netip.AddrFrom4([4]byte{198, 51, byte(i), 1}), 1)
		}
		time.Sleep(burst)
		for i := range 256 {
			in6 += draw(r, netip.AddrFrom16([16]byte{0x20, 0x01, 0x0d, 0xb8, 6: byte(i)}), 1)
		}
		expect(t, "a /16", in4, 1600)
		expect(t, "a /48", in6, 1600)
	})
}

func TestOtherNetworksCannotLiftTheLimit(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r := NewReplies(1000, nil)
		draw(r, victim, 1)
		for i := range 20 * slots {
			r.Take(netip.AddrFrom4([4]byte{byte(i), byte(i >> 8), byte(i >> 16), 1}), 1)
		}
		expect(t, "replies", draw(r, victim, 1), 0)
	})
}
