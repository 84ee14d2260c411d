package keycache

import (
	"context"
	"errors"
	"fmt"

	"github.com/miekg/dns"

	"github.com/sig0proxy/sig0proxy/internal/dnssec"
	"github.com/sig0proxy/sig0proxy/internal/wire"
)

// wildcardKeys returns, sorted, the KEY records that a wildcard would give name
// if it did not exist.
//
// One query for *.parent finds a wildcard at any height: if the parent does not
// exist either, the same wildcard answers for both names (RFC 4592, 3.3.1). The
// name *.x is its own unless x does not exist, so it is tested as x is.
func (r *Ring) wildcardKeys(ctx context.Context, name wire.Name) ([]*dns.KEY, error) {
	if name.IsWildcard() {
		name = name.Parent()
	}
	// No wildcard makes a zone's apex, and the apex's server may refuse to speak
	// of the parent. A name that is listed as a zone is likely to be one.
	listed := r.zones[name.String()]
	if name == wire.Root || listed && r.isApex(ctx, name) {
		return nil, nil
	}
	wildcard := "\x01*" + name.Parent()
	switch set, err := r.askVouched(ctx, wildcard, dns.TypeKEY); {
	case set != nil:
		return keyRecords(set.Records), nil
	case err != nil && (listed || !r.isApex(ctx, name)):
		return nil, fmt.Errorf("asking for %s KEY, to rule out a wildcard: %w", wildcard, err)
	}
	return nil, nil
}

func (r *Ring) isApex(ctx context.Context, name wire.Name) bool {
	soa, err := r.askVouched(ctx, name, dns.TypeSOA)
	return err == nil && soa != nil
}

// askVouched returns an RRset, or nil if there is none, on a server's word.
func (r *Ring) askVouched(ctx context.Context, name wire.Name, rrtype uint16) (*dnssec.RRset, error) {
	reply, protected, err := r.ask(ctx, name, rrtype, false)
	if err != nil {
		return nil, err
	}
	if !protected || !reply.Vouched {
		return nil, errors.New(distrust(protected))
	}
	return reply.Owned(name, rrtype), nil
}
