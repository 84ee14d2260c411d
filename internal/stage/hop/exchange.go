package hop

import (
	"cmp"
	"context"
	"errors"

	"github.com/sig0proxy/sig0proxy/internal/stage/refusal"
	"github.com/sig0proxy/sig0proxy/resolverclient"
)

// Exchange signs the request, sends it, and waits for a reply that passes.
func (h *Hop) Exchange(ctx context.Context) (reply Reply, err error) {
	err = h.target.Guard.Try(func() error {
		reply, err = h.exchange(ctx)
		return err
	})
	return reply, err
}

func (h *Hop) exchange(ctx context.Context) (Reply, error) {
	if err := h.signAndWait(); err != nil {
		return Reply{}, err
	}
	h.call.LowPriority = h.isUntouched() // What a pass rule lets through must not hold up what is granted.
	h.call.MakeRoom = h.target.MakeRoom
	for {
		_, err := h.target.Route.Client.Exchange(ctx, h.call.Query, func(reply resolverclient.Reply) error {
			return h.judgeAndVet(ctx, reply)
		})
		switch {
		case err != nil:
			return Reply{}, h.target.failure(err)
		case h.last.next == retryOnStream:
			h.call.Stream = true
		case h.last.next == retrySigned:
			h.treatment, h.scheme = signed, h.target.Route.Sign
			return h.exchange(ctx)
		default:
			return h.reply(), nil
		}
	}
}

// A Waiter is a request that has no goroutine to wait on. Its methods must not block, and
// Arrived must recover its own panics.
type Waiter interface {
	// MakeRoom is [Target.MakeRoom].
	MakeRoom(size int) error
	// Arrived is called once. The reply is valid until it returns, and the Hop is no
	// longer in use.
	Arrived(Reply, error)
}

// Start is Exchange without the wait. It takes a goroutine only if the reply's signer
// has to be looked up and verified, and otherwise allocates only for a SIG Zero.
func (h *Hop) Start(ctx context.Context, w Waiter) {
	switch h.waiter = w; {
	case h.needsSigner() || h.treatment == signedIfNeeded:
		h.target.MakeRoom = w.MakeRoom
		go func() { w.Arrived(h.Exchange(ctx)) }()
	case h.scheme.PublicKey():
		h.target.Host.Go(h.target.Pool, h.target.Urgent, h.launch)
	default:
		h.launch()
	}
}

func (h *Hop) launch() {
	if err := h.sign(); err != nil {
		h.waiter.Arrived(Reply{}, err)
		return
	}
	h.call.Handler = (*handler)(h)
	h.target.Route.Client.Start(&h.call)
}

// A handler is a Hop as the upstream client sees it.
type handler Hop

func (h *handler) Accept(reply resolverclient.Reply) bool {
	err := (*Hop)(h).judge(context.Background(), reply) // Without a signer, it cannot block.
	h.objection = cmp.Or(err, h.objection)
	return err == nil
}

func (h *handler) Done(_ resolverclient.Reply, err error) {
	switch {
	case err != nil:
		h.waiter.Arrived(Reply{}, h.target.failure(cmp.Or(h.objection, err)))
	case h.last.next == retryOnStream:
		h.call.Stream = true
		h.target.Route.Client.Start(&h.call)
	default:
		var reply Reply
		err = h.target.Guard.Do(func() { reply = (*Hop)(h).reply() })
		h.waiter.Arrived(reply, err)
	}
}

// failure gives the reason for an error that has ended a hop.
func (s *Shared) failure(err error) error {
	why, _ := refusal.Of(err)
	switch {
	case why == refusal.BadReply:
		err = s.unverified.note(err)
	case why != refusal.NoReply:
	case errors.Is(err, resolverclient.ErrLoop):
		why = refusal.Looped
	case errors.Is(err, resolverclient.ErrUnfitForQUIC):
		why = refusal.UnfitForQUIC
	}
	return why.Because(err)
}
