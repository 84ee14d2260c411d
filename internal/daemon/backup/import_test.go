package backup

import (
	"context"
	"errors"
	"fmt"
	"io"
	"reflect"
	"strings"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/sig0proxy/sig0proxy/internal/format/wire"
	"github.com/sig0proxy/sig0proxy/internal/names"
	"github.com/sig0proxy/sig0proxy/internal/state/keylist"
	"github.com/sig0proxy/sig0proxy/internal/state/ledger"
	"github.com/sig0proxy/sig0proxy/internal/testpeer"
	"github.com/sig0proxy/sig0proxy/internal/trust/fingerprint"
	"github.com/sig0proxy/sig0proxy/internal/trust/policy"
)

// epoch is when every synctest bubble begins.
var epoch = time.Date(2000, 1, 1, 0, 0, 0, 0, time.UTC)

func TestWhatAnImportMakesOfAName(t *testing.T) {
	const old, moved, added, day = "A 192.0.2.1", "A 192.0.2.2", "AAAA 2001:db8::1", 24 * time.Hour
	var never time.Time
	soon := epoch.Add(time.Minute)
	// renewed is an entry whose leases began just now.
	renewed := func(kind string, records ...string) *names.Exported {
		x := entryOf("a", kind, epoch.Add(leaseMax), records...)
		if records[0] == keyA {
			x.Records[0].Expires = epoch.Add(keyLeaseMax)
		}
		return &x
	}
	changed := func(x *names.Exported, change func(*names.Exported)) *names.Exported {
		change(x)
		return x
	}
	claim := func(expires time.Time) *names.Exported { return new(entryOf("a", "claim", expires, keyA, old)) }
	keyless := new(entryOf("a", "records", soon, old))
	others := func(x *names.Exported) { x.Records[1].Writer = "o" }
	adopted := func(x *names.Exported) *names.Exported {
		return changed(x, func(x *names.Exported) { x.Adopted = true })
	}
	same := []string{"a " + keyA, "a " + old}

	for name, c := range map[string]struct {
		stored, exported, want *names.Exported
		// age is the export's, and idle how long ago the store was last written.
		age, idle time.Duration
		zone      []string
		force     bool
		outcome   names.Outcome
		note      string
	}{
		"a lease that has passed starts again": {exported: claim(epoch.Add(-day)), age: day + time.Minute, zone: same, outcome: names.Imported, want: renewed("claim", keyA, old)},
		"a longer lease keeps what was left":   {exported: claim(epoch.Add(9 * day)), age: day, zone: same, outcome: names.Imported, want: claim(epoch.Add(10 * day))},
		"what is permanent stays so":           {exported: claim(never), age: day, zone: same, outcome: names.Imported, want: claim(never)},
		"another key has the name":             {exported: claim(soon), zone: []string{"a " + keyB, "a " + old}, force: true, outcome: names.KeyDiffers, note: "its KEY"},
		"the name was released":                {exported: claim(soon), zone: []string{}, outcome: names.KeyDiffers, note: "its KEY"},
		"the holder has moved":                 {exported: claim(soon), zone: []string{"a " + keyA, "a " + moved}, outcome: names.Imported, want: renewed("claim", keyA, moved)},
		"the operator's address stays theirs":  {exported: claim(soon), zone: append([]string{"a " + moved}, same...), outcome: names.Imported, want: renewed("claim", keyA, old)},
		"a replaced record is not a lease's":   {exported: keyless, zone: []string{"a " + moved}, outcome: names.Gone},
		"no KEY, fresh":                        {exported: keyless, age: Fresh - time.Second, zone: same, outcome: names.Imported, want: renewed("records", old)},
		"no KEY, not fresh":                    {exported: keyless, age: Fresh, zone: same, outcome: names.NeedsForce, note: "permanent"},
		"no KEY, from a wrong clock":           {exported: keyless, age: -day, zone: same, outcome: names.NeedsForce, note: "permanent"},
		"no KEY, forced":                       {exported: keyless, age: time.Hour, zone: same, force: true, outcome: names.Imported, want: renewed("records", old)},
		"another's lease, not fresh": {
			exported: changed(claim(never), func(x *names.Exported) { others(x); x.Records[1].Expires = soon }), age: day, zone: same,
			outcome: names.Imported, note: "no longer expire", want: changed(claim(never), others),
		},
		"an address may have been added since": {
			exported: claim(never), age: day, zone: append([]string{"a " + added}, same...),
			outcome: names.Imported, note: "count as the holder's", want: adopted(claim(never)),
		},
		"no zone shows whether one has been added": {
			exported: claim(never), age: day, outcome: names.Unchecked, note: "all records at and below",
			want: changed(claim(never), func(x *names.Exported) { x.Adopted, x.Unsettled = true, true }),
		},
		"one note does not hide another": {
			exported: changed(claim(never), func(x *names.Exported) { x.Released = true }), age: day, zone: append([]string{"a " + added}, same...),
			outcome: names.Imported, note: "count as the holder's; its release", want: adopted(claim(never)),
		},
		"force says that none has been added": {
			exported: claim(never), age: day, zone: append([]string{"a " + added}, same...), force: true, outcome: names.Imported, want: claim(never),
		},
		"a release is not carried out": {
			exported: changed(claim(epoch), func(x *names.Exported) { x.Released = true }), zone: same,
			outcome: names.Imported, note: "release it again", want: renewed("claim", keyA, old),
		},
		"no zone to ask": {exported: claim(never), outcome: names.Unchecked, want: changed(claim(never), func(x *names.Exported) { x.Unsettled = true })},

		"the store has renewed":         {stored: renewed("claim", keyA, moved), exported: claim(soon), zone: same, force: true, outcome: names.Kept, want: renewed("claim", keyA, moved)},
		"the store ends it sooner":      {stored: renewed("claim", keyA, old), exported: claim(never), zone: same, outcome: names.Kept, note: "sooner", want: renewed("claim", keyA, old)},
		"the file is newer":             {stored: claim(never), idle: time.Minute, exported: claim(soon), age: time.Hour, zone: same, outcome: names.Kept, want: claim(never)},
		"the file is older":             {stored: renewed("claim", keyA, moved), idle: time.Hour, exported: claim(never), zone: same, outcome: names.Imported, want: claim(never)},
		"the file is older, and no KEY": {stored: renewed("records", old), idle: day, exported: keyless, age: time.Hour, zone: same, outcome: names.NeedsForce, note: "permanent"},
	} {
		t.Run(name, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				s := inMemory(t)
				if c.stored != nil {
					s.Ask = zoneOf("a "+keyA, "a "+old, "a "+moved)
					merge(t, s, exportOf(epoch, *c.stored), false)
				}
				if s.Ask = nil; c.zone != nil {
					s.Ask = zoneOf(c.zone...)
				}
				if c.idle > 0 {
					s.IdleSince = epoch.Add(-c.idle)
				}
				got := merge(t, s, exportOf(epoch.Add(-c.age), *c.exported), c.force).Names[0]
				if got.Outcome != c.outcome || !strings.Contains(got.Note, c.note) || c.note == "" && got.Note != "" {
					t.Errorf("got %+v, want %s with the note %q", got, c.outcome, c.note)
				}
				var want []names.Exported
				if c.want != nil {
					want = append(want, *c.want)
				}
				if stored := entriesIn(t, exportFrom(t, s)); !reflect.DeepEqual(stored, want) {
					t.Errorf("the store has\n%+v, want\n%+v", stored, want)
				}
			})
		})
	}
}

