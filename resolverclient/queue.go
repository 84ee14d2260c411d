package resolverclient

import (
	"slices"
	"time"
)

// maxQueue is the most at-most-once calls that wait in one queue.
const maxQueue = 1 << 14

func (s *shard) queueFor(call *Call) *[]*Call {
	if call.LowPriority {
		return &s.lowQueue
	}
	return &s.queue
}

// enqueue makes a call wait for a connection, unless too many do. A call that is waiting
// already keeps its place.
func (s *shard) enqueue(call *Call) bool {
	if queue := s.queueFor(call); !call.queued && len(*queue) < maxQueue {
		*queue, call.queued = append(*queue, call), true
	}
	call.retryAt = call.deadline
	return call.queued
}

func (s *shard) dequeue(call *Call) {
	if call.queued {
		queue := s.queueFor(call)
		i := slices.Index(*queue, call)
		*queue, call.queued = slices.Delete(*queue, i, i+1), false
	}
}

// advance sends the calls that wait, until one finds no connection. Each chooses its
// upstream again, because the one that it waited for may have gone down.
func (s *shard) advance(queue *[]*Call) {
	for len(*queue) > 0 {
		call, now := (*queue)[0], time.Now()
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
