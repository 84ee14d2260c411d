package leases

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"

	"github.com/sig0proxy/sig0proxy/internal/state/remedy"
	"github.com/sig0proxy/sig0proxy/internal/state/statefile"
)

// storeVerb asks whether the proxy's store would take an update.
const storeVerb = "store"

// ErrCannotTell means that a proxy does not know the question, as one of an earlier release.
var ErrCannotTell = errors.New("the proxy cannot tell how its store is")

// WithStore is a Desk that also answers for the store that its ledger is in.
type WithStore struct {
	Desk
	// Examine returns why updates would fail, or nil.
	Examine func(context.Context) error
}

// A storeReply comes before the last reply.
type storeReply struct {
	Store *storeState `json:"store"`
}

// A storeState is empty if all is well.
type storeState struct {
	Cause string `json:"cause,omitempty"`
	Fix   string `json:"fix,omitempty"`
	// Crowded says that the cause is [statefile.ErrCrowded], which keeps out only new names.
	Crowded bool `json:"crowded,omitempty"`
}

func tellStore(ctx context.Context, desk Desk, out *json.Encoder) error {
	with, ok := desk.(WithStore)
	if !ok {
		return ErrCannotTell
	}
	var state storeState
	if err := with.Examine(ctx); err != nil {
		state.Cause, state.Fix = remedy.Split(err)
		state.Crowded = errors.Is(err, statefile.ErrCrowded)
	}
	return out.Encode(storeReply{&state})
}

// ExamineStore returns why the proxy's updates would fail, with its [remedy], or nil. err is
// why that is not known.
func (r Remote) ExamineStore(ctx context.Context) (fault, err error) {
	conn, err := r.dial(ctx)
	if err != nil {
		return nil, err
	}
	defer conn.Close()
	defer context.AfterFunc(ctx, func() { _ = conn.Close() })()
	var told storeReply
	if err = json.NewEncoder(conn).Encode(request{Verb: storeVerb}); err == nil {
		err = json.NewDecoder(conn).Decode(&told)
	}
	switch {
	case err != nil:
		return nil, fmt.Errorf("the proxy does not answer: %w", cmp.Or(ctx.Err(), err))
	case told.Store == nil:
		return nil, ErrCannotTell
	case told.Store.Cause == "":
		return nil, nil
	case told.Store.Crowded:
		return statefile.ErrCrowded, nil
	case told.Store.Fix == "":
		return errors.New(told.Store.Cause), nil
	}
	return remedy.With(errors.New(told.Store.Cause), told.Store.Fix), nil
}
