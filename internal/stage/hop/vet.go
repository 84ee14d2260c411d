package hop

import (
	"context"
	"errors"
	"slices"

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

var errAvoided = errors.New("this upstream's reply has already failed its check")

// TryElsewhere makes h ready to send its query again, and to take no reply from an upstream that has
// answered it. It reports whether another upstream is up.
func (h *Hop) TryElsewhere() bool {
	if h.last.upstream == "" {
		return false
	}
	avoided := append(slices.Clip(h.avoided), h.last.upstream)
	untried := func(u resolverclient.Health) bool { return u.Down == nil && !slices.Contains(avoided, u.Upstream) }
	if !slices.ContainsFunc(h.target.Route.Client.Health(), untried) {
		return false
	}
	h.Reset()
	h.avoided = avoided
	return true
}

// judgeAndVet is [Hop.judge], followed by the caller's VetFunc.
func (h *Hop) judgeAndVet(ctx context.Context, reply resolverclient.Reply) error {
	if slices.Contains(h.avoided, reply.Upstream) {
		return errAvoided
	}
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
