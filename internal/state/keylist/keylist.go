// Package keylist stores three lists of public keys: those that are revoked, those that were used
// lately, and those in the proxy's settings. A fourth list has the last imports, which may bring
// revocations. Package store describes the format.
//
// All its types are safe for concurrent use.
package keylist

import (
	"context"
	"errors"

	"github.com/sig0proxy/sig0proxy/internal/trust/fingerprint"
	"github.com/sig0proxy/sig0proxy/sigzero"
)

// A Key describes a KEY record. Only the fingerprint is always known.
type Key struct {
	Fingerprint fingerprint.Fingerprint `json:"fingerprint"`
	// Name is in zone-file notation, in lower case and with its final dot.
	Name      string            `json:"name,omitempty"`
	Algorithm sigzero.Algorithm `json:"algorithm,omitempty"`
	Tag       uint16            `json:"tag,omitempty"`
}

// Describe returns the Key of a record.
func Describe(key *sigzero.PublicKey) Key {
	return Key{fingerprint.Of(key), key.Name(), key.Algorithm(), key.Tag()}
}

// page returns where a list has the key.
func (k Key) page() byte { return k.Fingerprint[0] }

// A Backend keeps the lists, as texts under names.
type Backend interface {
	// get returns the texts as they were at one moment. A missing one is empty.
	get(ctx context.Context, names ...string) ([]string, error)
	// swap writes all texts or none, durably. It returns errConflict if the guard has changed.
	swap(ctx context.Context, s swap) error
}

// A swap changes texts, if the one under the name guard is still was. texts has a new one for guard.
type swap struct {
	guard, was string
	texts      map[string]string
	// urgent lets it use the room that the state file keeps for holders.
	urgent bool
}

var errConflict = errors.New("the list has changed meanwhile")

// Lists are the lists of one store.
type Lists struct {
	revocations list[Revocation]
	uses        list[Use]
	configured  list[Use]
	imports     list[Import]
	changed     chan struct{}
}

// New returns the lists in a backend. Gateways with different namespaces share the revocations
// and the uses.
func New(b Backend, namespace string) *Lists {
	return &Lists{
		revocations: list[Revocation]{backend: b, name: "revoked", urgent: true},
		uses:        list[Use]{backend: b, name: "used"},
		configured:  list[Use]{backend: b, name: "configured:" + namespace},
		imports:     list[Import]{backend: b, name: "imports:" + namespace, urgent: true},
		changed:     make(chan struct{}, 1),
	}
}
