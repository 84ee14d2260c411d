package linear

import (
	"math"
	"sync"
	"time"

	"github.com/anishathalye/porcupine"
)

// values is the set of TXT records at a name: bit 0 for "0", and so on.
type values uint8

type verb string

const (
	add    verb = "add"
	remove verb = "remove"
	lock   verb = "lock" // Add, if the name is not in use.
	read   verb = "read"
)

// An action is what a client asks for.
type action struct {
	verb  verb
	value int
	// An action that follows must take effect after the one that leads. Each is the bit of
	// the client that has written both to one connection.
	leads, follows uint8
}

type status uint8

const (
	done status = iota
	inUse
	// unknown may take effect at any later time, or never.
	unknown
)

type result struct {
	status status
	values values // of a read
}

type state struct {
	values values
	led    uint8
}

var model = porcupine.Model{
	Init: func() any { return state{} },
	Step: func(before, input, output any) (bool, any) {
		return before.(state).step(input.(action), output.(result))
	},
}

func (s state) step(a action, r result) (possible bool, next state) {
	if r.status != unknown && s.led&a.follows != a.follows {
		return false, s
	}
	s.led = s.led&^a.follows | a.leads
	switch {
	case a.verb == read:
		return r.values == s.values, s
	case a.verb == lock && s.values != 0:
		return r.status != done, s
	case a.verb == remove:
		s.values &^= 1 << a.value
	default:
		s.values |= 1 << a.value
	}
	return r.status != inUse, s
}

var epoch = time.Now()

func now() int64 { return int64(time.Since(epoch)) }

// A record is the history of one name.
type record struct {
	name    string
	mu      sync.Mutex
	history []porcupine.Operation
}

func (r *record) add(client int, began int64, a action, res result) {
	ended := now()
	if res.status == unknown {
		ended = math.MaxInt64
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	r.history = append(r.history, porcupine.Operation{ClientId: client, Input: a, Call: began, Output: res, Return: ended})
}
