// Package entry is what the ledger knows of one name: who holds it, which records were put in
// the zone through the proxy, whose each is, and when it ends. It does no I/O.
//
// An Entry belongs to one goroutine.
package entry

import (
	"cmp"
	"slices"
	"time"

	"github.com/miekg/dns"

	"github.com/sig0proxy/sig0proxy/internal/format/wire"
)

// A Kind is why a name has an entry. The numbers are stored.
type Kind uint8

// The kinds. All but the first have a holder.
const (
	// Ordinary has leases, or records that were written under keyowner.
	Ordinary Kind = iota
	Host
	Instance
	Claim
	kindCount
)

var kindNames = [kindCount]string{"records", "host", "instance", "claim"}

func (k Kind) String() string { return kindNames[k] }

// KindByName reads what [Kind.String] returns.
func KindByName(name string) (_ Kind, known bool) {
	i := slices.Index(kindNames[:], name)
	return Kind(max(i, 0)), i >= 0
}

// An Entry is the ledger's knowledge of one name.
type Entry struct {
	Name wire.Name
	// Version is the ledger's.
	Version uint64

	Kind Kind
	Zone wire.Name
	// Key and Source are the key and the network that took the name, or that made an ordinary entry.
	Key, Source string
	// Host is an instance's, and Instances are a host's. One that has moved to another host
	// stays on the old one's list, and its own field decides.
	Host      wire.Name
	Instances []wire.Name
	// Adopted means that the zone had the claim before the ledger did. A record that the entry
	// lacks then counts as the holder's. Otherwise it is the operator's.
	Adopted bool
	// Records are at the name, but for an instance's PTR records and what is below a claim.
	Records

	// LockedUntil is set while an update is on its way. If it is still set afterwards, the
	// outcome was never learnt, and Records has all that the zone may hold.
	LockedUntil Time
	// RetryAt puts off an expiry that has failed.
	RetryAt Time
	Release Release
}

// A Release is an operator's order to free a name. A running proxy carries it out.
type Release struct {
	Stage Stage
	// Due is when it needs attention.
	Due Time
	// Why says why it has failed.
	Why string
}

// A Stage is how far a release has come. The numbers are stored.
type Stage uint8

// The stages.
const (
	NotReleased Stage = iota
	Ordered
	// Unlisted is Ordered for a name of which the ledger knew nothing.
	Unlisted
	// Clearing means that the KEYs are gone, and unknown records may be left below the name.
	Clearing
	// Failed stays for a while, so that the operator's command can read why.
	Failed
	stageCount
)

// Pending reports whether the name waits for the release to be carried out.
func (r Release) Pending() bool { return r.Stage != NotReleased && r.Stage != Failed }

// Empty reports whether there is nothing to store.
func (e *Entry) Empty() bool { return e.Len() == 0 && e.Release.Stage == NotReleased }

// Keys returns the KEY records at the name.
func (e *Entry) Keys() []*Record { return e.At(e.Name, dns.TypeKEY) }

// IsOperators reports whether a record was added for good, and neither by the holder nor under keyowner.
func (e *Entry) IsOperators(r *Record) bool {
	return r.Expires == Never && (r.Writer == Other || r.Writer == Holder && e.Kind == Ordinary)
}

// Clone returns a copy that shares nothing with e.
func (e *Entry) Clone() *Entry {
	c := *e
	c.Records, c.Instances = Records{}, slices.Clone(e.Instances)
	for _, r := range e.All() {
		c.Put(*r)
	}
	return &c
}

// PassTo gives the name a holder. What was leased there before it had one is not the holder's.
func (e *Entry) PassTo(k Kind, key, source string) {
	if e.Kind == Ordinary {
		for _, r := range e.Own() {
			r.Writer = Other
		}
	}
	e.Kind, e.Key, e.Source = k, key, source
}

// Tidy forgets what there is no more reason to know.
func (e *Entry) Tidy() {
	if e.Kind != Ordinary && len(e.Keys()) == 0 && len(e.Own()) == 0 {
		e.Kind, e.Key, e.Source, e.Host, e.Instances, e.Adopted = Ordinary, "", "", "", nil, false
	}
	if e.Kind != Ordinary {
		return
	}
	// A record without a lease matters only where it shuts a weak key out.
	written := map[wire.Name]bool{}
	for _, r := range e.Where(func(r *Record) bool { return r.Writer.IsKey() }) {
		written[r.Name()] = true
	}
	e.Drop(e.Where(func(r *Record) bool { return r.Expires == Never && !written[r.Name()] })...)
}

// Merged returns what to remember while it is open whether e has become next: every record of
// either, with the lease that ends last.
func (e *Entry) Merged(next *Entry) *Entry {
	both := next.Clone()
	if next.Kind == Ordinary && e.Kind != Ordinary {
		both.Kind, both.Key, both.Source, both.Host, both.Adopted = e.Kind, e.Key, e.Source, e.Host, e.Adopted
	}
	if e.Release.Pending() {
		both.Release = e.Release
	}
	for _, r := range e.All() {
		switch same := both.Find(r.RR); {
		case same == nil:
			both.Put(*r)
		case same.Expires == Never: // Nobody has been told that it is permanent.
			same.Expires, same.Implied = r.Expires, r.Implied
		default:
			same.Expires, same.OwnEnd = Later(same.Expires, r.Expires), max(same.OwnEnd, r.OwnEnd)
		}
	}
	for _, instance := range e.Instances {
		if !slices.Contains(both.Instances, instance) {
			both.Instances = append(both.Instances, instance)
		}
	}
	return both
}

// longestWait is more than any lock or pause between tries lasts, beyond UPDATE_TIMEOUT.
const longestWait = 10 * time.Minute

// Locked reports whether an update of the name is on its way, given how long one may take.
func (e *Entry) Locked(now Time, timeout time.Duration) bool {
	return e.LockedUntil > now && !e.WaitsTooLong(now, timeout)
}

// WaitsTooLong reports whether the entry was locked or put off by a clock that was far ahead.
func (e *Entry) WaitsTooLong(now Time, timeout time.Duration) bool {
	return max(e.LockedUntil, e.RetryAt) > now.Add(timeout+longestWait)
}

// FirstExpiry returns when the first lease ends.
func (e *Entry) FirstExpiry() (first Time) {
	for _, r := range e.All() {
		first = Earlier(first, r.Expires)
	}
	return first
}

// FirstEnd is FirstExpiry, or else when a release needs attention, if that is sooner.
func (e *Entry) FirstEnd() Time { return Earlier(e.FirstExpiry(), e.Release.Due) }

// Due returns when the entry needs attention.
func (e *Entry) Due() Time {
	due := cmp.Or(e.LockedUntil, e.FirstEnd())
	if due == Never {
		return Never
	}
	return max(due, e.RetryAt)
}
