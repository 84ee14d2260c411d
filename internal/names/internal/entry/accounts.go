package entry

import (
	"crypto/sha256"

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
	accounts := map[string]int{}
	for _, r := range e.All() {
		if r.Writer.IsUnique() && len(accounts) < mostUniqueKeys {
			accounts[string(r.Writer)] = 1
		}
	}
	if e.Kind != Ordinary {
		units := func(size int) int { return min(max(1, ledger.Units(size)), mostUnits) }
		size := e.Size(e.Own())
		accounts[string(KeyAccount)+e.Key] = units(size)
		for _, instance := range e.Instances { // The key's quota bounds their number already.
			size += 1 + len(instance)
		}
		accounts[string(SourceAccount)+e.Source] = units(size)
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

// Size is the one measure of some of the entry's records: about their bytes in the store. Every
// address counts the same, and the first few at the entry's own name count nothing, so that no
// change of address needs more room.
func (e *Entry) Size(records []*Record) (size int) {
	const fixedFields, addressSize = 8, 16
	free := freeAddresses
	for _, r := range records {
		data := len(r.Data)
		if r.Type == dns.TypeA || r.Type == dns.TypeAAAA {
			data = addressSize
			if r.Name() == e.Name && free > 0 {
				free--
				continue
			}
		}
		size += fixedFields + data
		if r.Owner != string(e.Name) {
			size += len(r.Owner)
		}
	}
	return size
}

// Outgrows reports whether e needs more of any quota than it did before. To renew, to change an
// address and to remove never do.
func (e *Entry) Outgrows(before *Entry) bool {
	if e.Len() == 0 {
		return false
	}
	had := before.Accounts()
	for account, weight := range e.Accounts() {
		if weight > had[account] {
			return true
		}
	}
	return before.Len() == 0 || e.Size(e.All()) > before.Size(before.All())
}
