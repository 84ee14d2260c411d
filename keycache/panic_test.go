package keycache_test

import (
	"context"
	"errors"
	"testing"

	"github.com/sig0proxy/sig0proxy/internal/testpeer"
	"github.com/sig0proxy/sig0proxy/keycache"
)

func TestAPanicFailsItsLookup(t *testing.T) {
	reported := make(chan error, 1)
	cache := keycache.New(keycache.Options{OnPanic: func(err error) { reported <- err }})
	defer cache.Close()
	ring := testpeer.Must(cache.Ring(keycache.Trust{
		Zones:  []string{"example.test"},
		Lookup: func(context.Context, keycache.Query) (keycache.Answer, error) { panic("in Lookup") },
	}))
	_, err := ring.Keys(t.Context(), keycache.Request{Name: "host.example.test."})
	if !errors.Is(err, <-reported) || cache.Stats().Failures != 1 {
		t.Errorf("got %v, and %+v", err, cache.Stats())
	}
}
