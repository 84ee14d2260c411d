package resolverclient

import (
	"slices"
	"time"
)

// enqueue has a call wait for a line, unless too many do. One that waits keeps its place.
func (c *Client) enqueue(call *Call) bool {
	if !call.queued && len(c.queue) < maxQueue {
		c.queue, call.queued = append(c.queue, call), true
	}
	call.retryAt = call.deadline
	return call.queued
}

func (c *Client) dequeue(call *Call) {
	if call.queued {
		i := slices.Index(c.queue, call)
		c.queue, call.queued = slices.Delete(c.queue, i, i+1), false
	}
}

// advanceQueue sends the calls that wait, until one finds no line. Each chooses its
// upstream anew, as the one that it waited for may have gone down.
func (c *Client) advanceQueue() {
	for len(c.queue) > 0 {
		call, now := c.queue[0], time.Now()
		if now.After(call.deadline) {
			c.fail(call, call.last.failure(ErrTimeout))
		} else if c.try(call, now, Error{}); call.queued {
			return
		}
	}
}
