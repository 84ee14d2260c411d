package resolverclient

import (
	"context"
	"crypto"
	"errors"
	"sync/atomic"
	"testing"

	"github.com/sig0proxy/sig0proxy/internal/base/panics"
	"github.com/sig0proxy/sig0proxy/internal/testpeer"
)

type panicsInAccept struct{ result }

func (panicsInAccept) Accept(Reply) bool { panic("in Accept") }

type panicsInDone struct{ result }

func (h panicsInDone) Done(reply Reply, err error) {
	h.result.Done(reply, err)
	panic("in Done")
}

func TestAPanicEndsOnlyItsCall(t *testing.T) {
	testpeer.Each(t, transports, func(t *testing.T, transport string) {
		var reported atomic.Int64
		p := newPeer(t, transport, answer)
		c := newClient(t, Config{OnPanic: func(error) { reported.Add(1) }}, p)
		reach(t, c, query("first.test"), p)

		judged, told := make(result, 2), make(result, 2)
		c.Start(&Call{Query: update(), Handler: panicsInAccept{judged}})
		if err := (<-judged).err; !errors.As(err, new(*panics.Error)) || errors.Is(err, ErrNotSent) {
			t.Errorf("an update that has left ended with: %v", err)
		}
		c.Start(&Call{Query: query("second.test"), Handler: panicsInDone{told}})
		told.reply(t)
		ask(t, c, query("third.test"))
		c.Close()
		if n := reported.Load(); n != 2 || len(judged)+len(told) > 0 {
			t.Errorf("%d panics were reported, and Done was called %d more times", n, len(judged)+len(told))
		}
	})
}

func TestAPanicInOneDoneKeepsNoOtherFromBeingCalled(t *testing.T) {
	c := newClient(t, Config{OnPanic: func(error) {}}, newPeer(t, "udp", silence))
	told := make(result, 3)
	for range cap(told) {
		c.Start(&Call{Query: query("a.test"), Handler: panicsInDone{told}})
	}
	c.Close()
	if len(told) != cap(told) {
		t.Errorf("%d of %d calls were told", len(told), cap(told))
	}
}

func TestAPanicWhileDiallingFailsWhatWaitsForIt(t *testing.T) {
	testpeer.Each(t, []string{"tls", "https", "quic"}, func(t *testing.T, transport string) {
		c := newClient(t, Config{
			OnPanic: func(error) {}, TrustKeyOverHTTPS: true,
			TrustKey: func(context.Context, crypto.PublicKey) bool { panic("in TrustKey") },
		}, newPeer(t, transport, answer))
		if _, err := c.Exchange(t.Context(), update(), acceptAll); !errors.As(err, new(*panics.Error)) || !errors.Is(err, ErrNotSent) {
			t.Errorf("got %v", err)
		}
	})
}
