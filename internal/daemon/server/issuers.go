package server

import "github.com/sig0proxy/sig0proxy/internal/trust/token"

// watchIssuers keeps the issuers' keys current until Close.
func (s *Server) watchIssuers() {
	s.issuers.Run(s.ctx, s.guard, func(i token.Status) {
		if i.Failure != nil {
			s.log.Warn().Stringer("domain", i.Domain).Int("keys", i.Keys).AnErr("cause", i.Failure).Msg("the issuer's keys cannot be fetched; any keys from the last fetch stay in use")
			return
		}
		s.log.Info().Stringer("domain", i.Domain).Int("keys", i.Keys).Str("issuer", i.Issuer).Msg("fetched the issuer's keys")
	})
}
