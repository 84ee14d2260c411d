package plan

import (
	"fmt"
	"slices"

	"github.com/miekg/dns"

	"github.com/sig0proxy/sig0proxy/internal/format/wire"
	"github.com/sig0proxy/sig0proxy/internal/names/internal/entry"
	"github.com/sig0proxy/sig0proxy/internal/stage/refusal"
	"github.com/sig0proxy/sig0proxy/internal/state/ledger"
)

const (
	// mostRecords and mostBytes bound what the holder has in one entry, and again what others have.
	mostRecords, mostBytes = 1000, 32 << 10
	// mostEntries bounds the entries of one update.
	mostEntries = 1000
	// mostSetBytes leaves room in a reply for the question and for signatures.
	mostSetBytes = 60_000
	// mostKeyBytes is less, since a holder's KEYs are in the prerequisites of each of its updates.
	mostKeyBytes = 16 << 10
	// mostShareBytes is one source's part of a service's PTR set. All the devices of a Thread
	// network are one source, and 1,000 Matter devices need 48,000.
	mostShareBytes = mostSetBytes / 8 * 7
)

var errTooManyNames = refusal.RequestTooLarge.Because(fmt.Errorf("it has leases or owners at more than %d names", mostEntries))

// A growth is an RRset that the draft adds to, and the entry that governs it.
type growth struct {
	wire.RRset
	entry *entry.Entry
}

// put notes a record that the draft adds.
func (p *planning) put(e *entry.Entry, r entry.Record) {
	if e.Find(r.RR) == nil {
		p.grown = append(p.grown, growth{r.RRset(), e})
	}
	e.Put(r)
}

// checkSets keeps the zone servable. A set that is over a bound may still change and shrink.
func (p *planning) checkSets() error {
	checked := map[wire.RRset]bool{}
	for _, g := range p.grown {
		if checked[g.RRset] {
			continue
		}
		checked[g.RRset] = true
		was, will := p.known(g.entry, g.RRset), entry.RRs(g.entry.At(g.Name, g.Type))
		if z := p.sets[g.RRset]; z != nil {
			for _, r := range z.unknown.All() {
				was = append(was, r.RR)
				if !p.deletes(r.RR) && g.entry.Find(r.RR) == nil {
					will = append(will, r.RR)
				}
			}
		}
		// Those who list services with leases of their own share a PTR set, as devices do.
		shared := g.Type == dns.TypePTR && g.entry.Kind == entry.Ordinary
		switch {
		case len(will) > max(p.MaxRecordsPerType, len(was)) && !shared:
			return overQuota("%s would have %d %s records, and MAX_RECORDS_PER_TYPE allows %d", g.Name, len(will), dns.Type(g.Type), p.MaxRecordsPerType)
		case replySize(will) > max(mostSetBytes, replySize(was)):
			return errSetTooLarge(g.RRset)
		case g.Type == dns.TypeKEY && replySize(will) > max(mostKeyBytes, replySize(was)):
			return overQuota("the KEY records of %s would take more than %d bytes", g.Name, mostKeyBytes)
		}
	}
	return nil
}

func errSetTooLarge(set wire.RRset) error {
	return overQuota("the %s records of %s would take more than %d bytes, and no longer fit in a reply", dns.Type(set.Type), set.Name, mostSetBytes)
}

// replySize returns the bytes that the records of one set take in a reply.
func replySize(records []wire.RR) (size int) {
	for _, r := range records {
		if r.Type == dns.TypePTR && wire.IsName(r.Data) && r.Name().Within(wire.Canonical(r.Data).Parent()) {
			size += entry.PointerSize(wire.Name(r.Data))
		} else {
			size += entry.RecordOverhead + len(r.Data)
		}
	}
	return size
}

// checkQuotas refuses an entry that is too large, and sets the limits for those that grow.
func (p *planning) checkQuotas() error {
	if !p.ForClient && !slices.ContainsFunc(p.Draft.Changes, isAdd) { // No limit may hold up expiry.
		return nil
	}
	stored, grows := 0, false
	for _, edit := range p.Edits {
		if edit.Stores() {
			stored++
		}
		if err := checkSize(edit); err != nil {
			return err
		}
		grows = grows || edit.After.Outgrows(edit.Before)
	}
	if stored > mostEntries {
		return errTooManyNames
	}
	if !grows {
		return nil
	}
	p.Limits = ledger.Limits{Total: p.MaxNames, Accounts: map[string]int{}}
	for _, edit := range p.Edits {
		for account := range edit.After.Accounts() {
			p.Limits.Accounts[account], _ = p.quota(account)
		}
	}
	return nil
}

// checkSize counts the holder's records and those of others apart, so that neither can shut
// the other out.
func checkSize(edit Edit) error {
	for _, own := range []bool{true, false} {
		match := func(r *entry.Record) bool { return (r.Writer == entry.Holder) == own }
		was, will := edit.Before.Where(match), edit.After.Where(match)
		e := edit.After
		switch {
		case len(will) > max(mostRecords, len(was)):
			return overQuota("%s has more than %d records to keep track of", e.Name, mostRecords)
		case e.Size(will) > max(mostBytes, e.Size(was)):
			return overQuota("the records of %s take more than %d bytes", e.Name, mostBytes)
		}
	}
	return nil
}

// quota returns the limit of an account in the ledger, and what to tell the operator of it.
func (s *Settings) quota(account string) (limit int, text string) {
	var sort entry.Account
	if account != "" {
		sort = entry.Account(account[0])
	}
	switch sort {
	case entry.KeyAccount:
		return s.MaxNamesPerKey, fmt.Sprint("MAX_NAMES_PER_KEY allows ", s.MaxNamesPerKey)
	case entry.SourceAccount:
		return s.MaxNamesPerSource, fmt.Sprint("MAX_NAMES_PER_SOURCE allows ", s.MaxNamesPerSource)
	case entry.UniqueAccount:
		return 1, "the key's unique bit allows 1"
	case entry.ServiceAccount:
		return mostSetBytes / entry.ServiceUnit, "the service has as many instances as fit in a reply"
	case entry.ShareAccount:
		return mostShareBytes / entry.ServiceUnit, "this source has as many instances of the service as one source may have"
	}
	return s.MaxNames, fmt.Sprint("MAX_NAMES allows ", s.MaxNames)
}

// OverQuota returns the refusal for an account that is full. The empty one is the whole ledger.
func (s *Settings) OverQuota(account string) error {
	_, text := s.quota(account)
	return overQuota("%s", text)
}

func overQuota(format string, args ...any) error {
	return refusal.OverQuota.Because(fmt.Errorf(format, args...))
}
