package panics_test

import (
	"context"
	"errors"
	"io"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/sig0proxy/sig0proxy/internal/base/panics"
)

func explode() { panic("a\u202eb") }

// check wants err to be the one panic that was reported, from explode.
func check(t *testing.T, err error, reported []error) {
	t.Helper()
	e, ok := errors.AsType[*panics.Error](err)
	if !ok || len(reported) != 1 || !errors.Is(reported[0], err) {
		t.Fatalf("returned %v, and reported %v", err, reported)
	}
	if e.Error() != `panic: "a\u202eb"` || !strings.Contains(string(e.Stack), "panics_test.explode") {
		t.Errorf("got %s, at:\n%s", e, e.Stack)
	}
}

func TestGuard(t *testing.T) {
	var reported []error
	guard := panics.Guard(func(err error) { reported = append(reported, err) })
	if err := guard.Try(func() error { return io.EOF }); !errors.Is(err, io.EOF) {
		t.Errorf("Try returned %v", err)
	}
	calls := 0
	if n := testing.AllocsPerRun(10, func() { _ = guard.Do(func() { calls++ }) }); n != 0 || calls == 0 {
		t.Errorf("%d calls of Do allocate %v times each", calls, n)
	}
	err := guard.Do(explode)
	check(t, err, reported)
}

func TestNilGuardRecoversNothing(t *testing.T) {
	defer func() {
		if recover() == nil {
			t.Error("the panic was swallowed")
		}
	}()
	_ = panics.Guard(nil).Do(explode)
}

func TestForwardKeepsTheFirstStack(t *testing.T) {
	var reported []error
	done := make(chan error)
	go func() { done <- panics.Forward(explode) }()
	err := panics.Guard(func(err error) { reported = append(reported, err) }).Do(func() { panic(<-done) })
	check(t, err, reported)
	if value := panics.Forward(func() {}); value != nil {
		t.Errorf("got %v without a panic", value)
	}
}

func TestRestart(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		ctx, cancel := context.WithTimeout(t.Context(), 2500*time.Millisecond)
		defer cancel()
		reports := 0
		guard := panics.Guard(func(error) { reports++ })
		guard.Restart(ctx, func() {})
		guard.Restart(ctx, explode)
		if reports != 3 {
			t.Errorf("%d panics in 2.5 s, want 3", reports)
		}
	})
}
