package resolverclient

import (
	"slices"
	"time"
)

// enqueue has a call wait for a line, unless too many do. One that waits keeps its place.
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

// advanceQueue sends the calls that wait, until one finds no line. Each chooses its
// upstream anew, as the one that it waited for may have gone down.
func (s *shard) advanceQueue() {
	for len(s.queue) > 0 {
		call, now := s.queue[0], time.Now()
		if now.After(call.deadline) {
			s.fail(call, call.last.failure(ErrTimeout))
		} else if s.guarded(call, func() { s.try(call, now, Error{}) }); call.queued {
			return
		}
	}
}
