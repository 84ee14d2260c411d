package originalid_test

import (
	"maps"
	"slices"
	"testing"

	"go.uber.org/goleak"
	"pgregory.net/rapid"

	"github.com/sig0proxy/sig0proxy/internal/format/wire"
	"github.com/sig0proxy/sig0proxy/originalid"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

func TestPair(t *testing.T) {
	p, msg := originalid.Pair{Client: 1, Original: 2}, make([]byte, wire.HeaderSize)
	p.Stamp(msg)
	if wire.ID(msg) != 2 {
		t.Errorf("stamped with %d", wire.ID(msg))
	}
	p.Restore(msg)
	if wire.ID(msg) != 1 {
		t.Errorf("restored to %d", wire.ID(msg))
	}
}

func TestIDsAreUnpredictable(t *testing.T) {
	msg, table := make([]byte, wire.HeaderSize), originalid.NewTable[int]()
	for name, draw := range map[string]func() uint16{
		"Randomize":    func() uint16 { originalid.Randomize(msg); return wire.ID(msg) },
		"one table":    func() uint16 { id, _ := table.Assign(0); return id },
		"fresh tables": func() uint16 { id, _ := originalid.NewTable[int]().Assign(0); return id },
	} {
		steps, last := map[uint16]bool{}, draw()
		for range 1000 {
			id := draw()
			steps[id-last], last = true, id
		}
		if len(steps) < 950 { // About 8 repeat by chance.
			t.Errorf("%s: only %d different steps between 1000 IDs", name, len(steps))
		}
	}
	if !slices.Equal(msg[2:], make([]byte, wire.HeaderSize-2)) {
		t.Errorf("Randomize changed more than the ID: %x", msg)
	}
}

func TestAbandonedIDsNeverReturn(t *testing.T) {
	table, seen := originalid.NewTable[int](), map[uint16]bool{}
	for id, ok := table.Assign(0); ok; id, ok = table.Assign(0) {
		if seen[id] {
			t.Fatalf("%d was handed out twice", id)
		}
		seen[id] = true
		table.Abandon(id)
	}
	if len(seen) != 1<<15 || !table.Full() || table.Waiting() != 0 {
		t.Errorf("%d IDs, %d waiting, full: %v", len(seen), table.Waiting(), table.Full())
	}
	for id := range 1 << 16 {
		if table.Claim(uint16(id), 0) {
			t.Fatalf("a full table gave up %d", id)
		}
	}
}

func TestTableAgreesWithAMap(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		table, waiting, taken := originalid.NewTable[int](), map[uint16]int{}, map[uint16]bool{}
		ids := rapid.SampledFrom([]uint16{0, 1, 63, 64, 65, 65535})
		for step := range 40 {
			id := ids.Draw(t, "id")
			_, waits := waiting[id]
			switch rapid.SampledFrom([]string{"claim", "release", "abandon"}).Draw(t, "action") {
			case "claim":
				if table.Free(id) == taken[id] || table.Claim(id, step) == taken[id] {
					t.Fatalf("Free or Claim is wrong about %d", id)
				}
				if !taken[id] {
					waiting[id], taken[id] = step, true
				}
			case "release":
				table.Release(id)
				delete(waiting, id)
				if waits {
					delete(taken, id)
				}
			case "abandon":
				table.Abandon(id)
				delete(waiting, id)
			}
			want, wantOK := waiting[id]
			if got, ok := table.Find(id); got != want || ok != wantOK || table.Taken() != len(taken) || table.Waiting() != len(waiting) ||
				!slices.Equal(slices.Sorted(table.All()), slices.Sorted(maps.Values(waiting))) {
				t.Fatalf("the table differs from %v and %v", waiting, taken)
			}
		}
	})
}

func TestTableDoesNotAllocate(t *testing.T) {
	table := originalid.NewTable[int]()
	if n := testing.AllocsPerRun(1000, func() {
		id, _ := table.Assign(1)
		table.Release(id)
	}); n != 0 {
		t.Errorf("%v allocations", n)
	}
}
