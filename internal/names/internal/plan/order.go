package plan

import (
	"fmt"

	"github.com/miekg/dns"

	"github.com/sig0proxy/sig0proxy/internal/names/internal/entry"
	"github.com/sig0proxy/sig0proxy/internal/stage/refusal"
)

// checkOrder refuses a draft that adds a record and then deletes it. PowerDNS makes all deletions
// first, so it would keep that record, with no lease and no owner.
func (p *planning) checkOrder() error {
	if p.AsGranted || !p.ForClient {
		return nil
	}
	var added, undone entry.Records
	for _, change := range p.Draft.Changes {
		if isAdd(change) {
			added.Put(entry.Record{RR: change})
			undone.Drop(undone.DeletedBy(change.Deletion())...)
			continue
		}
		for _, r := range added.DeletedBy(change) {
			undone.Put(*r)
			added.Drop(r)
		}
	}
	if undone.Len() == 0 {
		return nil
	}
	r := undone.All()[0]
	return refusal.Denied.Because(fmt.Errorf("it adds a record of %s %s and then deletes it; put the deletions first", r.Name(), dns.Type(r.Type)))
}
