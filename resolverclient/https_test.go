package resolverclient

import (
	"math"
	"net/http"
	"testing"
	"time"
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
