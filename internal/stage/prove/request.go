package prove

import (
	"github.com/sig0proxy/sig0proxy/internal/base/budget"
	"github.com/sig0proxy/sig0proxy/internal/stage/hop"
	"github.com/sig0proxy/sig0proxy/internal/upstream/route"
)

// A Request is the client's request that a proof is for. A prover's own queries are signed and checked
// like that request, and its work is charged to the request's source.
type Request struct {
	Target hop.Target
	Routes *route.Table
	Source budget.Source
	// Verified means that our queries are signed, even if the route does not sign those of unsigned
	// clients.
	Verified bool
	// Pay, if set, takes units of public-key work from the source's budget, or refuses.
	Pay func(units int) error
	// MayLookUp, if set, charges the source for the lookup of a KEY.
	MayLookUp func() bool
}

// MakeRoom counts what is kept of a reply while its proof is fetched, or refuses.
func (r Request) MakeRoom(size int) error {
	if r.Target.MakeRoom == nil {
		return nil
	}
	return r.Target.MakeRoom(size)
}

// Work charges for public-key work, and does it on the pool. do may be nil.
func (r Request) Work(units int, do func()) error {
	if r.Pay != nil {
		if err := r.Pay(units); err != nil {
			return err
		}
	}
	if do != nil {
		r.Target.Pool.Do(r.Target.Urgent, do)
	}
	return nil
}
