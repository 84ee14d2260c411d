package publish

import (
	"context"
	"errors"
	"fmt"

	"github.com/miekg/dns"

	"github.com/sig0proxy/sig0proxy/internal/command/client"
	"github.com/sig0proxy/sig0proxy/internal/command/renew"
	"github.com/sig0proxy/sig0proxy/internal/format/wire"
)

// prepare finds the name's zone, and claims the name unless the key has a grant.
func (p *publisher) prepare(ctx context.Context) error {
	if p.prepared {
		return nil
	}
	guessed, err := p.findZone(ctx)
	if err != nil {
		return err
	}
	for {
		reply, err := p.claimUnlessGranted(ctx)
		if wrongZone := reply != nil && reply.Msg.Rcode == dns.RcodeNotZone; !guessed || !wrongZone || p.zone == wire.Root {
			p.prepared = err == nil
			return err
		}
		p.zone = p.zone.Parent()
	}
}

// findZone asks for the zone. A gateway may take no query from a key that holds only a claim. The
// zone is then at or above the name's parent, and the gateway answers NOTZONE to a wrong one.
func (p *publisher) findZone(ctx context.Context) (guessed bool, _ error) {
	if p.Zone != "" {
		p.zone = p.Zone
		return false, nil
	}
	zone, err := p.client.FindZone(ctx, p.name, dns.ClassINET)
	switch {
	case isRefusal(err):
		zone, guessed = p.name.Parent(), true
	case err != nil:
		return false, err
	}
	p.zone = zone
	return guessed, nil
}

// claimUnlessGranted first sends an update that changes nothing, which only a grant allows. Under a
// grant the KEY record is the operator's business, even where the rule would let us write it.
func (p *publisher) claimUnlessGranted(ctx context.Context) (*client.Reply, error) {
	p.claim = nil
	keys := p.client.Keys
	if len(keys) != 1 || p.client.Token != nil || wire.MustName(keys[0].Public().Name()) != p.name {
		return nil, nil // Only the name's own key can claim it.
	}
	if reply, err := p.send(ctx, p.newUpdate()); !isRefusal(err) {
		return reply, err
	}
	key, err := dns.NewRR(keys[0].Public().String())
	if err != nil {
		return nil, err
	}
	key.Header().Ttl, p.claim = renew.Seconds(p.ttl()), key
	reply, err := p.send(ctx, p.newUpdate())
	if err != nil { // A withdrawal may follow, and by then the key may have a grant.
		p.claim = nil
	}
	if isRefusal(err) && !errors.Is(err, renew.ErrTaken) {
		err = fmt.Errorf("the server refused both to update %s and to let us claim it: %w", p.name, err)
	}
	return reply, err
}
