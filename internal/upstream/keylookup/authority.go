package keylookup

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"strings"

	"github.com/miekg/dns"

	"github.com/sig0proxy/sig0proxy/internal/format/wire"
	"github.com/sig0proxy/sig0proxy/keycache"
)

// needsAuthorityCheck reports whether a KEY would be trusted only because of AA, from a
// server that also offers recursion. That may be BIND serving a zone with recursion on,
// but also CoreDNS, which sets AA on whatever comes from its cache.
func needsAuthorityCheck(q keycache.Query, a keycache.Answer) bool {
	const flags = wire.FlagAA | wire.FlagRA | wire.FlagAD
	return q.Type == dns.TypeKEY && !q.CheckingDisabled && a.Protected &&
		wire.Flags(a.Message)&flags == wire.FlagAA|wire.FlagRA && wire.Count(a.Message, wire.Answer) > 0
}

// confirmAuthority asks about a random name near the KEY's, which no cache can have. Only
// the zone's own server sets AA on that reply.
func (x *exchange) confirmAuthority(ctx context.Context) error {
	probe := exchange{Lookup: x.Lookup, name: x.name, route: x.route}
	// Each attempt has a name of its own, or the first would fill the cache for the second.
	err := probe.run(ctx, func() []byte { return wire.NewQuery(FreshName(x.name), dns.TypeKEY, wire.FlagRD, false) })
	if err == nil {
		if rcode := wire.WholeRcode(probe.answer.Message); rcode != dns.RcodeSuccess && rcode != dns.RcodeNameError {
			err = errors.New("it answered " + wire.RcodeName(rcode))
		}
	}
	switch {
	case err != nil:
		return fmt.Errorf("the AA of %s, which offers recursion, could not be confirmed (%w)", x.upstream, err)
	case !probe.answer.Protected || !wire.Has(probe.answer.Message, wire.FlagAA):
		return fmt.Errorf("%s sets AA on cached answers, as CoreDNS does (point KEY_RESOLVER at the zone's own server)", x.upstream)
	}
	return nil
}

// FreshName returns a name that nobody has asked about. It is below name, or below
// the closest ancestor that leaves room.
func FreshName(name wire.Name) wire.Name {
	label := madeUpPrefix + strings.ToLower(rand.Text()[:16])
	for 1+len(label)+len(name) > wire.MaxNameSize {
		name = name.Parent()
	}
	return wire.Name(append([]byte{byte(len(label))}, label...)) + name
}
