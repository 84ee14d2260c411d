package budget

import (
	"hash/maphash"
	"net/netip"
	"sync"
	"time"
)

const (
	// The table has room for signerSets × signersPerSet sources.
	signerSets, signersPerSet = 2048, 4
	// maxTickets covers the updates of a busy signer while its server stalls for a second or two.
	maxTickets = 128
	// ticketsPerVisit is more than an update uses, to allow for a retransmission or a refusal.
	ticketsPerVisit = 2
	regularFor      = 24 * time.Hour
)

// RecentSigners remembers the sources that may use a [Budget]'s reserve. Their addresses can be
// forged, so each use costs a ticket, and only the real signer can earn more. Only Reward adds to the
// table, so a flood cannot evict anyone.
type RecentSigners struct {
	epoch time.Time
	seed  maphash.Seed
	sets  [signerSets]signerSet
}

type signerSet struct {
	mu      sync.Mutex
	members [signersPerSet]signer
}

type signer struct {
	hash    uint64
	until   time.Duration // since the epoch
	tickets int
}

// NewRecentSigners returns an empty table.
func NewRecentSigners() *RecentSigners {
	return &RecentSigners{epoch: time.Now(), seed: maphash.MakeSeed()}
}

// Reward gives tickets to a source that has sent a verified update which is not a replay. If there is
// no room, it evicts the source that was seen longest ago.
func (r *RecentSigners) Reward(from netip.Addr) {
	set, hash := r.lock(from)
	defer set.mu.Unlock()
	member := r.find(set, hash)
	if member == nil {
		member = set.oldest()
		*member = signer{hash: hash, tickets: maxTickets}
	}
	member.until, member.tickets = time.Since(r.epoch)+regularFor, min(member.tickets+ticketsPerVisit, maxTickets)
}

// HasTicket reports whether a source has a ticket.
func (r *RecentSigners) HasTicket(from netip.Addr) bool { return r.take(from, 0) }

// TakeTicket spends one of a source's tickets, and reports false if it has none.
func (r *RecentSigners) TakeTicket(from netip.Addr) bool { return r.take(from, 1) }

// Forfeit takes away all the tickets of a source.
func (r *RecentSigners) Forfeit(from netip.Addr) { r.take(from, maxTickets) }

func (r *RecentSigners) take(from netip.Addr, tickets int) bool {
	set, hash := r.lock(from)
	defer set.mu.Unlock()
	member := r.find(set, hash)
	if member == nil || member.tickets == 0 {
		return false
	}
	member.tickets = max(member.tickets-tickets, 0)
	return true
}

func (r *RecentSigners) lock(from netip.Addr) (_ *signerSet, hash uint64) {
	hash = hashOf(r.seed, from, ipv4Bits, ipv6Bits)
	set := &r.sets[hash%signerSets]
	set.mu.Lock()
	return set, hash
}

func (r *RecentSigners) find(set *signerSet, hash uint64) *signer {
	for i := range set.members {
		if member := &set.members[i]; member.hash == hash && time.Since(r.epoch) < member.until {
			return member
		}
	}
	return nil
}

func (s *signerSet) oldest() *signer {
	oldest := &s.members[0]
	for i := range s.members {
		if s.members[i].until < oldest.until {
			oldest = &s.members[i]
		}
	}
	return oldest
}
