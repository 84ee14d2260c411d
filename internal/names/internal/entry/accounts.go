package entry

import (
	"crypto/sha256"
	"strings"

	"github.com/miekg/dns"

	"github.com/sig0proxy/sig0proxy/internal/format/wire"
	"github.com/sig0proxy/sig0proxy/internal/state/ledger"
)

// An Account is the sort of a count in the ledger, and the first byte of its name.
type Account byte

// The accounts.
const (
	// KeyAccount and SourceAccount count the [ledger.Units] of what one holds.
	KeyAccount    Account = 'k'
	SourceAccount Account = 's'
	// UniqueAccount counts the names of a key that may write only one.
	UniqueAccount Account = 'u'
	// ServiceAccount counts the bytes of a service's PTR set, in ServiceUnits, and
	// ShareAccount those of one source among them.
	ServiceAccount Account = 't'
	ShareAccount   Account = 'p'
)

const (
	// ServiceUnit is in bytes.
	ServiceUnit = 16
	// These keep an entry within ledger.MaxWeight.
	mostUnits, mostUniqueKeys = 100, 32
	// freeAddresses is how many addresses at its own name cost a holder no room.
	freeAddresses = 4
)

// Accounts returns what the entry adds to each count.
func (e *Entry) Accounts() map[string]int {
	accounts, units := map[string]int{}, min(max(1, ledger.Units(e.Size(e.Own()))), mostUnits)
	for _, r := range e.All() {
		if r.Writer.IsUnique() && len(accounts) < mostUniqueKeys {
			accounts[string(r.Writer)] = 1
		}
	}
	if e.Kind != Ordinary {
		accounts[string(KeyAccount)+e.Key], accounts[string(SourceAccount)+e.Source] = units, units
	}
	if e.Kind == Instance && len(e.Where(func(r *Record) bool { return r.Type == dns.TypePTR })) > 0 {
		service, weight := string(e.Name.Parent()), (PointerSize(e.Name)+ServiceUnit-1)/ServiceUnit
		accounts[string(ServiceAccount)+shortHash(service)] = weight
		accounts[string(ShareAccount)+shortHash(service+e.Source)] = weight
	}
	return accounts
}

// shortHash keeps an account short, since it is stored as often as it weighs.
func shortHash(s string) string {
	sum := sha256.Sum256([]byte(s))
	return string(sum[:8])
}

// RecordOverhead is what a record takes in a reply besides its data, with its owner compressed.
const RecordOverhead = 12

// PointerSize returns the bytes that an instance adds to the reply for its service's PTR set.
// There its name is one label, and a compression pointer.
func PointerSize(instance wire.Name) int { return RecordOverhead + 1 + int(instance[0]) + 2 }

// Size returns about how many bytes some of the entry's records take in the store.
func (e *Entry) Size(records []*Record) (size int) {
	const fixedFields = 8
	for _, r := range records {
		if size += fixedFields + len(r.Data); r.Owner != string(e.Name) {
			size += len(r.Owner)
		}
	}
	return size
}

// Outgrows reports whether e needs more of any quota than it did before. To renew, to change an
// address and to remove never do.
func (e *Entry) Outgrows(before *Entry) bool {
	if e.Empty() {
		return false
	}
	had := before.Accounts()
	for account := range e.Accounts() {
		if had[account] == 0 {
			return true
		}
	}
	return before.Empty() || e.footprint() > before.footprint()
}

// footprint is the size of the records, with no difference between one address and another.
func (e *Entry) footprint() int {
	free := freeAddresses
	var counted []*Record
	for _, r := range e.All() {
		if r.Type == dns.TypeA || r.Type == dns.TypeAAAA {
			if r.Name() == e.Name && free > 0 {
				free--
				continue
			}
			r = &Record{RR: wire.RR{Owner: r.Owner, Data: strings.Repeat("\x00", 16)}}
		}
		counted = append(counted, r)
	}
	return e.Size(counted)
}
