package replay

import (
	"bytes"
	"context"
	"fmt"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/sig0proxy/sig0proxy/internal/testpeer"
)

// Whatever the sequence of calls is, Redis's scripts decide as the memory store does.
func FuzzStores(f *testing.F) {
	for seed := range byte(8) {
		f.Add(testpeer.SomeChoices(seed, 60))
	}
	server, agreed := testpeer.Redis(f), []byte{}
	f.Fuzz(func(t *testing.T, script []byte) {
		if len(script) == 0 || len(script) > 100 || bytes.Equal(script, agreed) { // Redis is slow beside the rest.
			return
		}
		shared := openServer(t, server)
		shared.must(shared.redis().FlushAll(t.Context()).Err())
		if got, want := shared.play(script), open(t, "memory", 100).play(script); !slices.Equal(got, want) {
			t.Fatalf("Redis:\n%s\nmemory:\n%s", strings.Join(got, "\n"), strings.Join(want, "\n"))
		}
		agreed = bytes.Clone(script)
	})
}

// play makes the calls that a script stands for, and returns what came of each.
func (f fixture) play(script testpeer.Choices) (results []string) {
	var inFlight []Pending
	some := func(letters string) (picked []Mark) {
		for range 1 + script.Next(3) {
			picked = append(picked, marksUntil(string(letters[script.Next(len(letters))]), endOfWindow.Add(time.Duration(script.Next(2))*time.Minute))...)
		}
		return picked
	}
	note := func(format string, args ...any) { results = append(results, fmt.Sprintf(format, args...)) }
	for len(script) > 0 {
		switch call := script.Next(4); {
		case call < 2:
			ctx, giveUp := context.WithCancel(f.Context())
			pending, outcome, err := f.store.Begin(waitSpy{ctx, giveUp}, some("abcdefAB"))
			giveUp()
			if pending != nil {
				inFlight = append(inFlight, pending)
			}
			note("Begin: %t %q %v", pending != nil, outcome, err)
		case call == 2 && len(inFlight) > 0:
			i := script.Next(len(inFlight))
			if script.Next(2) == 0 {
				note("Finish: %v", inFlight[i].Finish(f.Context(), fmt.Append(nil, len(results))))
			} else {
				note("Release: %v", inFlight[i].Release(f.Context()))
			}
		case call == 3:
			var names [][32]byte
			for _, m := range some("xyz") {
				names = append(names, m.Digest)
			}
			mine := []Trace{{}, trace(1, byte(len(results))), trace(2, byte(len(results)))}[script.Next(3)]
			last, err := f.store.Touch(f.Context(), names, mine, epoch.Add(traceLife))
			note("Touch: %x %v", last, err)
		}
	}
	return results
}
