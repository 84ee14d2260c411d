package ledger

import (
	"bytes"
	"errors"
	"fmt"
	"maps"
	"math/rand/v2"
	"reflect"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/sig0proxy/sig0proxy/internal/state/storeerr"
)

// weights gives each account 1 for each time that it is named.
func weights(accounts ...string) (all map[string]int) {
	for _, account := range accounts {
		if all == nil {
			all = map[string]int{}
		}
		all[account]++
	}
	return all
}

func lease(name string, due time.Duration, accounts ...string) Entry {
	return Entry{Name: name, Due: epoch.Add(due), Accounts: weights(accounts...), Value: []byte("of " + name)}
}

// leases returns entries of 300 bytes with names in no order, each in an account of its own.
func leases(from, to int) (all []Entry) {
	for n := from; n < to; n++ {
		id := fmt.Sprintf("%016x", uint64(n)*0x9E3779B97F4A7C15)
		e := lease("\x10"+id+"\x03iot\x07example\x04test\x00", time.Duration(n)*time.Millisecond, "source", "k"+id)
		e.Value = bytes.Repeat([]byte{byte(n)}, 300)
		all = append(all, e)
	}
	return all
}

func removals(entries ...Entry) (all []Entry) {
	for _, e := range entries {
		all = append(all, Entry{Name: e.Name, Version: e.Version})
	}
	return all
}

func (f fixture) save(entries ...Entry) []Entry {
	f.Helper()
	f.must(f.store.Save(f.Context(), entries, Limits{}))
	return entries
}

func (f fixture) load(names ...string) []Entry {
	f.Helper()
	entries, err := f.store.Load(f.Context(), names)
	f.must(err)
	return entries
}

func (f fixture) same(got, want []Entry) {
	f.Helper()
	if !slices.EqualFunc(got, want, func(a, b Entry) bool { return reflect.DeepEqual(a, b) }) {
		f.Fatalf("got %.2000s, want %.2000s", fmt.Sprint(got), fmt.Sprint(want))
	}
}

func byName(a, b Entry) int { return strings.Compare(a.Name, b.Name) }

// lists checks all that the ledger holds.
func (f fixture) lists(want ...Entry) {
	f.Helper()
	var got []Entry
	sum := 0
	for e, err := range f.store.Entries(f.Context()) {
		f.must(err)
		got, sum = append(got, e), sum+1+len(e.Value)/1024
	}
	slices.SortFunc(got, byName)
	f.same(got, slices.SortedFunc(slices.Values(want), byName))
	if entries, total, err := f.store.Count(f.Context()); entries != len(want) || total != sum || err != nil {
		f.Fatalf("it holds %d, %d, %v; want %d, %d", entries, total, err, len(want), sum)
	}
}

// firstDue leaves the iterator early if there are more.
func (f fixture) firstDue(by time.Time, limit int) (got []Entry) {
	f.Helper()
	for e, err := range f.store.Due(f.Context(), time.Time{}, by) {
		f.must(err)
		if len(got) >= limit {
			break
		}
		got = append(got, e)
	}
	return got
}

func (f fixture) due(by time.Duration, limit int, want ...Entry) {
	f.Helper()
	f.same(f.firstDue(epoch.Add(by), limit), want)
}

// crowd saves entries that are due in three milliseconds, many pages in each, and returns them in order.
func (f fixture) crowd() []Entry {
	all := leases(0, 6*batchSize)
	slices.SortFunc(all, byName)
	for i := range all {
		all[i].Due = epoch.Add(time.Duration(i/(2*batchSize+100)) * time.Millisecond)
	}
	return f.save(all...)
}

func (f fixture) exceeds(account string, limits Limits, entries ...Entry) {
	f.Helper()
	err := f.store.Save(f.Context(), entries, limits)
	if quota, ok := errors.AsType[*QuotaError](err); !ok || quota.Account != account {
		f.Fatalf("got %v, want the quota of %q", err, account)
	}
}

