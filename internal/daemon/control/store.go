package control

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"

	"github.com/sig0proxy/sig0proxy/internal/base/remedy"
	"github.com/sig0proxy/sig0proxy/internal/state/statefile"
)

// storeVerb asks whether the proxy's store would take an update.
const storeVerb = "store"

// ErrCannotTell means that a proxy does not know that request, as an earlier release does not.
var ErrCannotTell = errors.New("the proxy cannot tell how its store is")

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

func writeStoreState(ctx context.Context, examine func(context.Context) error, out *json.Encoder) error {
	if examine == nil {
		return ErrCannotTell
	}
	var state storeState
	if err := examine(ctx); err != nil {
		state.Cause, state.Fix = remedy.Split(err)
		state.Crowded = errors.Is(err, statefile.ErrCrowded)
	}
	return out.Encode(storeReply{&state})
}

// ExamineStore returns why the proxy's updates would fail, with its [remedy], or nil. It returns
// err if it cannot find out.
func (r Remote) ExamineStore(ctx context.Context) (fault, err error) {
	conn, err := r.dial(ctx)
	if err != nil {
		return nil, err
	}
	defer conn.Close()
	defer context.AfterFunc(ctx, func() { _ = conn.Close() })()
	var got storeReply
	if err = json.NewEncoder(conn).Encode(request{Verb: storeVerb}); err == nil {
		err = json.NewDecoder(conn).Decode(&got)
	}
	switch {
	case err != nil:
		return nil, fmt.Errorf("the proxy does not answer: %w", cmp.Or(ctx.Err(), err))
	case got.Store == nil:
		return nil, ErrCannotTell
	case got.Store.Cause == "":
		return nil, nil
	case got.Store.Crowded:
		return statefile.ErrCrowded, nil
	case got.Store.Fix == "":
		return errors.New(got.Store.Cause), nil
	}
	return remedy.With(errors.New(got.Store.Cause), got.Store.Fix), nil
}
