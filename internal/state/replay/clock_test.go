package replay

import (
	"errors"
	"fmt"
	"math/rand/v2"
	"strings"
	"testing"
	"time"

	"github.com/sig0proxy/sig0proxy/internal/base/spans"
	"github.com/sig0proxy/sig0proxy/internal/testpeer"
)

const year = 365 * 24 * time.Hour

// signedNow returns the marks of a client whose clock is the store's.
func (f fixture) signedNow(letters string) []Mark {
	return marksUntil(letters, f.wall().Add(usualLife-linger))
}

// local returns the mark of an unsigned datagram that comes now.
func (f fixture) local(letter string) []Mark {
	m := marksUntil(letter, f.wall().Add(5*time.Second))
	m[0].Local = true
	return m
}

// scrape does what the metrics do to a store.
func (f fixture) scrape() {
	if s, ok := f.store.(*Memory); ok {
		s.Len()
	}
	_ = f.store.Ping(f.Context()) // Only its effects matter.
}

var clockBehaviours = map[string]func(f fixture){
	"a step forward and back drops nothing": func(f fixture) {
		f.apply(marks("a"), "first")
		f.touches("x", trace(1, 1), Trace{})
		for _, by := range []time.Duration{400 * time.Second, 10 * year} {
			f.step(by)
			f.scrape()
			f.touches("x", trace(1, 2), trace(1, 1))
			f.step(-by)
			f.repeats(marks("a"), "first")
		}
		f.apply(marks("b"), "second")
	},
	"a datagram's copy is known after a step forward": func(f fixture) {
		sent := func() []Mark { return []Mark{{Until: f.wall().Add(traceLife), Local: true}} }
		f.apply(sent(), "first")
		f.step(time.Hour)
		f.repeats(sent(), "first")
	},
	"a step back does not make a trace last": func(f fixture) {
		f.touches("x", trace(1, 1), Trace{})
		f.apply(f.local("a"), "first")
		f.step(-year)
		f.setClock(f.wall().Add(traceLife))
		f.touches("x", trace(1, 2), Trace{})
		f.apply(f.local("a"), "second")
	},
	"a step back revives no signature": func(f fixture) {
		old := f.signedNow("a")
		f.apply(old, "first")
		f.setClock(epoch.Add(time.Hour))
		f.apply(f.signedNow("b"), "second")
		f.step(-time.Hour)
		f.fails(old, ErrForgotten)
		if err := f.store.Ping(f.Context()); !errors.Is(err, ErrForgotten) {
			f.Errorf("Ping: got %v", err)
		}
		f.apply(f.local("c"), "a datagram needs no clock")
		f.step(time.Second)
		f.must(f.store.Ping(f.Context()))
		f.apply(f.signedNow("d"), "third")
	},
	"updates go on after a long stay in the future": func(f fixture) {
		f.apply(f.signedNow("a"), "first")
		f.step(year)
		for n := range 2 * spans.Max {
			f.setClock(f.wall().Add(time.Minute))
			f.apply(numbered(n, f.wall().Add(time.Minute)), "in the future")
		}
		f.step(-year)
		f.apply(f.signedNow("b"), "second")
	},
	"whatever the clocks do, nothing is begun twice": func(f fixture) {
		random, begun, refused := rand.New(rand.NewPCG(1, 2)), map[int]bool{}, 0
		var sent [][]Mark
		for range 600 {
			by := []time.Duration{time.Second, 40 * time.Second, 400 * time.Second, year}[random.IntN(4)]
			switch random.IntN(6) {
			case 0:
				f.setClock(f.wall().Add(min(by, time.Hour)))
			case 1:
				f.step(by)
				f.scrape()
			case 2: // Redis's clock steps forward and back, and it expires some keys meanwhile.
				f.ageKeys([]string{markPrefix + "*", updatePrefix + "*", "*[0-7A-M]"}[random.IntN(3)], by)
			default:
				n := random.IntN(len(sent) + 1 + len(sent)/2)
				if n >= len(sent) {
					n, sent = len(sent), append(sent, numbered(len(sent), f.wall().Add(5*time.Minute)))
				}
				f.step(sent[n][0].Until.Add(-min(by, 5*time.Minute)).Sub(f.wall()))
				pending, _, err := f.store.Begin(f.Context(), sent[n])
				switch {
				case pending != nil && begun[n]:
					f.Fatalf("update %d was begun again", n)
				case pending != nil:
					begun[n] = true
					f.must(pending.Finish(f.Context(), []byte("applied")))
				case errors.Is(err, ErrForgotten), errors.Is(err, ErrInFlight):
					refused++
				default:
					f.must(err)
				}
			}
		}
		if len(begun) < len(sent)/2 || refused == 0 {
			f.Errorf("%d of %d updates were begun, and %d copies refused", len(begun), len(sent), refused)
		}
	},
}

