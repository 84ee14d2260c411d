package auditlog

import (
	"errors"

	"github.com/rs/zerolog"

	"github.com/sig0proxy/sig0proxy/internal/base/budget"
	"github.com/sig0proxy/sig0proxy/internal/base/logqueue"
	"github.com/sig0proxy/sig0proxy/internal/format/wire"
	"github.com/sig0proxy/sig0proxy/internal/stage/refusal"
)

// maxPromised is the most bytes that the lines of the updates in progress may come to. The
// log has to keep all of those, should its reader stop before they have ended.
const maxPromised = 32 << 20

var errPromised = refusal.Overloaded.Because(errors.New("the audit lines of the updates in progress would be too long to keep"))

// A Promise is room for the audit line of one update. The zero Promise is none.
type Promise struct {
	class logqueue.Class
	room  budget.Share
}

// Promise makes room for the audit line of an update that is about to leave, or refuses
// the update. The promise goes in its [Entry], and is released after that has been written.
func (l *Log) Promise(from budget.Source, update *wire.Message, granted bool) (Promise, error) {
	p := Promise{logqueue.Passed, l.promised.For(from)}
	if granted {
		p.class = logqueue.Granted
	}
	switch {
	case l.audit.GetLevel() == zerolog.Disabled:
		return Promise{}, nil
	case !l.queue.HasRoom(p.class):
		return Promise{}, refusal.LogBlocked
	case !p.room.Grow(longestLine(update)):
		return Promise{}, errPromised
	}
	return p, nil
}

// Release ends the promise.
func (p *Promise) Release() { p.room.Release() }

// RoomForOwnUpdate refuses an update of the proxy's own, such as the end of a lease, while
// the log has no room for its line. Its callers bound how many are in progress.
func (l *Log) RoomForOwnUpdate() error {
	if !l.queue.HasRoom(logqueue.Granted) {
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
