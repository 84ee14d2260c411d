package proxy

import (
	"github.com/sig0proxy/sig0proxy/internal/names"
	"github.com/sig0proxy/sig0proxy/internal/stage/auth"
	"github.com/sig0proxy/sig0proxy/internal/stage/hop"
	"github.com/sig0proxy/sig0proxy/internal/stage/owner"
	"github.com/sig0proxy/sig0proxy/internal/stage/permit"
	"github.com/sig0proxy/sig0proxy/internal/stage/prove"
)

// sendSigned sends a granted update of an owner-signed domain that the registrar is not concerned with.
func (p *Proxy) sendSigned(r *request, ruling permit.Ruling) (hop.Reply, error) {
	reply, err := p.withSignatures(r, ruling, p.unlessRevoked(r, p.upstream(p.target(r), &r.hop))).Send(p.ctx, ruling.Grant)
	return hop.Reply{Message: reply}, err
}

// withSignatures makes what is sent for a request check and store its data signatures.
func (p *Proxy) withSignatures(r *request, ruling permit.Ruling, u names.Upstream) names.Upstream {
	if r.rules.Owners == nil {
		return u
	}
	update := owner.Update{Stage: r.rules.Owners, Request: p.proofRequest(r), Ask: u.Ask, Send: u.Send, Message: r.in.Message(), Changes: ruling.Changes}
	for _, sender := range r.in.Senders() {
		if sender.Key != nil && sender.Origin != auth.Token { // A token's key has whatever name its client gave it.
			update.Signers = append(update.Signers, sender.Key)
		}
	}
	u.Send = update.Apply
	return u
}

// withoutOutdated makes our own deletions take the signatures of their records with them.
func (p *Proxy) withoutOutdated(rules *Rules, u names.Upstream) names.Upstream {
	if rules.Owners != nil {
		u.Send = owner.Update{Stage: rules.Owners, Request: prove.Request{Target: hop.Target{Shared: &p.hops}}, Ask: u.Ask, Send: u.Send}.Apply
	}
	return u
}