func TestAStepAndARestart(t *testing.T) {
	for name, stepped := range map[string]func(f fixture, dir string){
		"while running": func(f fixture, _ string) {
			f.step(time.Hour)
			f.apply(f.signedNow("b"), "its flush sweeps the file")
			f.must(f.close())
		},
		"at a start": func(f fixture, dir string) {
			f.must(f.close())
			f = open(f.T, "memory", 1000)
			f.step(time.Hour)
			f.persist(dir, 64<<20)
			f.scrape()
			f.step(-time.Hour)
			f.fails(marks("a"), ErrForgotten)
			f.must(f.close())
		},
	} {
		t.Run(name, func(t *testing.T) {
			dir := t.TempDir()
			f := openFile(t, dir, 1000)
			f.apply(marks("a"), "first")
			stepped(f, dir)
			f = openFile(t, dir, 1000)
			f.fails(marks("a"), ErrForgotten)
			f.apply(f.signedNow("c"), "a later signature")
		})
	}
}

// Redis expires keys one by one, so a short step of its clock can take any of them.
func TestAStepOfRedissClock(t *testing.T) {
	server := testpeer.Redis(t)
	for _, lost := range []string{markPrefix, updatePrefix, ""} {
		f := openServer(t, server)
		f.must(f.redis().FlushAll(t.Context()).Err())
		f.must(f.beginNew(marks("a")).Release(t.Context()))
		f.apply(marks("aS"), "first")
		f.apply(many(0, endOfWindow), "enough for a tree")
		f.ageKeys(lost+"*", 400*time.Second)
		for _, m := range append(many(0, endOfWindow), marks("a")...) {
			f.fails([]Mark{m}, ErrInFlight)
		}
		f.fails(marks("bS"), ErrInFlight)
		f.apply(marks("c"), "signed in the same second")
	}
}

func TestRedisRemovesItsLists(t *testing.T) {
	f := openServer(t, testpeer.Redis(t))
	f.apply(many(1, endOfWindow), "enough for a tree")
	var want spans.Set
	last, random := numbered(0, endOfWindow), rand.New(rand.NewPCG(1, 2))
	for n := range 3 * spans.Max {
		want.Add(last[0].expiry() / 1000)
		f.setClock(last[0].Until.Add(time.Duration(60+random.IntN(1000)) * time.Second))
		last = numbered(n, f.wall())
		f.apply(last, "the next")
	}
	text := "1"
	for _, span := range want {
		text += fmt.Sprintf(" %d-%d", span.First, span.Last)
	}
	if got := f.redis().Get(t.Context(), markPrefix+"forgotten").Val(); got != text {
		t.Errorf("forgotten: %s\nwant: %s", got, text)
	}
	if keys := f.redis().Keys(t.Context(), markPrefix+"second:*").Val(); len(keys) != 1 {
		t.Errorf("the lists are %s", strings.Join(keys, " "))
	}
}
