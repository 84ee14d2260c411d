package client

import (
	"context"
	"fmt"

	"github.com/sig0proxy/sig0proxy/internal/tsig"
	"github.com/sig0proxy/sig0proxy/internal/wire"
	"github.com/sig0proxy/sig0proxy/internal/xfr"
)

// Transfer signs an AXFR or IXFR request, and passes visit each message of the
// reply once it has passed the checks. The zone is whole only if the result is nil.
func (c *Client) Transfer(ctx context.Context, request []byte, visit func(*Reply)) error {
	var m wire.Message
	if err := m.Scan(request, c.sigzeroType()); err != nil {
		return err
	}
	progress := xfr.Follow(&m)
	x, err := c.begin(request)
	if err != nil {
		return err
	}
	var (
		held    []*Reply // at most 99, which the TSIG session enforces
		refusal error
	)
	err = x.overStream(ctx, func(msg []byte) (done bool, err error) {
		reply, err := x.accept(msg)
		if err != nil {
			return false, err
		}
		if err := progress.Add(&reply.scanned); err != nil {
			return false, err
		}
		held, done, refusal = append(held, reply), progress.Done(), reply.Err()
		if c.TSIG != nil && !reply.Origin.Verified {
			if done { // RFC 8945, 5.3.1
				return false, distrust{errUnsignedEnd}
			}
			return false, nil
		}
		for _, r := range held {
			r.Origin = reply.Origin
			visit(r)
		}
		held = nil
		return done, nil
	})
	if err != nil {
		return x.failure(ctx, err)
	}
	return refusal
}

var errUnsignedEnd = fmt.Errorf("%w on the last message", tsig.ErrUnsigned)
