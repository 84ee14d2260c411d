package budget

import (
	"hash/maphash"
	"net/netip"
	"sync"
	"time"
)

const (
	// The table holds regularSets × regularsPerSet sources.
	regularSets, regularsPerSet = 2048, 4
	// maxTickets covers the updates of a busy signer while its server stalls for a second or two.
	maxTickets = 128
	// ticketsPerVisit leaves one over for a copy or a refusal.
	ticketsPerVisit = 2
	regularFor      = 24 * time.Hour
)

// Regulars remembers the sources that may use a [Budget]'s reserve. Their addresses can be
// forged like any other, so each use takes a ticket, and only the signer can earn more.
// Asking adds nothing to the table, so a flood cannot push anyone out.
type Regulars struct {
	epoch time.Time
	seed  maphash.Seed
	sets  [regularSets]regularSet
}

type regularSet struct {
	mu      sync.Mutex
	members [regularsPerSet]regular
}

type regular struct {
	hash    uint64
	until   time.Duration // since the epoch
	tickets int
}

// NewRegulars returns an empty table.
func NewRegulars() *Regulars { return &Regulars{epoch: time.Now(), seed: maphash.MakeSeed()} }

// Reward notes that a source has done what only a signer can, and only once. If there is no
// room, it takes the place of the one that has been away longest.
func (r *Regulars) Reward(from netip.Addr) {
	set, hash := r.lock(from)
	defer set.mu.Unlock()
	member := r.find(set, hash)
	if member == nil {
		member = set.oldest()
		*member = regular{hash: hash, tickets: maxTickets}
	}
	member.until, member.tickets = time.Since(r.epoch)+regularFor, min(member.tickets+ticketsPerVisit, maxTickets)
}

// HasTicket reports whether a source has a ticket.
func (r *Regulars) HasTicket(from netip.Addr) bool { return r.take(from, 0) }

// TakeTicket spends one of a source's tickets, and reports false if it has none.
func (r *Regulars) TakeTicket(from netip.Addr) bool { return r.take(from, 1) }

// Forfeit takes away all the tickets of a source.
func (r *Regulars) Forfeit(from netip.Addr) { r.take(from, maxTickets) }

func (r *Regulars) take(from netip.Addr, tickets int) bool {
	set, hash := r.lock(from)
	defer set.mu.Unlock()
	member := r.find(set, hash)
	if member == nil || member.tickets == 0 {
		return false
	}
	member.tickets = max(member.tickets-tickets, 0)
	return true
}

func (r *Regulars) lock(from netip.Addr) (_ *regularSet, hash uint64) {
	hash = hashOf(r.seed, from, ipv4Bits, ipv6Bits)
	set := &r.sets[hash%regularSets]
	set.mu.Lock()
	return set, hash
}

func (r *Regulars) find(set *regularSet, hash uint64) *regular {
	for i := range set.members {
		if member := &set.members[i]; member.hash == hash && time.Since(r.epoch) < member.until {
			return member
		}
	}
	return nil
}

func (s *regularSet) oldest() *regular {
	oldest := &s.members[0]
	for i := range s.members {
		if s.members[i].until < oldest.until {
			oldest = &s.members[i]
		}
	}
	return oldest
}
