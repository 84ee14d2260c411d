package soak

import (
	"cmp"
	"fmt"
	"maps"
	"slices"
	"sort"
	"strings"
	"testing"
	"time"

	"github.com/miekg/dns"

	"github.com/sig0proxy/sig0proxy/internal/command/client"
	"github.com/sig0proxy/sig0proxy/internal/testpeer"
)

// audit compares the ledger with the model. The model takes only the order of the
// updates from the primary. What each of them does comes from the ledger.
func (c *chain) audit(t *testing.T) {
	primary := c.primaryClient()
	primary.Timeout = time.Minute
	if err := c.transfer(t.Context(), "the final zone", primary); err != nil {
		t.Fatalf("reading the final zone: %v", err)
	}
	order := readJournal(t, primary)
	updates, sights := c.ledger.read()

	found := c.ledger.broken
	found.checkUpdates(updates, order)
	found.checkSights(newHistory(t, updates, order), sights)
	c.checkOwners(t, primary, found)
	c.checkLeases(t, found)
	found.report(t)
	t.Logf("audited %d updates and forgeries, %d serials, and %d answers and transfers", len(updates), len(order), len(sights))
}

// readJournal returns the update behind each serial after the first.
func readJournal(t *testing.T, primary *client.Client) (order []updateID) {
	// RFC 1995, 4: after the first SOA, each one switches between deletions and additions.
	adding, serial := false, 0
	err := primary.Transfer(t.Context(), testpeer.IXFR(zone, 1), func(r *client.Reply) {
		serial = cmp.Or(serial, serialIn(r.Msg.Answer))
		for _, rr := range r.Msg.Answer {
			if rr.Header().Rrtype == dns.TypeSOA {
				adding = !adding
			} else if id, ok := updateNamedBy(rr); ok && adding {
				order = append(order, id)
			}
		}
	})
	if err != nil {
		t.Fatalf("reading the journal: %v", err)
	}
	if serial != 1+len(order) {
		t.Errorf("the serial is %d, but the journal names %d updates", serial, len(order))
	}
	return order
}

// A history is every version of the zone, and when each can have been the current one.
type history struct {
	versions []version
	// Version i came after notBefore[i], and was gone by goneBy[i]. Both only rise.
	notBefore, goneBy []moment
}

func newHistory(t *testing.T, updates []update, order []updateID) history {
	h := history{versions: []version{{serial: 1}}, notBefore: []moment{0}, goneBy: make([]moment, len(order)+1)}
	for i, id := range order {
		if id < 1 || int(id) > len(updates) {
			t.Fatalf("serial %d comes from update %d, which no client made", i+2, id)
		}
		h.versions = append(h.versions, h.versions[i].after(updates[id-1]))
		h.notBefore = append(h.notBefore, max(h.notBefore[i], updates[id-1].began))
	}
	const never = 1<<63 - 1
	h.goneBy[len(order)] = never
	for i, id := range slices.Backward(order) {
		h.goneBy[i] = h.goneBy[i+1]
		if at := updates[id-1].acknowledged; at != 0 {
			h.goneBy[i] = min(h.goneBy[i], at)
		}
	}
	return h
}

// during returns the versions that the zone can have had while a client waited.
func (h history) during(s sight) []version {
	first := sort.Search(len(h.versions), func(i int) bool { return h.goneBy[i] > s.began })
	end := sort.Search(len(h.versions), func(i int) bool { return h.notBefore[i] > s.ended })
	return h.versions[first:max(first, end)]
}

// showed reports whether the zone can have been as a client saw it. A sight with a serial fits
// one version at most, and any other all those in which its slot is the same.
func (h history) showed(s sight) bool {
	tried := updateID(-1)
	for _, v := range h.during(s) {
		switch {
		case s.serial != 0 && v.serial != s.serial:
		case s.serial == 0 && (s.slot == wholeZone || v.slots[s.slot] == tried):
		case v.shows(s.slot) == s.text:
			return true
		case s.serial == 0:
			tried = v.slots[s.slot]
		}
	}
	return false
}

// findings lists the cases of each broken promise.
type findings map[string][]string

func (f findings) note(broken bool, promise, example string) {
	if broken {
		f[promise] = append(f[promise], example)
	}
}

func (f findings) checkUpdates(updates []update, order []updateID) {
	serials := map[updateID][]int{}
	for i, id := range order {
		serials[id] = append(serials[id], i+2)
	}
	for _, u := range updates {
		applied, acknowledged := len(serials[u.id]), u.acknowledged != 0
		example := fmt.Sprintf("update %d (%s): forwarded %d times, applied at serials %v", u.id, u.kind, u.forwarded, serials[u.id])
		f.note(acknowledged && applied == 0, "acknowledged updates lost", example)
		f.note(applied > 1, "updates applied twice", example)
		f.note(u.forwarded > 1, "updates forwarded twice", example)
		f.note(applied > u.forwarded, "updates applied that the relay did not count", example)
		f.note(u.forbidden != "" && (acknowledged || applied > 0 || u.forwarded > 0), u.forbidden, example)
	}
}

func (f findings) checkSights(h history, sights []sight) {
	for _, s := range sights {
		if h.showed(s) {
			continue
		}
		f.note(s.slot == wholeZone, "transfers that were not the zone", s.kind+": "+s.text)
		f.note(s.slot != wholeZone, "answers that the zone could not have given", s.kind+" for "+slotName(s.slot)+": "+s.text)
	}
}

func (f findings) report(t *testing.T) {
	const shown = 5
	for _, promise := range slices.Sorted(maps.Keys(f)) {
		cases := f[promise]
		t.Errorf("%d %s, such as:\n%s", len(cases), promise, strings.Join(cases[:min(shown, len(cases))], "\n"))
	}
}
