package resolverclient

import (
	"fmt"
	"testing"
	"time"

	"github.com/sig0proxy/sig0proxy/internal/testpeer"
)

func TestFewSocketsServeManyCalls(t *testing.T) {
	p := newPeer(t, "udp", silence)
	c := newClient(t, Config{MaxSockets: 8}, p)
	var results []result
	for i := range 300 {
		q := query(fmt.Sprintf("n%d.test", i))
		q.Stream = i%2 == 0
		results = append(results, begin(c, q))
		p.await(t, i+1)
	}
	results = append(results, begin(c, update()))
	p.follow(answer)
	for _, pk := range p.await(t, len(results)) {
		answer(pk)
	}
	for _, r := range results {
		r.reply(t)
	}
}

func TestQueriesThatRepeatOneIDLeaveSocketsForOthers(t *testing.T) {
	p := newPeer(t, "udp", silence)
	c := newClient(t, Config{MaxSockets: 16, Timeout: time.Minute}, p)
	for i := range 100 {
		begin(c, Query{Message: testpeer.WithID(query("slow.test").Message, 7), KeepID: true, Stream: i >= 50})
	}
	p.follow(answer)
	ask(t, c, update())
}
