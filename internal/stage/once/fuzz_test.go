package once_test

import (
	"bytes"
	"net/netip"
	"slices"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/miekg/dns"

	"github.com/sig0proxy/sig0proxy/internal/format/wire"
	"github.com/sig0proxy/sig0proxy/internal/stage/auth"
	"github.com/sig0proxy/sig0proxy/internal/stage/once"
	"github.com/sig0proxy/sig0proxy/internal/stage/order"
	"github.com/sig0proxy/sig0proxy/internal/state/replay"
	"github.com/sig0proxy/sig0proxy/internal/testpeer"
	"github.com/sig0proxy/sig0proxy/resolverclient"
	"github.com/sig0proxy/sig0proxy/sigzero"
)

// A sample is an unsigned update, and the one-letter names that it touches.
type sample struct {
	names string
	msg   []byte
}

var (
	samples = []sample{
		{"x", testpeer.Update("z.test", "add x A 192.0.2.1")}, {"x", testpeer.Update("z.test", "delete X")},
		{"y", testpeer.Update("z.test", "add y A 192.0.2.1")}, {"xy", testpeer.Update("z.test", "delete x", "delete y", "delete x")},
		{"", testpeer.Update("z.test")},
	}
	sources = []netip.Addr{netip.MustParseAddr("192.0.2.1"), netip.MustParseAddr("2001:db8::1")}
)

// Any history of unsigned updates is folded and ordered as a plain model says.
func FuzzOnceAndInOrder(f *testing.F) {
	for seed := range byte(16) {
		f.Add(testpeer.SomeChoices(seed, 200))
	}
	f.Fuzz(func(t *testing.T, script []byte) {
		synctest.Test(t, func(t *testing.T) {
			checkFolding(t, script[:min(len(script), 200)])
			checkOrder(t, script[:min(len(script), 200)])
		})
	})
}

// A datagram is the last that an address has sent to a name.
type datagram struct {
	sample    int
	id        uint16
	truncated bool
	// outcome is nil unless it has left.
	outcome []byte
}

func checkFolding(t *testing.T, script testpeer.Choices) {
	store := replay.InMemory(1000)
	defer store.Close()
	guard, last := once.Guard{Store: store, UpdateTimeout: time.Second}, map[string]*datagram{}
	for step := 0; len(script) > 0; step++ {
		if script.Next(16) == 0 {
			time.Sleep(time.Minute)
			clear(last)
		}
		mine, arrival := &datagram{sample: script.Next(len(samples)), id: uint16(script.Next(2))}, script.Next(4)
		u := once.Update{Request: new(auth.Request), Source: sources[script.Next(2)], Proven: arrival == 0, Truncated: arrival == 1, Traced: true}
		testpeer.NoError(t, u.Read(testpeer.WithID(samples[mine.sample].msg, mine.id), &sigzero.Verifier{Type: wire.TypeSIGZERO}, time.Now()))
		mine.truncated = u.Truncated

		places := []string{u.Source.String()}
		if names := samples[mine.sample].names; names != "" {
			places = []string{places[0] + names[:1], places[0] + names[len(names)-1:]}
		}
		first := last[places[0]]
		if first != nil && first == last[places[len(places)-1]] && first.sample == mine.sample &&
			(u.Proven && first.truncated || !u.Proven && first.id == mine.id) {
			mine = first
		}
		for _, place := range places {
			last[place] = mine
			if u.Proven {
				delete(last, place)
			}
		}

		mark, err := guard.Mark(t.Context(), u)
		switch {
		case err != nil || !bytes.Equal(mark.First, mine.outcome):
			t.Fatalf("update %d got %x, %v; want %x", step, mark.First, err, mine.outcome)
		case mark.First != nil:
		case script.Next(4) == 0:
			testpeer.NoError(t, mark.Finish(nil, resolverclient.ErrNotSent))
		default:
			mine.outcome = testpeer.WithID(testpeer.Reply(u.Message().Bytes, dns.RcodeSuccess), uint16(step))
			testpeer.NoError(t, mark.Finish(testpeer.Scan(mine.outcome), nil))
		}
	}
}

// A waiter is an update on a connection.
type waiter struct {
	*order.Turn
	port          uint16
	names         string
	doomed, ready bool
	err           error
}

func (w *waiter) meets(other *waiter) bool {
	return w.port == other.port && (strings.ContainsAny(w.names, other.names) || w.names == other.names)
}

func checkOrder(t *testing.T, script testpeer.Choices) {
	var (
		queue order.Queue
		line  []*waiter
	)
	for len(script) > 0 || len(line) > 0 {
		if len(line) == 0 || script.Next(2) == 1 {
			e := samples[script.Next(len(samples))]
			w := &waiter{port: uint16(script.Next(2)), names: e.names}
			w.Turn, line = queue.Enter(netip.AddrPortFrom(sources[0], w.port), testpeer.Scan(e.msg)), append(line, w)
			go func() { w.err, w.ready = w.Wait(t.Context()), true }()
		} else if i := script.Next(len(line)); line[i].ready {
			failed := line[i].err != nil || script.Next(4) == 1
			for _, later := range line[i+1:] {
				later.doomed = later.doomed || failed && later.meets(line[i])
			}
			line[i].Leave(failed)
			line = slices.Delete(line, i, i+1)
		}
		synctest.Wait()
		for i, w := range line {
			free, runs := !slices.ContainsFunc(line[:i], w.meets), w.ready && w.err == nil
			if runs != (free && !w.doomed) || free && !w.ready || w.err != nil && !w.doomed {
				t.Fatalf("in place %d, with the way free (%t): %+v", i, free, w)
			}
		}
	}
}
