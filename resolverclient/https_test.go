package resolverclient

import (
	"math"
	"net/http"
	"testing"
	"time"

	"github.com/sig0proxy/sig0proxy/internal/testpeer"
)

func TestAge(t *testing.T) {
	t.Parallel()
	p, ages := downPeer(t, "https", answer), make(chan string, 1)
	l, server := p.listen(t), &http.Server{Handler: http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		w.Header().Set("Age", <-ages)
		p.ServeHTTP(w, r)
	})}
	p.use(server, func() { _ = server.Serve(l) })
	c := newClient(t, Config{}, p)
	for _, want := range []struct {
		header  string
		seconds time.Duration
	}{{"250", 250}, {"", 0}, {"7, 9", 7}, {"-1", 0}, {"1.5", 0}, {"99999999999999999999", math.MaxInt32}, {"0", 0}} {
		ages <- want.header
		if reply := ask(t, c, query("a.test")); reply.Age != want.seconds*time.Second || !reply.Certified {
			t.Errorf("%q: %+v", want.header, *reply.Channel)
		}
	}
}

func TestSilentConnectionIsReplaced(t *testing.T) {
	testpeer.Each(t, streams, func(t *testing.T, transport string) {
		p := newPeer(t, transport, answer)
		c := newClient(t, Config{}, p)
		ask(t, c, query("a.test"))
		dead := p.requests()[0].from
		p.follow(func(p packet) {
			if p.from != dead {
				answer(p)
			}
		})
		ask(t, c, query("b.test"))
		ask(t, c, query("c.test"))
	})
}
