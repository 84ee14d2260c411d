package resolverclient

// guarded runs one step of a call, under the shard's lock. A panic in it ends only that
// call. We do not know how far the step got, so the message may have left.
func (s *shard) guarded(call *Call, step func()) {
	if err := s.guard.Do(step); err != nil && call.active {
		call.mayHaveLeft = true
		s.endWith(call, Error{Err: err})
	}
}

// callDone calls the handler of a call that has ended. A panic there must not affect other
// calls, nor the goroutine that happens to run this.
func (s *shard) callDone(call *Call, reply Reply, err error) {
	_ = s.guard.Do(func() { call.Handler.Done(reply, err) }) // The call is no longer ours.
}

// spawn runs work for a connection on a new goroutine. A panic in it breaks the connection.
func (s *shard) spawn(conn *connection, work func()) {
	s.wg.Go(func() {
		if err := s.guard.Do(work); err != nil {
			s.broken(conn, err, false)
		}
	})
}
