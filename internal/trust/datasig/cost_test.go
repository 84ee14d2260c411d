package datasig

import (
	"testing"

	"github.com/sig0proxy/sig0proxy/internal/testpeer"
)

func TestALongExponentIsChargedFor(t *testing.T) {
	paid := 0
	c := Checker{Work: func(units int, _ func()) error {
		paid += units
		return nil
	}}
	if _, err := c.verify(testpeer.CostlyKey("example"), Signature{}, nil); err != nil || paid != 21 {
		t.Errorf("it cost %d units: %v", paid, err)
	}
}
