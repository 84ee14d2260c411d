package resolverclient

// Some servers hang up after one message, or after some number, and give no warning. A
// query that crosses the hang-up is sent again, but an update's outcome is then unknown.
// So each upstream's habit is learnt, and updates keep to what has been seen.

// fitForOnce reports whether the server is known to read a further message on l. Only
// the oldest connection ventures beyond that, one message at a time.
func (l *line) fitForOnce() bool {
	known := l.channel != nil && l.queries < l.upstream.mostServed
	return !l.mayBeClosing() && (known || l.ids.Waiting() == 0 && l == (*l.pool)[0])
}

// mayBeClosing reports whether the server could hang up after the messages that l has had.
func (l *line) mayBeClosing() bool {
	u := l.upstream
	return l.queries > 0 && !u.keepsOpen || u.closesAfter > 0 && l.queries >= u.closesAfter
}

// noteTick learns from a connection that has outlasted its last reply.
func (l *line) noteTick() {
	l.quiet += tick
	if u := l.upstream; l.stream && l.replies > 0 && l.quiet > hangUpTime {
		if u.keepsOpen = true; l.replies >= u.closesAfter {
			u.closesAfter = 0
		}
	}
}

// noteHangUp learns from one that has not.
func (l *line) noteHangUp() {
	if u := l.upstream; l.stream && l.replies > 0 && l.quiet <= hangUpTime {
		u.keepsOpen, u.closesAfter, u.mostServed = l.replies > 1, l.replies, l.replies
	}
}
