package resolverclient

import (
	"bytes"
	"testing"
	"time"

	"github.com/sig0proxy/sig0proxy/internal/testpeer"
)

func TestLowPriorityHoldsUpNoOtherCall(t *testing.T) {
	testpeer.Each(t, []string{"tcp", "tls"}, func(t *testing.T, transport string) {
		for _, sockets := range []int{8, defaultMaxSockets} {
			gate := make(chan struct{})
			p := newPeer(t, transport, func(p packet) {
				if bytes.Contains(p.msg, []byte("slow")) {
					select {
					case <-gate:
					case <-t.Context().Done():
					}
				}
				answer(p)
			})
			c, slow := newClient(t, Config{MaxSockets: sockets}, p), make([]result, 2*maxOnceConns)
			for i := range slow {
				slow[i] = begin(c, Query{Message: testpeer.Update("slow.test"), Once: true, LowPriority: true, Stream: true, Timeout: time.Hour})
			}
			p.await(t, min(sockets/2, maxLowConns))
			ask(t, c, update())
			close(gate)
			for _, r := range slow {
				r.reply(t)
			}
			if n := len(p.requests()); n != len(slow)+1 {
				t.Errorf("%d of %d arrived", n, len(slow)+1)
			}
		}
	})
}
