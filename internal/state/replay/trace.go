package replay

import (
	"maps"
	"time"
)

// maxTraces is how many names can have a trace. They do not count against the room for marks.
const maxTraces = 100_000

// A Trace is what the last unsigned datagram from an address left on the names that
// it touched. The store compares Datagram; the rest means nothing to it.
type Trace struct {
	Datagram, Retry [32]byte
	Token           [16]byte
}

const traceSize = 32 + 32 + 16

func (t Trace) append(b []byte) []byte {
	return append(append(append(b, t.Datagram[:]...), t.Retry[:]...), t.Token[:]...)
}

// parseTrace takes traceSize bytes.
func parseTrace(b []byte) Trace {
	return Trace{Datagram: [32]byte(b), Retry: [32]byte(b[32:]), Token: [16]byte(b[64:])}
}

// A touch is a trace with its end. Its names share it.
type touch struct {
	Trace
	// deadline is by the steady clock. Only the file goes by expiry, which is by the wall clock.
	expiry, deadline int64
}

// traces is the table behind Touch in a single process. It has no lock of its own.
type traces struct {
	byName map[[32]byte]*touch
	swept  int64
}

// touch is [Store.Touch].
func (t *traces) touch(names [][32]byte, mine Trace, until int64, now instant, j *journal) (last Trace, err error) {
	t.sweep(now.steady)
	fresh := 0
	for i, name := range names {
		var current Trace
		switch old := t.byName[name]; {
		case old == nil:
			fresh++
		case old.deadline > now.steady:
			current = old.Trace
		}
		if i == 0 {
			last = current
		} else if current != last {
			last = Trace{}
		}
	}
	switch {
	case mine == Trace{}:
		for _, name := range names {
			j.replaceTrace(name, t.byName[name], nil)
			delete(t.byName, name)
		}
		return last, nil
	case len(t.byName)+fresh > maxTraces:
		return Trace{}, ErrFull
	case last != Trace{} && last.Datagram == mine.Datagram:
		mine = last
	}
	next := &touch{mine, until, now.deadline(until, longestLife)}
	for _, name := range names {
		j.replaceTrace(name, t.byName[name], next)
		t.byName[name] = next
	}
	return last, nil
}

// sweep drops what has ended, once a second. Traces live only a few.
func (t *traces) sweep(now int64) {
	if now >= t.swept+time.Second.Milliseconds() {
		t.swept = now
		maps.DeleteFunc(t.byName, func(_ [32]byte, old *touch) bool { return old.deadline <= now })
	}
}
