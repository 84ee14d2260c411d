package auditlog

import (
	"errors"
	"net/netip"

	"github.com/rs/zerolog"

	"github.com/sig0proxy/sig0proxy/internal/base/budget"
	"github.com/sig0proxy/sig0proxy/internal/base/logqueue"
	"github.com/sig0proxy/sig0proxy/internal/format/wire"
	"github.com/sig0proxy/sig0proxy/internal/stage/refusal"
)

// maxReserved limits the bytes that the lines of the updates in progress may need. If the
// reader stops, the log must still keep all of them.
const maxReserved = 32 << 20

var errTooMuchReserved = refusal.Overloaded.Because(errors.New("the audit lines of the updates in progress would be too long to keep"))

// A Reservation is room for the audit line of one update. The zero Reservation is none.
type Reservation struct {
	class  logqueue.Class
	source netip.Prefix
	room   budget.Share
}

// Reserve makes room for the audit line of an update that is about to leave, or refuses
// the update. The reservation goes in its [Entry], and is released after that has been written.
func (l *Log) Reserve(from budget.Source, update *wire.Message, granted bool) (Reservation, error) {
	r := Reservation{logqueue.Passed, budget.NetworkOf(from.Addr), l.reserved.For(from)}
	if granted {
		r.class = logqueue.Granted
	}
	switch {
	case l.audit.GetLevel() == zerolog.Disabled:
		return Reservation{}, nil
	case !l.queue.HasRoom(r.class, r.source):
		return Reservation{}, refusal.LogBlocked
	case !r.room.Grow(longestLine(update)):
		return Reservation{}, errTooMuchReserved
	}
	return r, nil
}

// Release gives the room back.
func (r *Reservation) Release() { r.room.Release() }

// RoomForOwnUpdate refuses an update of the proxy's own, such as the end of a lease, while
// the log has no room for its line. Its callers bound how many are in progress.
func (l *Log) RoomForOwnUpdate() error {
	if !l.queue.HasRoom(logqueue.Granted, netip.Prefix{}) {
		return refusal.LogBlocked
	}
	return nil
}

// Flush waits until the log's reader has the lines so far, unless it is behind.
func (l *Log) Flush() { l.queue.Flush() }

// longestLine returns about the most bytes that an update's audit line can have. In JSON,
// a byte of a name can take five, and one of the data's text two.
func longestLine(update *wire.Message) int {
	const besidesChanges, besidesNameAndData = 2 << 10, 32
	size, changes := besidesChanges, 0
	for record := range update.Records() {
		if record.Section == wire.Update && changes < maxChanges {
			size += besidesNameAndData + 5*len(update.Owner(record)) + 2*maxDataText
			changes++
		}
	}
	return size
}
