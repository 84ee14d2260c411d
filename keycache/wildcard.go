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

// A prober asks further questions about a KEY's zone. It trusts the answers in the same way
// as that KEY: through DNSSEC, or through the server.
type prober struct {
	ask func(ctx context.Context, name wire.Name, rrtype uint16) (dnssec.Result, error)
	// validated is set if someone has checked the KEY's signature.
	validated bool
	// zone contains the KEY. It is zero unless we have validated that ourselves.
	zone wire.Name
}

// dnssecProber is for a KEY that we have validated in zone.
func (r *Ring) dnssecProber(zone wire.Name) prober {
	ask := func(ctx context.Context, name wire.Name, rrtype uint16) (dnssec.Result, error) {
		reply, err := r.askForChain(ctx, name, rrtype)
		if err != nil {
			return dnssec.Result{}, err
		}
		return r.validate(ctx, name, rrtype, reply)
	}
	return prober{ask: ask, validated: true, zone: zone}
}

// serverProber is for a KEY that is trusted because of the server's AA or AD. If the server
// validated the KEY, its further replies need neither: under NSEC3 opt-out, no denial has AD.
func (r *Ring) serverProber(validated bool) prober {
	ask := func(ctx context.Context, name wire.Name, rrtype uint16) (dnssec.Result, error) {
		reply, err := r.ask(ctx, name, rrtype, false)
		if err != nil {
			return dnssec.Result{}, err
		}
		if err := reply.whyUntrusted(); err != nil && (!validated || !reply.protected) {
			return dnssec.Result{}, err
		}
		return reply.Unvalidated(name, rrtype), nil
	}
	return prober{ask: ask, validated: validated}
}

// ownKeys returns those of name's KEY records that do not come from a wildcard.
//
// Their signature does not always show that: an online signer may sign a wildcard's records
// as if the name existed.
func (r *Ring) ownKeys(ctx context.Context, p prober, name wire.Name, set []dns.RR) ([]*dns.KEY, error) {
	records := keyRecords(set)
	if len(records) == 0 {
		return nil, nil
	}
	// The name *.x can come from another wildcard only if x does not exist, so test x.
	if name.IsWildcard() {
		name = name.Parent()
	}
	fromWildcard, err := r.wildcardKeys(ctx, p, name)
	if err != nil {
		return nil, err
	}
	own := slices.DeleteFunc(slices.Clone(records), func(key *dns.KEY) bool {
		_, found := slices.BinarySearchFunc(fromWildcard, key, compareKeys)
		return found
	})
	if len(own) == len(records) || !p.validated {
		return own, nil
	}
	switch shown, err := p.showsWildcard(ctx, name.Parent()); {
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
func (r *Ring) wildcardKeys(ctx context.Context, p prober, name wire.Name) ([]*dns.KEY, error) {
	// A zone's apex never comes from a wildcard, and its server may refuse queries about the
	// parent. A name in [Trust.Zones] is likely to be an apex.
	listed := r.zones[name.String()]
	if name == wire.Root || name == p.zone || listed && p.isApex(ctx, name) {
		return nil, nil
	}
	wildcard := name.Parent().Wildcard()
	result, err := p.ask(ctx, wildcard, dns.TypeKEY)
	switch {
	case err == nil:
		return keyRecords(result.Records), nil
	case !listed && p.isApex(ctx, name), p.validated && p.isAlias(ctx, wildcard):
		return nil, nil
	}
	return nil, cannotRuleOut(wildcard, err)
}

func (p prober) isApex(ctx context.Context, name wire.Name) bool {
	if p.zone != "" {
		return name == p.zone
	}
	soa, err := p.ask(ctx, name, dns.TypeSOA)
	return err == nil && len(soa.Records) > 0
}

// isAlias explains a failure to get a name's KEY: a resolver follows the alias,
// and fails if its target does.
func (p prober) isAlias(ctx context.Context, name wire.Name) bool {
	result, err := p.ask(ctx, name, dns.TypeCNAME)
	return err == nil && result.Alias
}

// showsWildcard reports whether signatures below parent reveal wildcard expansion. If they
// do, records that are signed as a name's own really are its own.
func (p prober) showsWildcard(ctx context.Context, parent wire.Name) (bool, error) {
	unused := unusedLabel + parent
	if len(unused) > wire.MaxNameSize {
		return false, nil
	}
	result, err := p.ask(ctx, unused, dns.TypeKEY)
	if err != nil {
		return false, cannotRuleOut(unused, err)
	}
	return result.Wildcard, nil
}

func cannotRuleOut(asked wire.Name, err error) error {
	return fmt.Errorf("asking for %s KEY, to rule out a wildcard: %w", asked, err)
}
