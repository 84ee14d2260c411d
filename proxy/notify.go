package proxy

import (
	"slices"
	"sync"

	"github.com/miekg/dns"

	"github.com/sig0proxy/sig0proxy/internal/stage/hop"
	"github.com/sig0proxy/sig0proxy/internal/stage/permit"
)

// notifyEach sends a NOTIFY to every secondary of its route. It succeeds only if all
// have taken it, since only then may the primary stop sending it (RFC 1996, 3.6).
func (p *Proxy) notifyEach(r *request, ruling permit.Ruling) (hop.Reply, error) {
	type attempt struct {
		hop   hop.Hop
		reply hop.Reply
		err   error
	}
	attempts := make([]attempt, len(r.route.Each))
	var all sync.WaitGroup
	for i, client := range r.route.Each {
		a, target, secondary := &attempts[i], p.target(r), *r.route
		secondary.Client, target.Route = client, &secondary
		all.Go(func() {
			a.err = p.guard.Try(func() (err error) {
				a.hop.Privileged(target, ruling)
				a.reply, err = a.hop.Exchange(p.ctx)
				return err
			})
		})
	}
	all.Wait()
	worst := &attempts[max(0, slices.IndexFunc(attempts, func(a attempt) bool { return a.err != nil || a.reply.Rcode() != dns.RcodeSuccess }))]
	r.hop = worst.hop // For the audit line.
	return worst.reply, worst.err
}
