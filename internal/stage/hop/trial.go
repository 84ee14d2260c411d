package hop

import (
	"context"
	"errors"
	"fmt"

	"github.com/miekg/dns"

	"github.com/sig0proxy/sig0proxy/internal/format/wire"
	"github.com/sig0proxy/sig0proxy/internal/stage/refusal"
	"github.com/sig0proxy/sig0proxy/sigzero"
)

// TryKeys signs a query for name's SOA, to learn whether we and the upstream agree on keys.
// It returns false and nil if the reply does not show that, or if none comes.
func TryKeys(ctx context.Context, target Target, name wire.Name) (accepted bool, rejection error) {
	h := newQuestion(target, name, dns.TypeSOA)
	_, err := h.Exchange(ctx)
	if rejection := h.tokenRejection(err); rejection != nil {
		return false, rejection
	}
	if why, _ := refusal.Of(err); err != nil && why != refusal.BadReply {
		return false, nil //nolint:nilerr // An upstream that is absent has rejected nothing.
	}
	switch rcode := h.last.rcode; {
	case mismatchOf(err) != otherMismatch:
		return false, err
	case rcode == dns.RcodeNotAuth, rcode == dns.RcodeFormatError && h.scheme.PublicKey():
		// PowerDNS says no more than the first. The second comes through a gateway that has
		// passed on a signature by a key that it does not know.
		return false, fmt.Errorf("%s answers %s to our signature; %s", h.last.upstream, wire.RcodeName(rcode), mismatches[keyMismatch].fix)
	case rcode == dns.RcodeServerFailure, rcode == dns.RcodeRefused && err != nil:
		// A busy gateway leaves these unsigned, and so does Knot outside its zones.
		return false, nil //nolint:nilerr // It says nothing of our key.
	case target.Route.SignQueries && errors.Is(err, sigzero.ErrUnsigned): // Every query would fail.
		return false, fmt.Errorf("%w; %s", err, mismatches[keyMismatch].fix)
	}
	return err == nil, nil
}
