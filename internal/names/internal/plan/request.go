package plan

import (
	"errors"
	"fmt"
	"net/netip"
	"slices"
	"time"

	"github.com/miekg/dns"

	"github.com/sig0proxy/sig0proxy/internal/format/srp"
	"github.com/sig0proxy/sig0proxy/internal/format/wire"
	"github.com/sig0proxy/sig0proxy/internal/names/internal/entry"
	"github.com/sig0proxy/sig0proxy/internal/stage/auth"
	"github.com/sig0proxy/sig0proxy/internal/stage/permit"
	"github.com/sig0proxy/sig0proxy/internal/stage/refusal"
	"github.com/sig0proxy/sig0proxy/sigzero"
)

// A Request is an update that the policy has granted.
type Request struct {
	permit.Ruling
	// Key has signed an enrolment.
	Key    Key
	Source netip.Addr
	// Proven means that a handshake has shown Source to be the sender's.
	Proven bool
	// Lease is what is granted, if one was asked for and is honoured.
	Lease *srp.Lease
}

// Update returns the planner for a request. It refuses one that is too large for any plan.
func (s *Settings) Update(req Request) (Planner, error) {
	if req.Enrolment != nil && req.Enrolment.Registration != nil {
		if err := s.checkRegistration(req); err != nil {
			return nil, err
		}
		return s.forClient(func(p *planning) error { return registration{p, req}.plan() }), nil
	}
	u, err := readUpdate(req)
	switch {
	case err != nil:
		return nil, err
	case req.Enrolment != nil:
		return s.forClient(func(p *planning) error { return (&claim{planning: p, update: u}).plan() }), nil
	}
	return s.forClient(func(p *planning) error { return ordinary{p, u}.plan() }), nil
}

// checkRegistration refuses a registration of more names than its key may have, or could renew.
// A renewal has the KEY twice at each name, as a prerequisite and as a change. With ML-DSA's, it
// can be too long where the first registration is not.
func (s *Settings) checkRegistration(req Request) error {
	names := 1 + len(req.Enrolment.Registration.Instances)
	switch keys := 2 * names * (entry.RecordOverhead + len(req.Key.Data())); {
	case names > s.MaxNamesPerKey:
		return s.OverQuota(string(entry.KeyAccount))
	case len(req.Grant.Message().Bytes)+keys > wire.MaxSize:
		return refusal.RequestTooLarge.Because(fmt.Errorf("a renewal would be too long, because it needs the KEY at each of its %d names", names))
	}
	return nil
}

func (s *Settings) forClient(work func(*planning) error) Planner {
	return s.planner(func(p *planning) error {
		p.ForClient = true
		return work(p)
	})
}

// An update is a request that is not SRP.
type update struct {
	Request
	// draft has its zone and prerequisites.
	draft permit.Draft
	// changes are as granted, except that an add with a lease of 0 is a deletion.
	changes []wire.RR
}

func readUpdate(req Request) (*update, error) {
	switch n := len(req.Changes); {
	case req.Lease != nil && n > mostRecords:
		return nil, refusal.RequestTooLarge.Because(fmt.Errorf("an update with a lease has at most %d changes", mostRecords))
	case req.Enrolment != nil && n > 2*mostRecords: // That is enough to replace every record.
		return nil, overQuota("a holder's update has at most %d changes", 2*mostRecords)
	}
	m := req.Grant.Message()
	prerequisites, err := m.RRs(wire.Prerequisite)
	changes, changesErr := m.RRs(wire.Update)
	if err := errors.Join(err, changesErr); err != nil {
		return nil, refusal.RequestTooLarge.Because(err)
	}
	u := &update{Request: req, changes: changes}
	u.draft.Zone, u.draft.Prerequisites = m.QName(), slices.Clip(prerequisites)
	if req.Lease == nil { // Then the option is the upstream's business.
		u.draft.Lease, _ = m.Option(srp.OptionLease)
	}
	for i, c := range changes {
		if req.Lease != nil && isAdd(c) && req.Lease.For(c.Type) == 0 {
			changes[i] = c.Deletion()
		}
	}
	return u, nil
}

// Bound returns the lease that is granted for one that is asked.
func (s *Settings) Bound(asked srp.Lease) srp.Lease {
	clamp := func(seconds uint32, most time.Duration) uint32 {
		if seconds == 0 {
			return 0
		}
		return uint32(max(s.LeaseMin, min(time.Duration(seconds)*time.Second, most)) / time.Second)
	}
	lease := srp.Lease{Records: clamp(asked.Records, s.LeaseMax), Key: clamp(asked.Key, s.KeyLeaseMax), Short: asked.Short}
	if lease.Short {
		lease.Key = lease.Records
	}
	return lease
}

// A Key is a public key that holds names, or writes them under keyowner.
type Key struct{ *sigzero.PublicKey }

// is reports whether r is a KEY record of this key, with whichever flags.
func (k Key) is(r wire.RR) bool {
	const flagsAndProtocol = 3
	return r.Type == dns.TypeKEY && len(r.Data) > flagsAndProtocol && r.Data[flagsAndProtocol:] == string(k.Data()[flagsAndProtocol:])
}

// ID returns what the key is known by in the ledger.
func (k Key) ID() string { return auth.LedgerID(k.PublicKey) }

// SourceID returns what a quota knows a sender by. An IPv6 host can pick any address in its /64.
func SourceID(addr netip.Addr) string {
	if network, err := addr.Prefix(64); err == nil {
		return network.String()
	}
	return addr.String()
}
