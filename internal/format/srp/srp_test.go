package srp_test

import (
	"fmt"
	"testing"

	"github.com/sig0proxy/sig0proxy/internal/format/srp"
	"github.com/sig0proxy/sig0proxy/internal/testpeer"
)

// Anyone inside a register rule's network can have an update parsed, before its signature is checked.
func TestRepeatedRecordsAllocateInProportion(t *testing.T) {
	const mostPerByte = 30
	var changes []string
	for i := range 990 {
		changes = append(changes, fmt.Sprintf("add lamp 60 A 192.0.2.%d", min(i, 99)))
	}
	m := testpeer.Scan(testpeer.NewDevice("lamp").Register(60, 60, changes...))
	allocated := testpeer.Allocated(func() {
		if update, err := srp.Parse(m, srp.DefaultDomain); err != nil || len(update.Host.Records) != 100 {
			t.Errorf("got %v, %v", update, err)
		}
	})
	if allocated > mostPerByte*len(m.Bytes) {
		t.Errorf("%d bytes for each of its own", allocated/len(m.Bytes))
	}
}
