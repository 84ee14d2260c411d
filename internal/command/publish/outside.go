package publish

import (
	"context"
	"fmt"
	"net/netip"

	"github.com/sig0proxy/sig0proxy/internal/command/client"
	"github.com/sig0proxy/sig0proxy/internal/command/renew"
	"github.com/sig0proxy/sig0proxy/internal/format/whoami"
)

// outsideAddress asks the gateway which address it sees. A claim comes first, since the gateway
// signs its answer only for a key that it knows.
func (p *publisher) outsideAddress(ctx context.Context) ([]netip.Addr, error) {
	if err := p.prepare(ctx); err != nil {
		return nil, err
	}
	reply, err := p.send(ctx, whoami.Query())
	if reply == nil {
		return nil, err
	}
	if addr, found := whoami.AddressIn(reply.Msg); found && err == nil {
		return renew.ReachedFrom(addr)
	}
	if err == nil {
		err = fmt.Errorf("%w without an address", client.ErrRefused)
	}
	return nil, fmt.Errorf("%s does not say which address it sees, and may be an earlier release: %w", reply.Server, err)
}
