package policy

import (
	"cmp"
	"iter"
	"net/netip"

	"github.com/sig0proxy/sig0proxy/internal/format/wire"
)

// RegisterRules yields the domain and the network of each register rule.
func (p *Policy) RegisterRules() iter.Seq2[wire.Name, netip.Prefix] {
	return func(yield func(wire.Name, netip.Prefix) bool) {
		for _, r := range cmp.Or(p, &noRules).enrolling.rules {
			if r.op == opRegister && !yield(r.anchor, r.who.network) {
				return
			}
		}
	}
}
