package auth

import (
	"github.com/sig0proxy/sig0proxy/internal/base/budget"
	"github.com/sig0proxy/sig0proxy/internal/format/wire"
	"github.com/sig0proxy/sig0proxy/internal/trust/holder"
	"github.com/sig0proxy/sig0proxy/sigzero"
)

// A Host is the proxy's own identity.
type Host struct {
	// Key may be nil.
	Key *sigzero.PrivateKey
	// Type is SIGZERO's record type.
	Type uint16

	// weight, rank and from decide its place in the queue of a key that is in an agent or a TPM.
	weight int
	rank   holder.Rank
	from   budget.Source
}

// Weighing returns the host for a request that has this share of the requests in flight.
func (h Host) Weighing(weight int) Host {
	h.weight = weight
	return h
}

// From returns the host for a request from a source.
func (h Host) From(source budget.Source) Host {
	h.from = source
	return h
}

// Updating returns the host that signs an update of the proxy's own.
func (h Host) Updating() Host {
	h.rank = holder.Granted
	return h
}

// Asking returns the host that signs r before it goes upstream.
func (h Host) Asking(r *Request) Host {
	switch {
	case r.Privileged(): // We sign it only if it is granted.
		h.rank = holder.Granted
	case r.Class() == Verified:
		h.rank = holder.Verified
	}
	return h
}

// Answering returns the host that signs a reply to r, which may be our own refusal.
func (h Host) Answering(r *Request, reply []byte, refused bool) Host {
	if !r.Privileged() { // The room for long replies is shared with those that need no holder.
		h.weight += len(reply) >> 10
	}
	switch {
	case !refused && r.Message().IsUpdate():
		h.rank = holder.Outcome
	case !refused:
		return h.Asking(r)
	case r.Class() == Verified:
		h.rank = holder.Verified
	}
	return h
}

// Signer returns what makes the host's SIG Zeros in a scheme. Sign within [Host.Do] or [Host.Go].
func (h Host) Signer(scheme wire.Scheme) sigzero.Signer {
	s := sigzero.Signer{Key: h.Key, Scheme: sigzero.SIGZERO, Type: h.Type}
	if scheme == wire.SIG0 {
		s.Scheme = sigzero.SIG0
	}
	if queue := holder.QueueOf(h.Key); queue != nil {
		s.Key = queue.For(holder.Ticket{Rank: h.rank, Weight: h.weight, From: h.from})
	}
	return s
}

// Do runs work that signs, and waits for it. With a key in memory the work uses the CPU, so it runs on
// the pool. With an agent or a TPM it mostly waits, and must not block a worker of the pool.
func (h Host) Do(pool *budget.Pool, urgent bool, work func()) {
	if holder.QueueOf(h.Key) != nil {
		work()
	} else {
		pool.Do(urgent, work)
	}
}

// Go is like Do but does not wait. The holder's queue limits the number of goroutines.
func (h Host) Go(pool *budget.Pool, urgent bool, work func()) {
	if holder.QueueOf(h.Key) != nil {
		go work()
	} else {
		pool.Go(urgent, work)
	}
}

// Confirm waits until the key's holder, if there is one, confirms that it can sign an update's reply.
func (h Host) Confirm() error {
	if queue := holder.QueueOf(h.Key); queue != nil {
		return queue.Confirm(holder.Ticket{Rank: holder.Granted, Weight: h.weight, From: h.from})
	}
	return nil
}
