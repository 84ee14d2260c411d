package resolverclient

import (
	"slices"
	"time"
)

// maxQueue is the most at-most-once calls that wait for a connection.
const maxQueue = 1 << 14

// enqueue makes a call wait for a connection, unless too many do. A call that is waiting
// already keeps its place.
func (s *shard) enqueue(call *Call) bool {
	if !call.queued && len(s.queue) < maxQueue {
		s.queue, call.queued = append(s.queue, call), true
	}
	call.retryAt = call.deadline
	return call.queued
}

func (s *shard) dequeue(call *Call) {
	if call.queued {
		i := slices.Index(s.queue, call)
		s.queue, call.queued = slices.Delete(s.queue, i, i+1), false
	}
}

// advanceQueue sends the calls that wait, until one finds no connection. Each chooses its
// upstream again, because the one that it waited for may have gone down.
func (s *shard) advanceQueue() {
	for len(s.queue) > 0 {
		call, now := s.queue[0], time.Now()
		if now.After(call.deadline) {
			s.fail(call, call.last.failure(ErrTimeout))
			continue
		}
		s.try(call, now, Error{})
		if call.queued {
			return
		}
	}
}
