package ledger

import (
	"bytes"
	"errors"
	"fmt"
	"reflect"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/sig0proxy/sig0proxy/internal/state/storeerr"
	"github.com/sig0proxy/sig0proxy/internal/testpeer"
)

// Whatever a stored entry or a sequence of calls is, an entry is read as it was written, and
// Redis's scripts decide as the local ledger does.
func FuzzLedgers(f *testing.F) {
	f.Add([]byte(recordOfA), []byte{})
	for seed := range byte(8) {
		f.Add([]byte{}, testpeer.SomeChoices(seed, 60))
	}
	server, agreed := testpeer.Redis(f), []byte{}
	f.Fuzz(func(t *testing.T, record, script []byte) {
		// Earlier releases wrote the accounts in any order, so only the size can be compared.
		if e := parseEntry("a", record); e.Unreadable == nil && e.Due.UnixMilli() > 0 {
			if again := e.record(); len(again) != len(record) || !reflect.DeepEqual(parseEntry("a", again), e) {
				t.Errorf("%x is read as %+v", record, e)
			}
		}
		if len(script) == 0 || len(script) > 100 || bytes.Equal(script, agreed) { // Redis is slow beside the rest.
			return
		}
		shared := openServer(t, server)
		shared.must(shared.redis().FlushAll(t.Context()).Err())
		if got, want := shared.play(script), openMemory(t).play(script); !slices.Equal(got, want) {
			t.Fatalf("Redis:\n%s\nmemory:\n%s", strings.Join(got, "\n"), strings.Join(want, "\n"))
		}
		agreed = bytes.Clone(script)
	})
}

// play makes the calls that a script stands for, and returns what came of each.
func (f fixture) play(script testpeer.Choices) (results []string) {
	for len(script) > 0 {
		results = append(results, fmt.Sprint(f.playSave(&script)), f.summary())
	}
	return results
}

func (f fixture) playSave(script *testpeer.Choices) error {
	entries := f.load([]string{"a", "b", "\x00\xff", "held"}[script.Next(3):][:1+script.Next(2)]...)
	for i := range entries {
		e := &entries[i]
		e.Value = make([]byte, []int{0, 1, 1023, 1024}[script.Next(4)])
		e.Accounts = weights([]string{"x", "x", "y", " "}[script.Next(3):][:script.Next(3)]...)
		e.Due = []time.Time{{}, epoch, epoch.Add(time.Minute)}[script.Next(3)]
		if script.Next(8) == 1 {
			e.Version++
		}
	}
	err := f.store.Save(f.Context(), entries, Limits{Total: script.Next(6), Accounts: map[string]int{"x": script.Next(3)}})
	if errors.Is(err, storeerr.ErrUnavailable) {
		f.Fatal(err)
	}
	return err
}

// summary is what the ledger holds, without the versions, which are random.
func (f fixture) summary() string {
	entries, total, err := f.store.Count(f.Context())
	f.must(err)
	text := fmt.Sprint(entries, total)
	for _, e := range append(f.load("a", "b", "\x00\xff", "held"), f.firstDue(epoch.Add(time.Minute), 3)...) {
		text += fmt.Sprintf(" %q:%d:%v:%d", e.Name, dueMillis(e.Due), e.Accounts, len(e.Value))
	}
	return text
}
