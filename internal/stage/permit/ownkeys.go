package permit

import (
	"context"
	"fmt"
	"slices"

	"github.com/miekg/dns"

	"github.com/sig0proxy/sig0proxy/internal/format/wire"
	"github.com/sig0proxy/sig0proxy/internal/stage/auth"
	"github.com/sig0proxy/sig0proxy/internal/stage/refusal"
	"github.com/sig0proxy/sig0proxy/internal/trust/policy"
	"github.com/sig0proxy/sig0proxy/sigzero"
)

// WhileZoneHolds returns the grant of an update with one more condition. If the update changes the
// RRset of a looked-up KEY that has signed it, it applies only while the zone holds that KEY. Otherwise
// a KEY that was deleted, and is still cached, could put itself back. cached are the name's KEYs in the cache.
func (g *Grant) WhileZoneHolds(ctx context.Context, signer auth.Sender, cached []*sigzero.PublicKey, ask policy.Ask, sigzeroType uint16) (*Grant, error) {
	m := g.message
	if signer.Origin != auth.LookedUp || !changesKeys(m, signer.Name) {
		return g, nil
	}
	record := func(key *sigzero.PublicKey) wire.RR {
		return wire.RR{Owner: string(signer.Name), Type: dns.TypeKEY, Class: dns.ClassINET, Data: string(key.Data())}
	}
	own := record(signer.Key)
	// A prerequisite is about a whole RRset (RFC 2136, 2.4.2), so ours would change the meaning of the client's.
	if required := requiredKeys(m, signer.Name); len(required) > 0 {
		if !slices.ContainsFunc(required, own.Same) {
			return nil, refusal.UntrustedKey.Because(fmt.Errorf("its prerequisites say that %s lacks the signer's KEY", signer.Name))
		}
		return g, nil
	}
	reply, err := ask(ctx, signer.Name, dns.TypeKEY)
	if err != nil {
		return nil, refusal.PolicyUndecided.Because(fmt.Errorf("asking the upstream for %s KEY: %w", signer.Name, err))
	}
	asked := policy.Ask(func(context.Context, wire.Name, uint16) (*wire.Message, error) { return reply, nil })
	found, err := asked.Find(ctx, m.QName(), signer.Name, dns.TypeKEY)
	switch {
	case err != nil: // A server that takes updates may refuse our queries. It tests the prerequisite all the same.
		found.Records = []wire.RR{own}
		for _, key := range cached {
			if !key.Equal(signer.Key) {
				found.Records = append(found.Records, record(key))
			}
		}
	case !slices.ContainsFunc(found.Records, own.Same):
		return nil, refusal.UntrustedKey.Because(fmt.Errorf("the zone no longer has the signer's KEY at %s", signer.Name))
	}
	return g.requiring(found.Records, sigzeroType)
}

func changesKeys(update *wire.Message, name wire.Name) bool {
	for r := range update.Records() {
		if r.Section == wire.Update && (r.Type == dns.TypeKEY || r.Type == dns.TypeANY) && update.Owner(r) == name {
			return update.QClass == dns.ClassINET // No KEY of another class is looked up.
		}
	}
	return false
}

// requiredKeys returns the KEY RRset that an update's prerequisites spell out for a name.
func requiredKeys(update *wire.Message, name wire.Name) (keys []wire.RR) {
	for r := range update.Records() {
		if r.Section == wire.Prerequisite && r.Type == dns.TypeKEY && r.Class == dns.ClassINET && update.Owner(r) == name {
			keys = append(keys, wire.RR{Owner: string(name), Type: r.Type, Data: string(update.Data(r))})
		}
	}
	return keys
}

// requiring adds the prerequisite that an RRset has exactly these records.
func (g *Grant) requiring(set []wire.RR, sigzeroType uint16) (*Grant, error) {
	m := g.message
	b := wire.NewBuilder(wire.Flags(m.Bytes), string(m.RawQName()), m.QType, m.QClass)
	for _, r := range set {
		r.TTL = 0
		b.Add(wire.Prerequisite, r)
	}
	for r := range m.Records() {
		b.Copy(m, r)
	}
	msg, err := b.Bytes()
	narrower := &Grant{message: new(wire.Message), domain: g.domain}
	if err == nil {
		wire.SetID(msg, wire.ID(m.Bytes))
		err = narrower.message.Scan(msg, sigzeroType)
	}
	if err != nil {
		return nil, refusal.RequestTooLarge.Because(err)
	}
	return narrower, nil
}
