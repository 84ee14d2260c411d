package dnssec

import (
	"errors"
	"fmt"

	"github.com/miekg/dns"

	"github.com/sig0proxy/sig0proxy/internal/format/wire"
)

// ErrBogus is matched by the error for data that should be signed, and whose
// signatures are missing, wrong or out of date.
var ErrBogus = errors.New("DNSSEC validation failed")

// A Fault is a kind of [Failure].
type Fault uint8

// The faults. The last two are our own limits, and do not make data bogus.
const (
	Wrong Fault = iota
	Expired
	NotYetValid
	NoKey
	NoSignature
	NoDenial
	Iterations
	TooCostly
)

// A Failure says why a reply was received but could not be validated.
type Failure struct {
	Fault Fault
	// Text says where the chain of trust is broken.
	Text string
	// Hint, if any, is what an operator should look at.
	Hint string
}

func (f *Failure) Error() string {
	text := ErrBogus.Error() + ": " + f.Text
	if !f.Is(ErrBogus) {
		text = "validation is too costly: " + f.Text
	}
	if f.Hint != "" {
		text += "; " + f.Hint
	}
	return text
}

// Is is for [errors.Is].
func (f *Failure) Is(target error) bool { return target == ErrBogus && f.Fault < Iterations }

func fail(fault Fault, format string, args ...any) *Failure {
	return &Failure{Fault: fault, Text: fmt.Sprintf(format, args...)}
}

func tooCostly(format string, args ...any) *Failure { return fail(TooCostly, format, args...) }

func (f *Failure) withHint(hint string) *Failure {
	f.Hint = hint
	return f
}

const (
	strippedHint = "the upstream strips DNSSEC records, or does not serve that zone"
	anchorHint   = "if its key has been rolled, put the new one in TRUST_ANCHORS"
)

// whyUnsigned guesses why a name in a signed zone came without proof.
func (v *validation) whyUnsigned(name wire.Name, rrtype uint16) string {
	switch {
	case rrtype == dns.TypeDNSKEY && name == v.anchor:
		return "the upstream strips DNSSEC records"
	case name.Within(v.absent):
		return fmt.Sprintf("the signed zone above has no %s, so a private zone there needs DNSSEC_INSECURE_ZONES", v.absent)
	}
	return "the upstream strips DNSSEC records, or this is a private zone that needs DNSSEC_INSECURE_ZONES"
}
