package replay

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"net"
	"net/url"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/sig0proxy/sig0proxy/internal/testpeer"
)

// Whatever a URL, a stored entry or a sequence of calls is, no password shows, an entry
// is read as it was written, and Redis's scripts decide as the memory store does.
func FuzzStores(f *testing.F) {
	for _, spec := range []string{
		"redis://user:SECRET@host:1/2?wait_timeout=1s", "rediss+cluster://:SECRET@a,[::1]:7", "redis://:SECRET%2F@[::1]",
		"redis+sentinel://:SECRET@a,b:1/name/3?sentinel_password=SECRET&pool_size=2",
	} {
		f.Add(spec, storedA().record(), []byte{})
	}
	for seed := range byte(8) {
		f.Add("", []byte{}, testpeer.SomeChoices(seed, 60))
	}
	server, agreed := testpeer.Redis(f), []byte{}
	f.Fuzz(func(t *testing.T, spec string, record, script []byte) {
		checkSpec(t, spec)
		if e, err := parseEntry("a", record); err == nil && e.Due.UnixMilli() > 0 && !bytes.Equal(e.record(), record) {
			t.Errorf("%x is read as %+v", record, e)
		}
		if len(script) == 0 || len(script) > 100 || bytes.Equal(script, agreed) { // Redis is slow beside the rest.
			return
		}
		shared := openServer(t, server)
		shared.must(shared.redis().FlushAll(t.Context()).Err())
		if got, want := shared.play(script), open(t, memorySpec, 100).play(script); !slices.Equal(got, want) {
			t.Fatalf("Redis:\n%s\nmemory:\n%s", strings.Join(got, "\n"), strings.Join(want, "\n"))
		}
		agreed = bytes.Clone(script)
	})
}

func checkSpec(t *testing.T, spec string) {
	a, err := parseAddress(spec)
	if err != nil {
		return
	}
	o, err := a.options()
	if err != nil {
		return
	}
	// With other passwords in their places, what is logged must be the same.
	scheme, rest, _ := strings.Cut(spec, "://")
	rest, _, _ = strings.Cut(rest[strings.LastIndex(rest, "@")+1:], "?")
	if other := Describe(scheme + "://" + url.UserPassword(o.Username, "other").String() + "@" + rest); other != a.public {
		t.Errorf("%q is logged as %q, and with another password as %q", spec, a.public, other)
	}
	for _, host := range a.hosts {
		if name, _, err := net.SplitHostPort(host); err == nil && name == "" {
			t.Errorf("%q would dial %q", spec, host)
		}
	}
	if (o.TLSConfig != nil) != Encrypted(spec) || o.replicaWait < time.Millisecond || o.DB < 0 {
		t.Errorf("%q has the options %+v", spec, o)
	}
}

// play makes the calls that a script stands for, and returns what came of each.
func (f fixture) play(script testpeer.Choices) (results []string) {
	var claims []Claim
	some := func(letters string) (picked []Mark) {
		for range 1 + script.Next(3) {
			picked = append(picked, marksUntil(string(letters[script.Next(len(letters))]), endOfWindow.Add(time.Duration(script.Next(2))*time.Minute))...)
		}
		return picked
	}
	note := func(format string, args ...any) { results = append(results, fmt.Sprintf(format, args...)) }
	for len(script) > 0 {
		switch call := script.Next(6); {
		case call < 2:
			ctx, giveUp := context.WithCancel(f.Context())
			claim, outcome, err := f.store.Begin(waitSpy{ctx, giveUp}, some("abcdefAB"))
			if giveUp(); claim != nil {
				claims = append(claims, claim)
			}
			note("Begin: %t %q %v", claim != nil, outcome, err)
		case call == 2 && len(claims) > 0:
			if i := script.Next(len(claims)); script.Next(2) == 0 {
				note("Finish: %v", claims[i].Finish(f.Context(), fmt.Append(nil, len(results))))
			} else {
				note("Release: %v", claims[i].Release(f.Context()))
			}
		case call == 3:
			var names [][32]byte
			for _, m := range some("xyz") {
				names = append(names, m.Digest)
			}
			mine := []Trace{{}, trace(1, byte(len(results))), trace(2, byte(len(results)))}[script.Next(3)]
			last, err := f.store.Touch(f.Context(), names, mine, epoch.Add(traceLife))
			note("Touch: %x %v", last, err)
		default:
			note("Save: %v", f.playSave(&script))
			note("%s", f.summary())
		}
	}
	return results
}

func (f fixture) playSave(script *testpeer.Choices) error {
	entries := f.load([]string{"a", "b", "\x00\xff", "held"}[script.Next(3):][:1+script.Next(2)]...)
	for i := range entries {
		e := &entries[i]
		e.Value = make([]byte, []int{0, 1, 1023, 1024}[script.Next(4)])
		e.Accounts = []string{"x", "y", "x", " "}[script.Next(3):][:script.Next(3)]
		e.Due = []time.Time{{}, epoch, endOfWindow}[script.Next(3)]
		if script.Next(8) == 1 {
			e.Version++
		}
	}
	err := f.store.Save(f.Context(), entries, Limits{Total: script.Next(6), Accounts: map[string]int{"x": script.Next(3)}})
	if errors.Is(err, ErrUnavailable) {
		f.Fatal(err)
	}
	return err
}

// summary is what the ledger holds, without the versions, which are random.
func (f fixture) summary() string {
	entries, total, err := f.store.Held(f.Context())
	f.must(err)
	text := fmt.Sprint(entries, total)
	for _, e := range append(f.load("a", "b", "\x00\xff", "held"), testpeer.Must(f.store.Due(f.Context(), endOfWindow, 3))...) {
		text += fmt.Sprintf(" %q:%d:%q:%d", e.Name, dueMillis(e.Due), e.Accounts, len(e.Value))
	}
	return text
}
