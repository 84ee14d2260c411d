package server

import (
	"time"

	"github.com/sig0proxy/sig0proxy/internal/trust/holder"
)

// holderInterval is the time between questions to an agent or TPM that is idle or away.
const holderInterval = 500 * time.Millisecond

// watchHolder finds out when the host key's holder goes and comes back, until Close.
func (s *Server) watchHolder() {
	var (
		failure string
		signed  uint64
	)
	for queue := s.files().Holder(); queue != nil; queue = s.files().Holder() {
		switch err := queue.Down(); {
		case err != nil && err.Error() != failure:
			failure = err.Error()
			s.log.Error().AnErr("cause", err).Msg("the host key cannot sign; what needs it will fail until it can")
		case err == nil && failure != "":
			failure = ""
			s.log.Info().Msg("the host key signs again")
		}
		if !s.sleep(holderInterval) {
			return
		}
		// One that is at work has no need to be asked.
		if stats := queue.Stats(); stats.Signed == signed || !stats.Up {
			_ = queue.Check(s.ctx) // It stays in Down.
		} else {
			signed = stats.Signed
		}
	}
}

// holderStats is nil unless the host key has a holder.
func (s *Server) holderStats() *holder.Stats {
	queue := s.files().Holder()
	if queue == nil {
		return nil
	}
	return new(queue.Stats())
}

// signs reports whether the host key, if there is one, can be used.
func (s *Server) signs() bool {
	queue := s.files().Holder()
	return queue == nil || queue.Down() == nil
}
