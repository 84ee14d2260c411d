// Package convoy is the stage that lets a zone's updates leave together, where that gets
// them answered sooner.
//
// Knot commits all the updates that are waiting, and then begins on those that have come
// meanwhile. A client that sends its next update on getting a reply just misses that commit,
// and so waits for two. Held until the others are back too, all of them share each commit.
// Other servers gain nothing, so a [trial] decides.
//
// Lanes are safe for concurrent use.
package convoy

import (
	"hash/maphash"
	"sync"
	"time"

	"github.com/sig0proxy/sig0proxy/internal/format/wire"
)

// maxHold is the longest that an update is held.
const maxHold = 100 * time.Millisecond

var seed = maphash.MakeSeed()

// Lanes holds the updates of all zones. Zones that hash alike travel together, or not at all
// if that fails the trial. The zero value is ready.
type Lanes [256]lane

type lane struct {
	mu    sync.Mutex
	trial trial
	// away counts the updates that have left and are not answered, and held those that wait.
	// expected is the most of both together since the last departure.
	away, held, expected int
	heldSince            time.Time
	departure            chan struct{} // nil unless some are held
	timer                *time.Timer
}

// A Place is that of one update on its way.
type Place struct {
	lane *lane
	arrival
}

// Join returns when an update of zone may leave, which is mostly at once.
func (ls *Lanes) Join(zone wire.Name) Place {
	l := ls.of(zone)
	arrival, departure := l.join()
	if departure != nil {
		<-departure
		arrival.held = time.Since(arrival.at)
	}
	return Place{l, arrival}
}

func (ls *Lanes) of(zone wire.Name) *lane {
	return &ls[maphash.String(seed, string(zone))%uint64(len(ls))]
}

// Leave must be called once the update has been answered, or has failed.
func (p Place) Leave() {
	l := p.lane
	l.mu.Lock()
	defer l.mu.Unlock()
	now := time.Now()
	l.away--
	l.trial.record(p.arrival, now)
	l.dispatch(now)
}

func (l *lane) join() (_ arrival, departure <-chan struct{}) {
	l.mu.Lock()
	defer l.mu.Unlock()
	now := time.Now()
	if l.away+l.held == 0 {
		l.trial.resume(now)
	}
	if l.held++; l.held == 1 {
		l.heldSince = now
	}
	l.expected = max(l.expected, l.away+l.held)
	l.dispatch(now)
	return arrival{at: now, afterReply: now.Sub(l.trial.lastReply)}, l.departure
}

// dispatch lets the held updates go if they are due, and otherwise sets the timer.
func (l *lane) dispatch(now time.Time) {
	if l.held == 0 {
		return
	}
	wait := l.remaining(now)
	switch {
	case wait > 0 && l.departure == nil:
		l.departure, l.timer = make(chan struct{}), time.AfterFunc(wait, l.ring)
	case wait > 0:
		l.timer.Reset(wait)
	default:
		l.depart()
	}
}

// remaining returns how much longer the held updates should wait: until those before them are
// answered, and then briefly for the next updates of the same clients.
func (l *lane) remaining(now time.Time) time.Duration {
	if !l.trial.holding || l.held == l.expected {
		return 0
	}
	limit := min(l.trial.unheld, maxHold) - now.Sub(l.heldSince)
	if l.away > 0 {
		return limit
	}
	return min(limit, l.trial.unheld/3-now.Sub(l.trial.lastReply))
}

func (l *lane) ring() {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.dispatch(time.Now())
}

func (l *lane) depart() {
	l.away += l.held
	l.held, l.expected = 0, l.away
	if l.departure != nil {
		l.timer.Stop()
		close(l.departure)
		l.departure, l.timer = nil, nil
	}
}
