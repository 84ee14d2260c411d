package client

import (
	"context"
	"errors"
	"fmt"

	"github.com/sig0proxy/sig0proxy/internal/format/tsig"
	"github.com/sig0proxy/sig0proxy/internal/format/wire"
	"github.com/sig0proxy/sig0proxy/internal/format/xfr"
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
		pending []*Reply // Those that await a TSIG. The session allows 99.
		refusal error
	)
	err = x.stream(ctx, func(reply *Reply) (done bool, err error) {
		if err := progress.Add(&reply.scanned); err != nil {
			return false, err
		}
		pending, done, refusal = append(pending, reply), progress.Done(), reply.Err()
		if c.TSIG != nil && !reply.Origin.Verified {
			if done { // RFC 8945, 5.3.1
				return false, distrust{errUnsignedEnd}
			}
			reply.Msg = nil // Parsed, it can take a hundred times the memory.
			return false, nil
		}
		for i, r := range pending {
			if r.Msg == nil {
				_ = r.unpack(r.scanned.Stripped(nil)) // It has been read once before.
			}
			r.Origin, pending[i] = reply.Origin, nil
			visit(r)
		}
		pending = nil
		return done, nil
	})
	if err != nil {
		return x.failure(ctx, err)
	}
	return refusal
}

// stream sends the request, and passes take each message that is accepted, until it is done.
func (x *exchange) stream(ctx context.Context, take func(*Reply) (done bool, err error)) error {
	x.useStream()
	upstream, err := x.connect()
	if err != nil {
		return err
	}
	defer upstream.Close()
	if x.server.Transport == HTTPS {
		reply, err := x.ask(ctx, upstream)
		if err != nil {
			return err
		}
		if done, err := take(reply); done || err != nil {
			return err
		}
		return errLongTransfer
	}
	transfer, err := upstream.Transfer(ctx, x.query())
	if err != nil {
		return err
	}
	defer transfer.Close()
	for {
		next, err := transfer.Next()
		if err != nil {
			return err
		}
		reply, err := x.accept(next)
		if err != nil {
			return err
		}
		if done, err := take(reply); done || err != nil {
			return err
		}
	}
}

var (
	errUnsignedEnd  = fmt.Errorf("%w on the last message", tsig.ErrUnsigned)
	errLongTransfer = errors.New("the transfer does not fit the one message that HTTPS carries; use tls://, quic:// or tcp://")
)