var behaviours = map[string]func(f fixture){
	"an entry comes back as it was saved": func(f fixture) {
		f.lists()
		f.due(time.Hour, 1)
		f.same(f.load("a"), []Entry{{Name: "a"}})
		saved := f.save(lease("held", 0), Entry{
			Name: "\x02*\xff\x00", Accounts: map[string]int{"\x00": 1, "a b": 2, strings.Repeat("\xff", 255): MaxWeight - 4, "d": 1}, Value: make([]byte, MaxValue),
		})
		f.same(f.load(saved[1].Name, "HELD", "held", "held"), []Entry{saved[1], {Name: "HELD"}, saved[0], saved[0]})
		f.lists(saved...)
		clear(saved[0].Value)
		clear(f.load("held")[0].Value)
		if got := string(f.load("held")[0].Value); got != "of held" {
			f.Errorf("the value is shared: %q", got)
		}
		f.same(f.save(removals(saved[0])...), []Entry{{Name: "held"}})
		f.lists(saved[1])
	},
	"a stale version saves nothing": func(f fixture) {
		first := f.save(lease("a", 0))[0]
		second := f.save(first)[0]
		gone := f.save(lease("c", 0))[0]
		f.save(removals(gone)...)
		for _, stale := range []Entry{first, lease("a", 0), removals(first)[0], {Name: "a"}, gone, removals(gone)[0]} {
			entries := []Entry{lease("b", 0), stale}
			if err := f.store.Save(f.Context(), entries, Limits{Total: 1}); !errors.Is(err, ErrConflict) || entries[0].Version != 0 {
				f.Errorf("%v: got %v", entries, err)
			}
		}
		f.lists(second)
	},
	"a bad entry saves nothing": func(f fixture) {
		for _, bad := range []Entry{
			lease("", 0), lease(strings.Repeat("x", maxName+1), 0), lease("a", 0), {Name: "b", Value: make([]byte, MaxValue+1)},
			lease("b", 0, ""), lease("b", 0, strings.Repeat("x", 256)),
			{Name: "b", Accounts: map[string]int{"x": MaxWeight, "y": 1}, Value: []byte{1}}, {Name: "b", Accounts: map[string]int{"x": 0}, Value: []byte{1}},
		} {
			if f.store.Save(f.Context(), []Entry{lease("a", 0), bad}, Limits{}) == nil {
				f.Errorf("%.80q with %v was saved", bad.Name, bad.Accounts)
			}
		}
		f.lists()
	},
	"only what grows is checked against limits": func(f fixture) {
		stored := f.save(lease("a", 0, "x"), lease("b", 0, "x", "y"))
		f.exceeds("x", Limits{Accounts: map[string]int{"x": 2, "y": 2}}, lease("c", 0, "y", "x"))
		f.exceeds("z", Limits{Accounts: map[string]int{"z": 0}}, lease("c", 0, "z"))
		f.exceeds("", Limits{Total: 3}, lease("c", 0), lease("d", 0))
		f.exceeds("", Limits{Total: 2}, Entry{Name: "a", Version: stored[0].Version, Value: make([]byte, 1024)})
		low := Limits{Total: 1, Accounts: map[string]int{"x": 1}}
		stored[0].Value = make([]byte, 1023)
		f.must(f.store.Save(f.Context(), stored, low))
		f.must(f.store.Save(f.Context(), append(removals(stored[0]), lease("c", 0, "x")), low))
		f.must(f.store.Save(f.Context(), []Entry{lease("d", 0, "x")}, Limits{Total: 3, Accounts: map[string]int{"x": 3}}))
	},
	"the earliest are due first": func(f fixture) {
		e := f.save(lease("c", time.Second), lease("b", 2*time.Second), lease("a", 3*time.Second), Entry{Name: "never", Value: []byte{1}})
		f.due(time.Second-time.Millisecond, 9)
		f.due(2*time.Second, 9, e[:2]...)
		f.due(1000*time.Hour, 9, e[:3]...)
		f.due(time.Hour, 1, e[0])
		f.due(time.Hour, 0)
		f.due(time.Hour, -1)
		e[0].Due, e[2].Due, e[3].Due = time.Time{}, epoch, time.UnixMilli(1)
		f.save(e...)
		f.save(removals(e[1])...)
		f.due(time.Hour, 9, e[3], e[2])
	},
	"an account counts weights": func(f fixture) {
		limits := Limits{Accounts: map[string]int{"x": 5}}
		stored := f.save(lease("a", 0, "x", "x", "x"))
		f.exceeds("x", limits, lease("b", 0, "x", "x", "x"))
		stored[0].Accounts["x"] = 6
		f.exceeds("x", limits, stored...)
		stored[0].Accounts["x"] = 2
		f.must(f.store.Save(f.Context(), append(stored, lease("b", 0, "x", "x", "x")), limits))
		f.exceeds("x", limits, lease("c", 0, "x"))
	},
	"what is due comes in pages, from any time on": func(f fixture) {
		all := f.crowd()
		for _, r := range [][2]time.Duration{{0, 2}, {1, 1}, {1, 9}, {3, 9}, {2, 1}} {
			from, by := epoch.Add(r[0]*time.Millisecond), epoch.Add(r[1]*time.Millisecond)
			var got []Entry
			for e, err := range f.store.Due(f.Context(), from, by) {
				f.must(err)
				got = append(got, e)
			}
			f.same(got, slices.DeleteFunc(slices.Clone(all), func(e Entry) bool { return e.Due.Before(from) || e.Due.After(by) }))
		}
	},
	"what is due comes once while earlier entries leave and arrive": func(f fixture) {
		all := f.crowd()
		var got []Entry
		for e, err := range f.store.Due(f.Context(), time.Time{}, epoch.Add(time.Hour)) {
			f.must(err)
			got = append(got, e)
			switch len(got) {
			case batchSize + 50, 4 * batchSize:
				f.save(removals(got[len(got)-batchSize:]...)...)
			case 5*batchSize + 20:
				f.save(lease("\x01", 2*time.Millisecond), lease("\x02", 2*time.Millisecond))
			}
		}
		f.same(got, all)
	},
	"an entry that cannot be read stops no other": func(f fixture) {
		e := f.save(lease("a", 0, "x"), lease("b", time.Second))
		for _, record := range []string{"\x02" + recordOfA[1:], recordOfA[:10], recordOfA[:19], recordOfA[:20], "\x01" + strings.Repeat("\x00", 30)} {
			f.overwrite(e[0], record)
			want := []Entry{{Name: "a", Unreadable: errRecord}, e[1]}
			f.same(f.load("a", "b"), want)
			f.due(time.Hour, 9, want...)
			f.lists(want...)
			for _, over := range []Entry{want[0], lease("a", 0), e[0], storedA()} {
				if err := f.store.Save(f.Context(), []Entry{lease("c", 0), over}, Limits{}); !errors.Is(err, storeerr.ErrUnavailable) {
					f.Errorf("%q was saved over: %v", record, err)
				}
			}
			f.lists(want...)
			f.save(e[1:]...)
		}
	},
	"a listing lets others write": func(f fixture) {
		all, seen := f.save(leases(0, 1000)...), map[string]int{}
		f.lists(all...)
		for e, err := range f.store.Entries(f.Context()) {
			f.must(err)
			seen[e.Name]++
			if len(seen)%200 == 0 {
				f.save(removals(e)...)
				f.save(leases(1000*len(seen), 1000*len(seen)+20)...)
			}
		}
		for _, e := range all {
			if seen[e.Name] != 1 {
				f.Fatalf("%q came %d times", e.Name, seen[e.Name])
			}
		}
		for _, err := range f.store.Entries(f.Context()) { // It can be left early.
			f.must(err)
			break
		}
	},
	"racers neither share a name nor pass a limit": func(f fixture) {
		var (
			racers sync.WaitGroup
			won    atomic.Int32
		)
		for range 8 {
			racers.Go(func() {
				for _, e := range leases(0, 30) {
					err := f.store.Save(f.Context(), []Entry{e}, Limits{Accounts: map[string]int{"source": 20}})
					_, quota := errors.AsType[*QuotaError](err)
					if err == nil {
						won.Add(1)
					} else if !quota && !errors.Is(err, ErrConflict) {
						f.Error(err)
					}
				}
			})
		}
		racers.Wait()
		if entries, _, _ := f.store.Count(f.Context()); won.Load() != 20 || entries != 20 {
			f.Errorf("%d won, and %d are held", won.Load(), entries)
		}
	},
	"the ledger follows a model": func(f fixture) {
		random, model := rand.New(rand.NewPCG(1, 2)), map[string]Entry{}
		limits := Limits{Total: 9, Accounts: map[string]int{"x": 2, "y": 3}}
		for step := range 150 {
			next := maps.Clone(model)
			var entries []Entry
			for i, n := range random.Perm(8)[:1+random.IntN(3)] {
				e := lease(fmt.Sprint(n), time.Duration(random.IntN(1000)*1000+3*step+i)*time.Millisecond, string(rune('x'+random.IntN(3))), string(rune('x'+random.IntN(6))))
				e.Version, e.Value = model[e.Name].Version, make([]byte, random.IntN(4)*700)
				entries, next[e.Name] = append(entries, e), e
				if len(e.Value) == 0 {
					delete(next, e.Name)
				}
			}
			counts := map[string]int{}
			for _, e := range next {
				counts[""] += 1 + len(e.Value)/1024
				for account, weight := range e.Accounts {
					counts[account] += weight
				}
			}
			err := f.store.Save(f.Context(), entries, limits)
			if fits := counts[""] <= 9 && counts["x"] <= 2 && counts["y"] <= 3; fits != (err == nil) {
				f.Fatalf("step %d: got %v for the counts %v", step, err, counts)
			} else if fits {
				for _, e := range entries {
					model[e.Name] = e
					if e.Version == 0 {
						delete(model, e.Name)
					}
				}
			}
			stored := slices.SortedFunc(maps.Values(model), func(a, b Entry) int { return a.Due.Compare(b.Due) })
			f.lists(stored...)
			f.due(time.Hour, 9, stored...)
		}
	},
	"a closed ledger fails": func(f fixture) {
		f.must(f.close())
		f.ledgerFails()
	},
}

// ledgerFails checks that no method works.
func (f fixture) ledgerFails() {
	f.Helper()
	var listErr, dueErr error
	for _, err := range f.store.Entries(f.Context()) {
		listErr = err
	}
	_, loadErr := f.store.Load(f.Context(), []string{"a"})
	for _, err := range f.store.Due(f.Context(), time.Time{}, epoch) {
		dueErr = err
	}
	for i, err := range []error{listErr, loadErr, dueErr, f.store.Save(f.Context(), []Entry{lease("a", 0)}, Limits{})} {
		if !errors.Is(err, storeerr.ErrUnavailable) {
			f.Errorf("method %d: got %v", i, err)
		}
	}
}
