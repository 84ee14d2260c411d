package simple

import (
	"fmt"

	"github.com/sig0proxy/sig0proxy/internal/format/wire"
)

// A Fault is a kind of [Failure].
type Fault uint8

// The faults.
const (
	Wrong   Fault = iota // A record or a proof is not what the zone's key has signed.
	Missing              // A proof did not come, or the chain of zones has a gap.
	Expired
	NotYetValid
	TooCostly
)

// A Failure says at which link a proof breaks. Its text is printable ASCII.
type Failure struct {
	Fault Fault
	Text  string
}

func (f *Failure) Error() string { return f.Text }

// Errorf returns a [Failure].
func (f Fault) Errorf(format string, args ...any) error {
	return &Failure{f, fmt.Sprintf(format, args...)}
}

func malformed(r wire.RR) error {
	return Wrong.Errorf("the %s of %s is malformed", TypeName(r.Type), r.Name())
}
