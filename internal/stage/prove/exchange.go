package prove

import (
	"cmp"
	"context"
	"slices"

	"github.com/sig0proxy/sig0proxy/internal/format/wire"
	"github.com/sig0proxy/sig0proxy/internal/stage/hop"
	"github.com/sig0proxy/sig0proxy/internal/stage/refusal"
	"github.com/sig0proxy/sig0proxy/resolverclient"
)

// Exchange sends a query to the request's target, and shows judge the whole reply. If judge fails, and
// isBad blames the reply, it tries each other upstream that is up once. If all are bad, it returns the
// first error at once, without waiting for the timeout.
func (r Request) Exchange(ctx context.Context, h *hop.Hop, query *wire.Message, judge func(hop.Reply) error, isBad func(error) bool) error {
	ctx, giveUp := context.WithCancel(ctx)
	defer giveUp()
	var (
		verdict error
		tried   []string
	)
	untried := func(u resolverclient.Health) bool { return u.Down == nil && !slices.Contains(tried, u.Upstream) }
	h.Query(r.Target, query, r.Verified || r.Target.Route.SignQueries)
	err := h.Vet(ctx, func(reply hop.Reply, upstream string) error {
		if slices.Contains(tried, upstream) {
			return verdict
		}
		err := judge(reply)
		if !isBad(err) {
			verdict = err
			return nil // Another upstream would do no better.
		}
		verdict, tried = cmp.Or(verdict, err), append(tried, upstream)
		if !slices.ContainsFunc(r.Target.Route.Client.Health(), untried) {
			giveUp()
		}
		return err
	})
	if refusal.IsShed(err) { // The next upstream's reply may have been good.
		return err
	}
	return cmp.Or(verdict, err)
}
