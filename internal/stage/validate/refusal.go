package validate

import (
	"errors"
	"fmt"

	"github.com/sig0proxy/sig0proxy/internal/stage/refusal"
	"github.com/sig0proxy/sig0proxy/internal/trust/dnssec"
)

var reasons = [...]refusal.Reason{
	dnssec.Wrong:       refusal.Bogus,
	dnssec.Expired:     refusal.BogusExpired,
	dnssec.NotYetValid: refusal.BogusEarly,
	dnssec.NoKey:       refusal.BogusNoKey,
	dnssec.NoSignature: refusal.BogusUnsigned,
	dnssec.NoDenial:    refusal.BogusNoDenial,
	dnssec.Iterations:  refusal.TooManyIterations,
	dnssec.TooCostly:   refusal.TooCostly,
}

// refusalFor gives the validator's failures their reasons. Other errors have theirs.
func refusalFor(err error) error {
	if f, ok := errors.AsType[*dnssec.Failure](err); ok {
		return reasons[f.Fault].Because(f)
	}
	return err
}

// outOfReach gives a reason to a validation that ended for want of a reply.
func outOfReach(err error) error {
	_, judged := errors.AsType[*dnssec.Failure](err)
	if why, _ := refusal.Of(err); judged || why != refusal.NoReply {
		return err
	}
	return refusal.Unproven.Because(fmt.Errorf("%w; the upstream has to answer for every zone from the anchor down", err))
}
