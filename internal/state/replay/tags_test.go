package replay

import (
	"crypto/sha256"
	"errors"
	"fmt"
	"testing"
	"time"

	"github.com/sig0proxy/sig0proxy/internal/testpeer"
)

// moveTo returns how many marks the other store has taken.
func (f fixture) moveTo(other fixture) (moved int) {
	f.Helper()
	for seen, err := range f.store.(Portable).Export(f.Context()) {
		f.must(err)
		moved += testpeer.Must(other.store.(Portable).Import(f.Context(), seen))
	}
	return moved
}

func TestMarksMoveToRedisAndBack(t *testing.T) {
	t.Parallel()
	first, shared, last := open(t, "memory", 1000), openServer(t, testpeer.Redis(t)), openFile(t, t.TempDir(), 1000)
	var many []Mark // Redis splits a second's list.
	for i := range 100 {
		many = append(many, Mark{Digest: sha256.Sum256(fmt.Append(nil, i)), Until: epoch.Add(time.Hour)})
	}
	first.apply(many, "many")
	first.apply(marks("aS"), "co-signed")
	first.beginNew(marks("b"))
	first.apply([]Mark{{Digest: [32]byte{1}, Until: endOfWindow, Local: true}}, "unsigned")
	toRedis := first.moveTo(shared)
	shared.apply(marks("c"), "new")
	if back := shared.moveTo(last); toRedis != 103 || back != 104 {
		t.Errorf("%d marks went to Redis, and %d came back", toRedis, back)
	}

	restarted := last.afterKill()
	restarted.fails(marks("c"), ErrInFlight)
	for _, f := range []fixture{shared, restarted} {
		for _, m := range append(many, marks("abS")...) {
			f.fails([]Mark{m}, ErrInFlight)
		}
		f.fails(marks("dS"), ErrInFlight) // The other half of a co-signed update.
		f.apply(marks("e"), "of the same second")
	}

	late := open(t, "memory", 1000)
	late.setClock(endOfWindow.Add(time.Minute))
	if moved := shared.moveTo(late); moved != len(many) {
		t.Errorf("%d marks were still valid", moved)
	}
}

func TestImportedMarksNeedRoom(t *testing.T) {
	seen := Seen{Second: endOfWindow.Unix(), Tags: Tags{{1}, {2}}}
	if _, err := open(t, "memory", 1).store.(Portable).Import(t.Context(), seen); !errors.Is(err, ErrFull) {
		t.Errorf("got %v", err)
	}
}