func TestAnImportedLeaseComesDue(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		s := inMemory(t)
		s.Ask = zoneOf("a A 192.0.2.1")
		merge(t, s, exportOf(epoch, entryOf("a", "records", epoch, "A 192.0.2.1")), false)
		var due []time.Time
		for e, err := range s.Ledger.Due(t.Context(), time.Time{}, epoch.Add(keyLeaseMax)) {
			testpeer.NoError(t, err)
			due = append(due, e.Due)
		}
		if len(due) != 1 || !due[0].Equal(epoch.Add(leaseMax)) {
			t.Errorf("it is due at %v", due)
		}
	})
}

func TestAFailingZoneIsNotAskedForEveryName(t *testing.T) {
	s := inMemory(t)
	var asked atomic.Int32
	s.Ask = func(zone wire.Name) policy.Ask {
		if zone.String() == "example.test." {
			return zoneOf("a " + keyA)(zone)
		}
		return func(context.Context, wire.Name, uint16) (*wire.Message, error) {
			asked.Add(1)
			return nil, errors.New("it is silent")
		}
	}
	var entries []names.Exported
	for i := range 300 {
		x := entryOf(fmt.Sprint(i, ".away"), "claim", time.Time{}, keyA)
		x.Zone = "away.example.test."
		entries = append(entries, x)
	}
	outcomes, notes := map[names.Outcome]int{}, ""
	for _, r := range merge(t, s, exportOf(time.Now(), append(entries, entryOf("a", "claim", time.Time{}, keyA))...), false).Names {
		outcomes[r.Outcome]++
		notes += r.Note
	}
	if outcomes[names.Unchecked] != 300 || outcomes[names.Imported] != 1 || asked.Load() > 16 || strings.Count(notes, "it is silent") != 1 {
		t.Errorf("after %d questions: %v, %q", asked.Load(), outcomes, notes)
	}
}

