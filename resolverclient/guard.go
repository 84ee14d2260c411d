package resolverclient

// guarded takes one step of a call, under the shard's lock. A panic in it ends that call,
// and no other. Nobody knows how far the step got, so the message may have left.
func (s *shard) guarded(call *Call, step func()) {
	if err := s.guard.Do(step); err != nil && call.active {
		call.mayHaveLeft = true
		s.endWith(call, Error{Err: err})
	}
}

// tell calls the handler of a call that has ended. A panic there must not keep other
// calls from being told, nor reach whoever happens to be starting one.
func (s *shard) tell(call *Call, reply Reply, err error) {
	_ = s.guard.Do(func() { call.Handler.Done(reply, err) }) // The call is no longer ours.
}

// goFor runs work for a line on a goroutine of its own. A panic in it breaks the line.
func (s *shard) goFor(l *line, work func()) {
	s.wg.Go(func() {
		if err := s.guard.Do(work); err != nil {
			s.broken(l, err, false)
		}
	})
}
