package client

import (
	"context"

	"github.com/sig0proxy/sig0proxy/internal/format/wire"
	"github.com/sig0proxy/sig0proxy/resolverclient"
)

// UpdateOpportunistically is [Client.Update] for a tls:// server that may have any
// certificate (RFC 7858, 4.1). That hides the update only from those who listen.
// The reply may still hold the update's nonce.
func (c *Client) UpdateOpportunistically(ctx context.Context, request []byte) (*Reply, error) {
	var m wire.Message
	if err := m.Scan(request, c.sigzeroType()); err != nil {
		return nil, err
	}
	x, err := c.begin(m.WithNonce(nil))
	if err != nil {
		return nil, err
	}
	address, err := c.Server.upstream()
	if err != nil {
		return nil, err
	}
	upstream, err := resolverclient.New(resolverclient.Config{Upstreams: []resolverclient.Address{address}, Timeout: c.timeout(), AcceptAnyKey: true})
	if err != nil {
		return nil, err
	}
	defer upstream.Close()
	reply, err := x.ask(ctx, upstream)
	return reply, x.failure(ctx, err)
}
