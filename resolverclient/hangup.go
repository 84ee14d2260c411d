package resolverclient

// Some servers hang up after one message, or after some number, and give no warning. A
// query that crosses the hang-up is sent again, but an update's outcome is then unknown.
// So each upstream's habit is learnt, and updates keep to what has been seen.

// A habit is what an upstream has been seen to do with connections.
type habit struct {
	// keepsOpen means that it has been seen not to hang up after one reply.
	keepsOpen bool
	// mostServed is the most replies that one connection has been seen to give, and
	// closesAfter, unless zero, the number after which it was seen to hang up.
	mostServed, closesAfter int
}

// fitForOnce reports whether the server is known to read a further message on l. Only
// the oldest connection ventures beyond that, one message at a time.
func (l *line) fitForOnce() bool {
	known := l.channel != nil && l.queries < l.bundle.mostServed
	return !l.mayBeClosing() && (known || l.ids.Waiting() == 0 && l == (*l.pool)[0])
}

// mayBeClosing reports whether the server could hang up after the messages that l has had.
func (l *line) mayBeClosing() bool {
	h := &l.bundle.habit
	return l.queries > 0 && !h.keepsOpen || h.closesAfter > 0 && l.queries >= h.closesAfter
}

// noteTick learns from a connection that has outlasted its last reply.
func (l *line) noteTick() {
	l.quiet, l.earlier = l.quiet+tick, [2]int{l.queries, l.earlier[0]}
	if h := &l.bundle.habit; l.stream && l.replies > 0 && l.quiet > hangUpTime {
		if h.keepsOpen = true; l.replies >= h.closesAfter {
			h.closesAfter = 0
		}
	}
}

// noteHangUp learns from one that has not.
func (l *line) noteHangUp() {
	if h := &l.bundle.habit; l.stream && l.replies > 0 && l.quiet <= hangUpTime {
		h.keepsOpen, h.closesAfter, h.mostServed = l.replies > 1, l.replies, l.replies
	}
}
