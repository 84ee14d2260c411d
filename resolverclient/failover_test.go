package resolverclient

import (
	"bytes"
	"errors"
	"testing"
	"time"

	"github.com/miekg/dns"

	"github.com/sig0proxy/sig0proxy/internal/format/wire"
	"github.com/sig0proxy/sig0proxy/internal/testpeer"
)

func failWith(rcode int) func(packet) {
	return func(p packet) { p.send(testpeer.Reply(p.msg, rcode)) }
}

// A picky handler rejects what has the CD flag.
type picky struct{ result }

func (picky) Accept(r Reply) bool { return !wire.Has(r.Message, wire.FlagCD) }

func unacceptable(p packet) { p.send(testpeer.WithFlags(testpeer.Answer(p.msg), wire.FlagCD)) }

// eachWay runs a test with a picky Handler, and with a picky judge.
func eachWay(t *testing.T, test func(t *testing.T, ask func(*Client, Query) Reply)) {
	testpeer.Each(t, []string{"Start", "Exchange"}, func(t *testing.T, way string) {
		test(t, func(c *Client, q Query) Reply {
			t.Helper()
			handler := picky{make(result, 1)}
			if way == "Start" {
				c.Start(&Call{Query: q, Handler: handler})
				return handler.reply(t)
			}
			handler.Done(c.Exchange(t.Context(), q, func(r Reply) error {
				return map[bool]error{false: errors.New("turned down")}[handler.Accept(r)]
			}))
			return handler.reply(t)
		})
	})
}

func TestFailingUpstreamLosesItsTrafficUntilItRecovers(t *testing.T) {
	t.Parallel()
	for name, c := range map[string]struct {
		transport string
		script    func(packet)
	}{
		"SERVFAIL": {"udp", failWith(dns.RcodeServerFailure)}, "REFUSED": {"tcp", failWith(dns.RcodeRefused)},
		"NOTIMP": {"https", failWith(dns.RcodeNotImplemented)}, "turned down": {"tcp", unacceptable},
	} {
		t.Run(name, func(t *testing.T) {
			eachWay(t, func(t *testing.T, ask func(*Client, Query) Reply) {
				failing, good := newPeer(t, c.transport, c.script), newPeer(t, "udp", answer)
				config, causes := probing(failing)
				client := newClient(t, config, failing, good)
				testpeer.Eventually(t, "it to be found out", func() bool {
					expectFrom(t, ask(client, query("a.test")), good)
					return errors.Is(client.Health()[0].Down, errFailing)
				})
				awaitCause(t, causes, func(cause error) bool { return errors.Is(cause, errFailing) })
				began, before := time.Now(), len(failing.requests())
				for range 100 {
					expectFrom(t, ask(client, query("a.test")), good)
				}
				// A stall may send a query there too.
				if n := len(failing.requests()) - before; n > 1+2*int(time.Since(began)/firstRetry) {
					t.Errorf("it still got %d of 100", n)
				}
				failing.follow(answer)
				testpeer.Eventually(t, "it to win its traffic back", func() bool {
					recovered := client.Health()[0].Down == nil
					return ask(client, query("a.test")).Upstream == failing.String() && recovered
				})
				awaitCause(t, causes, isUp)
			})
		})
	}
}

func TestTheOneGoodUpstreamIsFoundAmongMany(t *testing.T) {
	eachWay(t, func(t *testing.T, ask func(*Client, Query) Reply) {
		var peers []*peer
		for range 2 * maxAttempts {
			peers = append(peers, newPeer(t, "udp", failWith(dns.RcodeServerFailure)))
		}
		good := newPeer(t, "udp", answer)
		expectFrom(t, ask(newClient(t, Config{InOrder: true}, append(peers, good)...), query("a.test")), good)
	})
}

func TestNameThatIsBrokenEverywhereCountsAgainstNone(t *testing.T) {
	eachWay(t, func(t *testing.T, ask func(*Client, Query) Reply) {
		first, second := newPeer(t, "udp", failWith(dns.RcodeServerFailure)), newPeer(t, "tcp", failWith(dns.RcodeServerFailure))
		c := newClient(t, Config{}, first, second)
		const count = 4 * maxFailures
		began := time.Now()
		for range count {
			if status := testpeer.Status(ask(c, query("broken.test")).Message); status != "SERVFAIL" {
				t.Fatal(status)
			}
		}
		copies, h := len(first.requests())+len(second.requests()), c.Health()
		if copies > 2*count+int(time.Since(began)/firstRetry) || h[0].Down != nil || h[1].Down != nil {
			t.Errorf("%d copies of %d queries: %+v", copies, count, h)
		}
	})
}

func TestFailureIsGivenWhenNothingBetterComes(t *testing.T) {
	eachWay(t, func(t *testing.T, ask func(*Client, Query) Reply) {
		for _, other := range []*peer{downPeer(t, "udp", nil), downPeer(t, "tcp", nil), newPeer(t, "udp", unacceptable), newPeer(t, "udp", silence)} {
			refusing := newPeer(t, "udp", failWith(dns.RcodeRefused))
			reply := ask(newClient(t, Config{InOrder: true, Timeout: 3 * time.Second}, refusing, other), query("a.test"))
			if want := testpeer.Reply(refusing.requests()[0].msg, dns.RcodeRefused); !bytes.Equal(reply.Message[2:], want[2:]) {
				t.Errorf("got %x, want %x", reply.Message, want)
			}
		}
	})
}

func TestFailedUpdateGoesNowhereElse(t *testing.T) {
	t.Parallel()
	primary, other := newPeer(t, "tcp", failWith(dns.RcodeRefused)), newPeer(t, "tcp", answer)
	c := newClient(t, Config{InOrder: true}, primary, other)
	testpeer.Eventually(t, "its queries to move", func() bool {
		ask(t, c, query("a.test"))
		return errors.Is(c.Health()[0].Down, errFailing)
	})
	expectFrom(t, ask(t, c, update()), primary)
	for _, p := range other.requests() {
		if wire.Opcode(p.msg) == dns.OpcodeUpdate {
			t.Error("the other got the update")
		}
	}
}
