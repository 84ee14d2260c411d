package names

import (
	"context"
	"errors"
	"net/netip"
	"slices"

	"github.com/miekg/dns"

	"github.com/sig0proxy/sig0proxy/internal/format/wire"
	"github.com/sig0proxy/sig0proxy/internal/names/internal/entry"
	"github.com/sig0proxy/sig0proxy/internal/names/internal/plan"
	"github.com/sig0proxy/sig0proxy/internal/stage/auth"
	"github.com/sig0proxy/sig0proxy/internal/stage/refusal"
	"github.com/sig0proxy/sig0proxy/internal/trust/policy"
	"github.com/sig0proxy/sig0proxy/sigzero"
)

// ownerLookupRate is for each second. It is spent only on keys that the ledger lacks.
const ownerLookupRate = 100

// Identify returns the keys that could have signed an enrolment: from the message itself, or else
// from the ledger, or else from the zone, if mayAsk allows that. Whether such a key owns the name
// is for Apply to find out.
func (r *Registrar) Identify(ctx context.Context, in *auth.Request, e *policy.Enrolment, ask policy.Ask, mayAsk func() bool) ([]auth.Sender, error) {
	offered := in.OfferedKeys(e)
	if keys := in.Candidates(e, offered); len(keys) > 0 {
		return keys, nil
	}
	if e.Registration != nil && len(offered) > 0 {
		return nil, refusal.BadRegistration.Because(errors.New("its KEY cannot have made its signature"))
	}
	stored, err := r.storedKeys(ctx, e.Name)
	if keys := in.Candidates(e, stored); len(keys) > 0 || err != nil {
		return keys, err
	}
	if !mayAsk() || !r.ownerLookups.Take(in.Arrived()) {
		return nil, refusal.LookupThrottled
	}
	published, err := publishedKeys(ctx, e, ask)
	if err != nil {
		return nil, refusal.LookupFailed.Because(err)
	}
	return in.Candidates(e, published), nil
}

// SourceID returns what quotas know a sender's address by.
func SourceID(addr netip.Addr) string { return plan.SourceID(addr) }

// IsHolder reports whether the ledger has a key at a name.
func (r *Registrar) IsHolder(ctx context.Context, name wire.Name, key *sigzero.PublicKey) bool {
	stored, _ := r.storedKeys(ctx, name) // Without the store, nobody is.
	return slices.ContainsFunc(stored, func(r wire.RR) bool { return r.Data == string(key.Data()) })
}

func (r *Registrar) storedKeys(ctx context.Context, name wire.Name) ([]wire.RR, error) {
	e, err := r.loadOne(ctx, name)
	if err != nil {
		return nil, err
	}
	return entry.RRs(e.Keys()), nil
}

func publishedKeys(ctx context.Context, e *policy.Enrolment, ask policy.Ask) ([]wire.RR, error) {
	zone, err := ask.ZoneOf(ctx, e.Domain())
	if err != nil {
		return nil, err
	}
	found, err := ask.Find(ctx, zone, e.Name, dns.TypeKEY)
	return found.Records, err
}
