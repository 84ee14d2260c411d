// Package originalid decides which message ID each hop sees.
//
// A forwarder cannot pass its clients' IDs on: they collide, and an attacker may
// know them. So each hop gets a random ID from a [Table], while the ID that the
// first client chose travels in the Original ID field of SIGZERO and TSIG, which
// their signatures cover in place of the header's. A [Pair] remembers both.
//
// Nothing here is safe for concurrent use.
package originalid

import (
	"crypto/rand"

	"github.com/sig0proxy/sig0proxy/internal/format/wire"
)

// A Pair is the two IDs that a request arrives with.
type Pair struct {
	// Client is the ID in the header, which the reply must have.
	Client uint16
	// Original is the Original ID field of the request's signature, or the same as
	// Client if it has none.
	Original uint16
}

// Stamp gives a request the original ID, for a signature to pick up.
func (p Pair) Stamp(request []byte) { wire.SetID(request, p.Original) }

// Restore gives a reply the client's own ID.
func (p Pair) Restore(reply []byte) { wire.SetID(reply, p.Client) }

// Randomize gives a request an unpredictable ID. SIG(0) covers the header's ID,
// so it has to be chosen before signing, when no [Table] is known yet.
func Randomize(request []byte) {
	_, _ = rand.Read(request[:2]) // It never fails.
}
