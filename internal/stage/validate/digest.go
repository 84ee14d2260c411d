package validate

import (
	"context"
	"fmt"
	"slices"

	"github.com/miekg/dns"

	"github.com/sig0proxy/sig0proxy/internal/format/wire"
	"github.com/sig0proxy/sig0proxy/internal/stage/prove"
	"github.com/sig0proxy/sig0proxy/internal/stage/refusal"
	"github.com/sig0proxy/sig0proxy/internal/trust/dnssec"
)

// Digests proves the ZONEMD records that a transfer has brought, with their signatures.
// If it has brought none, a signed zone has to prove that it has none (RFC 8976, 4).
func (s *Stage) Digests(ctx context.Context, req prove.Request, zone wire.Name, records []wire.RR) error {
	ctx, cancel := context.WithTimeout(ctx, s.Timeout)
	defer cancel()
	r := resolver{req, zone}
	q := dnssec.Question{Name: zone, Type: dns.TypeZONEMD}
	qv := s.Validator.ForQuery(r.forValidator(), q, dnssec.Options{Insecure: s.Insecure})
	isDigest := func(l wire.RR) bool { return l.Type == dns.TypeZONEMD }
	var (
		verdict dnssec.ValidatedReply
		err     error
	)
	switch {
	case !qv.Anchored():
	case slices.ContainsFunc(records, isDigest):
		_, err = qv.Validate(ctx, dnssec.ReplyOf(records))
	default:
		err = qv.Retry(func() error {
			return r.fetch(ctx, q, func(reply *dnssec.Reply) (err error) {
				verdict, err = qv.Validate(ctx, reply)
				return err
			})
		})
	}
	switch {
	case err != nil:
		return refusal.DigestUnproven.Because(err)
	case (verdict.Secure || verdict.Weak) && slices.ContainsFunc(verdict.Answer, isDigest):
		return refusal.DigestMissing.Because(fmt.Errorf("%s has a signed ZONEMD, which the transfer lacks", zone))
	}
	return nil
}
