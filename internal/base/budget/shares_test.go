package budget

import (
	"fmt"
	"sync"
	"testing"
)

// takeAll returns a share of all that a source can get, one at a time.
func takeAll(s *Shares, from Source) *Share {
	share := s.For(from)
	for share.Grow(1) {
		continue
	}
	return &share
}

func TestSharesLeaveRoomForOthers(t *testing.T) {
	s := NewShares(256, 192)
	var all []*Share
	for _, c := range []struct {
		who  string
		from Source
		gets int
	}{
		{"a lone source of datagrams", datagram("2001:db8::1"), 192},
		{"streams, whose address those may have forged", stream("2001:db8::1"), 64},
		{"its neighbour in the /56", stream("2001:db8:0:ff::1"), 0},
		{"another source", stream("192.0.2.1"), 8},
		{"its datagrams, which count its streams", datagram("192.0.2.1"), 4},
		{"a third", stream("192.0.2.2"), 4},
		{"datagrams from a fourth", datagram("192.0.2.3"), 6},
	} {
		if all = append(all, takeAll(s, c.from)); all[len(all)-1].Size() != c.gets {
			t.Errorf("%s got %d, want %d", c.who, all[len(all)-1].Size(), c.gets)
		}
	}
	for _, share := range all {
		share.Release()
		share.Release()
	}
	if used, again := s.InUse(), takeAll(s, stream("192.0.2.1")).Size(); used != 0 || again != 256 {
		t.Errorf("after all was released, %d were held, and a source got %d", used, again)
	}
}

func TestForgedSourcesLeaveStreamsTheirPart(t *testing.T) {
	s := NewShares(256, 192)
	var flood sync.WaitGroup
	for i := range 200 {
		flood.Go(func() { takeAll(s, datagram(fmt.Sprintf("192.0.2.%d", i))) })
	}
	flood.Wait()
	if used := s.InUse(); used != 192+16 {
		t.Errorf("the flood holds %d", used)
	}
	if first, second := takeAll(s, stream("192.0.2.1")).Size(), takeAll(s, stream("192.0.2.2")).Size(); first != 64 || second != 8 {
		t.Errorf("streams got %d and %d", first, second)
	}
}