func TestANameThatIsTakenDuringTheImportIsKept(t *testing.T) {
	s := inMemory(t)
	a, b, taken := entryOf("a", "claim", time.Time{}, keyA), entryOf("b", "claim", time.Time{}, keyA), entryOf("a", "claim", time.Time{}, keyB)
	proxy, raced := s, atomic.Bool{}
	proxy.Ask = zoneOf("a " + keyB)
	s.Ask = func(zone wire.Name) policy.Ask {
		if !raced.Swap(true) {
			merge(t, proxy, exportOf(time.Now(), taken), false)
		}
		return zoneOf("a "+keyA, "b "+keyA)(zone)
	}
	got := merge(t, s, exportOf(time.Now(), a, b, b), false).Names // A scan of Redis can show a name twice.
	want := []names.ImportResult{{Name: a.Name, Outcome: names.Kept}, {Name: b.Name, Outcome: names.Imported}, {Name: b.Name, Outcome: names.Kept}}
	if stored := entriesIn(t, exportFrom(t, s)); !reflect.DeepEqual(got, want) || !reflect.DeepEqual(stored, []names.Exported{taken, b}) {
		t.Errorf("got %+v, and the store has %+v", got, stored)
	}
}

func TestAnImportDoesNotUndoALaterRestore(t *testing.T) {
	s, keys := inMemory(t), []keylist.Key{{Fingerprint: fingerprint.Fingerprint{1}}, {Fingerprint: fingerprint.Fingerprint{2}}}
	testpeer.Must(s.Keys.Revoke(t.Context(), keys, epoch))
	before := exportFrom(t, s).String()
	testpeer.Must(s.Keys.Restore(t.Context(), keys[:1], epoch.Add(time.Hour)))

	other := inMemory(t) // The restore moves along, and still counts there.
	stored := []int{merge(t, other, exportFrom(t, s), false).Revocations, merge(t, other, strings.NewReader(before), true).Revocations}
	if all := testpeer.Must(other.Keys.Revocations(t.Context())); stored[0] != 2 || stored[1] != 0 || !all[0].Restored || all[1].Restored {
		t.Errorf("stored %v, which leaves %+v", stored, all)
	}
}

func TestARestoreByAWrongClockUndoesNoRevocation(t *testing.T) {
	old, s, keys := inMemory(t), inMemory(t), []keylist.Key{{Fingerprint: fingerprint.Fingerprint{1}}}
	testpeer.Must(old.Keys.Revoke(t.Context(), keys, epoch))
	testpeer.Must(old.Keys.Restore(t.Context(), keys, time.Now().AddDate(1, 0, 0)))
	testpeer.Must(s.Keys.Revoke(t.Context(), keys, time.Now()))
	merge(t, s, exportFrom(t, old), false)
	if all := testpeer.Must(s.Keys.Revocations(t.Context())); all[0].Restored {
		t.Errorf("it leaves %+v", all)
	}
}

func TestAnImportThatFailsHalfwayIsNoted(t *testing.T) {
	s, a := inMemory(t), entryOf("a", "claim", time.Time{}, keyA)
	export := exportOf(epoch, a, a) // The second begins another batch.
	export.Truncate(export.Len() - 10)
	err := s.Import(t.Context(), export, io.Discard, false)
	if got := testpeer.Must(s.Keys.Imports(t.Context())); err == nil || len(got) != 1 || got[0].Complete || got[0].Names != 1 {
		t.Errorf("got %v, and %+v", err, got)
	}
}

func TestAnUnreadableEntryHidesNoOther(t *testing.T) {
	s := inMemory(t)
	merge(t, s, exportOf(time.Now(), entryOf("a", "claim", time.Time{}, keyA)), false)
	newer := ledger.Entry{Name: string(wire.MustName("b.example.test")), Value: []byte{9}}
	testpeer.NoError(t, s.Ledger.Save(t.Context(), []ledger.Entry{newer}, ledger.Limits{}))

	var out strings.Builder
	if err := s.Export(t.Context(), &out); !errors.Is(err, names.ErrUnreadable) || len(entriesIn(t, strings.NewReader(out.String()))) != 1 {
		t.Errorf("got %v, and\n%s", err, &out)
	}
	if got := merge(t, s, exportOf(time.Now(), entryOf("b", "claim", time.Time{}, keyA)), true).Names[0]; got.Outcome != names.Kept || got.Note == "" {
		t.Errorf("got %+v", got)
	}
}

func TestAStoreThatIsAwayFails(t *testing.T) {
	s := open(t, "redis://"+testpeer.FreeAddr(t).String(), "")
	var out strings.Builder
	if err := s.Export(t.Context(), &out); err == nil || out.Len() > 0 {
		t.Errorf("got %v, and %q", err, &out)
	}
	if s.Import(t.Context(), exportOf(time.Now()), io.Discard, false) == nil {
		t.Error("an empty export was imported")
	}
}
