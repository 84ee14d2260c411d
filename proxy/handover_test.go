package proxy_test

import (
	"fmt"
	"sync"
	"testing"

	"github.com/miekg/dns"

	"github.com/sig0proxy/sig0proxy/internal/format/wire"
	"github.com/sig0proxy/sig0proxy/internal/state/answercache"
	"github.com/sig0proxy/sig0proxy/internal/testpeer"
	"github.com/sig0proxy/sig0proxy/proxy"
)

// A request passes between the listener, the pool, the upstream client and the answer
// cache. This gives the race detector every such hand-over at once.
func TestConcurrentRequestsKeepTheirOwnReplies(t *testing.T) {
	clients := []testpeer.Credential{{}, alice, alice.In(wire.SIG0), alice.In(wire.TSIG), {}}
	for _, sign := range []string{"tsig", "sig0", "sigzero"} {
		settings := testpeer.Settings{"SIGN_REPLIES": "sigzero", "UPSTREAM_SIGN_QUERIES": "true", "UPSTREAM_SIGN": sign}
		if sign != "tsig" {
			settings["UPSTREAM_TSIG_KEY"] = ""
		}
		r := newRig(t, settings, func(o *proxy.Options) { o.Answers = testpeer.Must(answercache.New(4)) })
		r.upstream.Follow(func(p *testpeer.Packet) {
			if !p.Stream && wire.ID(p.Bytes)%3 == 0 {
				p.Send(testpeer.WithFlags(testpeer.Reply(p.Bytes, dns.RcodeSuccess), wire.FlagQR|wire.FlagTC))
				return
			}
			gateway.Answers(p)
		})
		var wg sync.WaitGroup
		for g := range 16 {
			wg.Go(func() {
				for i := range 30 {
					c, name := clients[(g+i)%len(clients)], fmt.Sprintf("n%d.%s", i%9, zone)
					request := c.Sign(testpeer.Query(name, dns.TypeA))
					reply := r.start([]proxy.Source{overUDP, overTCP}[g%2], request).wait(t)
					m := testpeer.Unpack(reply)
					if replySigner(c).CheckReply(request, reply) != nil || len(m.Answer) != 1 || m.Answer[0].Header().Name != name {
						t.Errorf("with %s upstream, %s got %v", sign, name, m)
					}
				}
			})
		}
		wg.Wait()
	}
}

func replySigner(client testpeer.Credential) testpeer.Credential {
	switch client.Scheme {
	case wire.TSIG:
		return client
	case wire.SIG0:
		return gateway.In(wire.SIG0)
	default:
		return gateway.In(wire.SIGZERO)
	}
}
