package keycache

import (
	"context"
	"fmt"
	"slices"

	"github.com/miekg/dns"

	"github.com/sig0proxy/sig0proxy/internal/format/wire"
	"github.com/sig0proxy/sig0proxy/internal/trust/dnssec"
)

// unusedLabel makes, in wire format, a name that only a wildcard should match.
const unusedLabel = "\x11sig0proxy-no-name"

// A witness answers further questions about a KEY, on the grounds on which that
// KEY is trusted.
type witness struct {
	ask func(ctx context.Context, name wire.Name, rrtype uint16) (dnssec.Result, error)
	// validated is set if someone has checked the KEY's signature.
	validated bool
	// zone holds the KEY. It is zero unless we have validated that ourselves.
	zone wire.Name
}

// byDNSSEC is the witness for a KEY that we have validated in zone.
func (r *Ring) byDNSSEC(zone wire.Name) witness {
	ask := func(ctx context.Context, name wire.Name, rrtype uint16) (dnssec.Result, error) {
		reply, err := r.askForChain(ctx, name, rrtype)
		if err != nil {
			return dnssec.Result{}, err
		}
		return r.validate(ctx, name, rrtype, reply)
	}
	return witness{ask: ask, validated: true, zone: zone}
}

// byWord is the witness for a KEY that a server has vouched for. One that has
// validated it need not vouch again: under NSEC3 opt-out, no denial has AD.
func (r *Ring) byWord(validated bool) witness {
	ask := func(ctx context.Context, name wire.Name, rrtype uint16) (dnssec.Result, error) {
		reply, err := r.ask(ctx, name, rrtype, false)
		if err != nil {
			return dnssec.Result{}, err
		}
		if err := reply.distrust(); err != nil && (!validated || !reply.protected) {
			return dnssec.Result{}, err
		}
		return reply.Believe(name, rrtype), nil
	}
	return witness{ask: ask, validated: validated}
}

// ownKeys returns those of name's KEY records that no wildcard has lent it.
//
// Their signature cannot be relied on to tell: a server that signs on the fly may
// sign a wildcard's records as if the name existed.
func (r *Ring) ownKeys(ctx context.Context, w witness, name wire.Name, set []dns.RR) ([]*dns.KEY, error) {
	records := keyRecords(set)
	if len(records) == 0 {
		return nil, nil
	}
	// The name *.x is its own unless x does not exist, so it is tested as x is.
	if name.IsWildcard() {
		name = name.Parent()
	}
	lent, err := r.wildcardKeys(ctx, w, name)
	if err != nil {
		return nil, err
	}
	own := slices.DeleteFunc(slices.Clone(records), func(key *dns.KEY) bool {
		_, found := slices.BinarySearchFunc(lent, key, compareKeys)
		return found
	})
	if len(own) == len(records) || !w.validated {
		return own, nil
	}
	switch shown, err := w.showsWildcard(ctx, name.Parent()); {
	case err != nil:
		return nil, err
	case shown:
		return records, nil
	}
	return own, nil
}

// wildcardKeys returns, sorted, the KEY records that a wildcard would give name
// if it did not exist.
//
// One query for *.parent finds a wildcard at any height: if the parent does not
// exist either, the same wildcard answers for both names (RFC 4592, 3.3.1).
func (r *Ring) wildcardKeys(ctx context.Context, w witness, name wire.Name) ([]*dns.KEY, error) {
	// No wildcard makes a zone's apex, and the apex's server may refuse to speak
	// of the parent. A name that is listed as a zone is likely to be one.
	listed := r.zones[name.String()]
	if name == wire.Root || name == w.zone || listed && w.isApex(ctx, name) {
		return nil, nil
	}
	wildcard := name.Parent().Wildcard()
	result, err := w.ask(ctx, wildcard, dns.TypeKEY)
	switch {
	case err == nil:
		return keyRecords(result.Records), nil
	case !listed && w.isApex(ctx, name), w.validated && w.isAlias(ctx, wildcard):
		return nil, nil
	}
	return nil, cannotRuleOut(wildcard, err)
}

func (w witness) isApex(ctx context.Context, name wire.Name) bool {
	if w.zone != "" {
		return name == w.zone
	}
	soa, err := w.ask(ctx, name, dns.TypeSOA)
	return err == nil && len(soa.Records) > 0
}

// isAlias explains a failure to get a name's KEY: a resolver follows the alias,
// and fails if its target does.
func (w witness) isAlias(ctx context.Context, name wire.Name) bool {
	result, err := w.ask(ctx, name, dns.TypeCNAME)
	return err == nil && result.Alias
}

// showsWildcard reports whether the records that the wildcard makes below parent
// are signed as a wildcard's. Those that are signed as a name's own then are.
func (w witness) showsWildcard(ctx context.Context, parent wire.Name) (bool, error) {
	unused := unusedLabel + parent
	if len(unused) > wire.MaxNameSize {
		return false, nil
	}
	result, err := w.ask(ctx, unused, dns.TypeKEY)
	if err != nil {
		return false, cannotRuleOut(unused, err)
	}
	return result.Wildcard, nil
}

func cannotRuleOut(asked wire.Name, err error) error {
	return fmt.Errorf("asking for %s KEY, to rule out a wildcard: %w", asked, err)
}
