package resolverclient

import (
	"errors"
	"testing"
	"time"
)

func TestABurstOfUpdatesFitsTheServersBacklog(t *testing.T) {
	s := newClient(t, Config{}, newPeer(t, "tcp", silence)).shards[0]
	s.mu.Lock()
	defer s.unlock()
	burst := func(now time.Time) (sent int) {
		for ; ; sent++ {
			err := s.send(&Call{Query: update(), Handler: make(result, 1), progress: progress{policy: atMostOnce{}}}, s.upstreams[0], now)
			if errors.Is(err, ErrNoSocket) {
				return sent
			} else if err != nil {
				t.Fatal(err)
			}
		}
	}
	now := time.Now()
	if sent := burst(now); sent != maxOpening {
		t.Errorf("%d connections at once", sent)
	}
	s.streamPools[0].onceConns[0].replies++
	if sent := burst(now); sent != 1 {
		t.Errorf("%d more for one that has been accepted", sent)
	}
	if sent := burst(now.Add(tick)); sent != maxOpening {
		t.Errorf("%d more while the server is slow", sent)
	}
	for _, conn := range s.streamPools[0].onceConns {
		for a := range conn.ids.All() {
			s.detach(a) // These calls were never started, so they must not be ended.
		}
	}
}
