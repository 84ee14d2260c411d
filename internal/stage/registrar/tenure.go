package registrar

import (
	"cmp"
	"slices"
	"strings"
	"time"

	"github.com/miekg/dns"

	"github.com/sig0proxy/sig0proxy/internal/format/wire"
)

// A kind is why a name has a tenure. The numbers are stored.
type kind uint8

const (
	// kindOrdinary has leases, or records that were written under keyowner.
	kindOrdinary kind = iota
	kindHost
	kindInstance
	kindClaim
	kindCount
)

func (k kind) String() string { return [...]string{"records", "host", "instance", "claim"}[k] }

// A moment is a time in Unix milliseconds. Replicas share them, so it is the wall clock's.
type moment int64

// never is the end of what has no lease, and the zero of other moments.
const never moment = 0

func now() moment { return moment(time.Now().UnixMilli()) }

func (m moment) add(d time.Duration) moment { return m + moment(d.Milliseconds()) }

func (m moment) time() time.Time {
	if m == never {
		return time.Time{}
	}
	return time.UnixMilli(int64(m))
}

func earlier(a, b moment) moment { return cmp.Or(min(a, b), a, b) }

func later(a, b moment) moment {
	if a == never || b == never {
		return never
	}
	return max(a, b)
}

// A tenure is the ledger's entry for one name.
type tenure struct {
	name    wire.Name
	version uint64

	kind kind
	zone wire.Name
	// holder and source are the key and the network that took the name.
	holder, source string
	// host is an instance's, and instances are a host's. One that has moved to another host
	// stays on the old one's list, and its own field decides.
	host      wire.Name
	instances []wire.Name
	// records are at the name, but for an instance's PTR records and what is below a claim.
	records []held

	// lockedUntil is set while an update is on its way. If it is still set afterwards, the
	// outcome was never learnt, and records has all that the zone may hold.
	lockedUntil moment
	// retryAt puts off an expiry that has failed.
	retryAt moment
}

// A held record is one that we have put in the zone.
type held struct {
	wire.RR
	expires moment
	// writer is the key that wrote it under keyowner, or someoneElse.
	writer string
}

func (h held) isKeyAt(name wire.Name) bool { return h.Type == dns.TypeKEY && h.Name() == name }

func (h held) isAddedBy(change wire.RR) bool { return change.Class == dns.ClassINET && h.Same(change) }

// someoneElse is the writer of what another sender has leased at a name that has a holder.
const someoneElse = "o"

// holders reports whether a record is that of its name's holder.
func holders(h held) bool { return h.writer == "" }

func (t *tenure) clone() *tenure {
	c := *t
	c.records, c.instances = slices.Clone(t.records), slices.Clone(t.instances)
	return &c
}

// passTo gives the name a holder. What was leased there before it had one is not the holder's.
func (t *tenure) passTo(k kind, holder, source string) {
	for i := range t.records {
		if t.kind == kindOrdinary && t.records[i].writer == "" {
			t.records[i].writer = someoneElse
		}
	}
	t.kind, t.holder, t.source = k, holder, source
}

func (t *tenure) find(r wire.RR) *held {
	if i := slices.IndexFunc(t.records, func(h held) bool { return h.Same(r) }); i >= 0 {
		return &t.records[i]
	}
	return nil
}

// spelled returns r with its names in the case in which t has it. To PowerDNS, another
// spelling is another record.
func (t *tenure) spelled(r wire.RR) wire.RR {
	if same := t.find(r); same != nil {
		r.Owner, r.Data = same.Owner, same.Data
	}
	return r
}

func (t *tenure) put(h held) {
	if same := t.find(h.RR); same != nil {
		*same = h
	} else {
		t.records = append(t.records, h)
	}
}

// drop forgets records, and returns the changes that take them out of the zone.
func (t *tenure) drop(gone func(held) bool) (deletions []wire.RR) {
	t.records = slices.DeleteFunc(t.records, func(h held) bool {
		if !gone(h) {
			return false
		}
		deletions = append(deletions, h.Deletion())
		return true
	})
	return deletions
}

func everything(held) bool { return true }

func (t *tenure) hasKey() bool {
	return slices.ContainsFunc(t.records, func(h held) bool { return h.isKeyAt(t.name) })
}

func (t *tenure) hasWriters() bool {
	return slices.ContainsFunc(t.records, func(h held) bool { return h.writer != "" })
}

// tidy forgets what there is no more reason to know.
func (t *tenure) tidy() {
	if t.kind == kindOrdinary && !t.hasWriters() {
		t.drop(func(h held) bool { return h.expires == never })
	}
}

// merged returns what to remember while it is open whether t has become next.
func (t *tenure) merged(next *tenure) *tenure {
	both := next.clone()
	for _, h := range t.records {
		if same := both.find(h.RR); same == nil {
			both.records = append(both.records, h)
		} else if same.expires == never {
			same.expires = h.expires // Nobody has been told that it is permanent.
		} else {
			same.expires = later(same.expires, h.expires)
		}
	}
	for _, instance := range t.instances {
		if !slices.Contains(both.instances, instance) {
			both.instances = append(both.instances, instance)
		}
	}
	return both
}

// firstExpiry returns when the first lease ends.
func (t *tenure) firstExpiry() (first moment) {
	for _, h := range t.records {
		first = earlier(first, h.expires)
	}
	return first
}

// due returns when the tenure needs attention.
func (t *tenure) due() moment {
	due := cmp.Or(t.lockedUntil, t.firstExpiry())
	if due == never {
		return never
	}
	return max(due, t.retryAt)
}

// Accounts begin with what they count. The ledger allows an entry so many.
const (
	keyAccount, sourceAccount, uniqueAccount = "k", "s", "u"
	mostAccounts                             = 4
)

func (t *tenure) accounts() (accounts []string) {
	if t.kind != kindOrdinary {
		accounts = append(accounts, keyAccount+t.holder, sourceAccount+t.source)
	}
	for _, h := range t.records {
		if strings.HasPrefix(h.writer, uniqueAccount) && !slices.Contains(accounts, h.writer) && len(accounts) < mostAccounts {
			accounts = append(accounts, h.writer)
		}
	}
	return accounts
}
