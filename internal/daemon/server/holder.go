package server

import (
	"time"

	"github.com/sig0proxy/sig0proxy/internal/trust/holder"
)

// holderInterval is the time between probes of an agent or TPM that is idle or down.
const holderInterval = 500 * time.Millisecond

// watchHolder logs when the host key's agent or TPM fails and recovers, until Close.
func (s *Server) watchHolder() {
	var (
		failure string
		signed  uint64
	)
	for queue := s.files().Holder(); queue != nil; queue = s.files().Holder() {
		switch err := queue.Down(); {
		case err != nil && err.Error() != failure:
			failure = err.Error()
			s.log.Error().AnErr("cause", err).Msg("the host key cannot sign; requests that need it will fail")
		case err == nil && failure != "":
			failure = ""
			s.log.Info().Msg("the host key signs again")
		}
		if !s.sleep(holderInterval) {
			return
		}
		// It needs no probe while it makes signatures.
		if stats := queue.Stats(); stats.Signed == signed || !stats.Up {
			_ = queue.Check(s.ctx) // Down returns the error.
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
