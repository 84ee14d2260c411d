package hop

import (
	"context"

	"github.com/sig0proxy/sig0proxy/resolverclient"
)

// A VetFunc is a last check of a reply that has passed the hop's own. After an error, the query goes
// to another upstream, if there is one.
type VetFunc func(reply Reply, upstream string) error

// Vet is Exchange for an ordinary query whose reply has to be whole, and to satisfy vet.
func (h *Hop) Vet(ctx context.Context, vet VetFunc) error {
	h.vet = vet
	_, err := h.Exchange(ctx)
	return err
}

// judgeAndVet is [Hop.judge], followed by the caller's VetFunc.
func (h *Hop) judgeAndVet(ctx context.Context, reply resolverclient.Reply) error {
	session := h.session
	err := h.judge(ctx, reply)
	if err != nil || h.vet == nil {
		return err
	}
	if h.last.next != retryOnStream && h.last.next != retrySigned {
		err = h.vet(h.reply(), h.last.upstream)
	}
	h.session = session // Another reply's TSIG follows the request's, and not this one's.
	return err
}
